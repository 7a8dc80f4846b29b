"""The inner loop of a direct FIR sum. A comb is a set of taps that lie a register apart.

Its taps all meet the same registers of the signal, so each is loaded once for all of them. The order of the code
matters: with the loads outermost, the sums and the taps stay in the 16 registers that AVX2 has.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

from llvmlite import ir
from numba.core import cgutils, types

from hofz.kernels.cpu.simd import REGISTER, Typed, Values, Vector, emit_load, emit_shuffle, giving_lanes, lanes_in

if TYPE_CHECKING:
    from numba.core.base import BaseContext
    from numba.core.typing import Context, Signature

MOST_TEETH = 6


def _emit_comb(builder: ir.IRBuilder, sums: list[ir.Value], x: ir.Value, h: ir.Value, teeth: int) -> None:
    """`sums` has the address of each register of sums."""
    apart = sums[0].type.pointee.count

    def at(memory: ir.Value, register: int) -> ir.Value:
        return builder.gep(memory, [cgutils.intp_t(register * apart)])

    first_lanes = [emit_load(builder, at(h, tooth), 1) for tooth in range(teeth)]
    taps = [emit_shuffle(builder, lane, lane, [0] * apart) for lane in first_lanes]
    for register in range(len(sums) + teeth - 1):
        samples = emit_load(builder, at(x, register), apart)
        for tooth, tap in enumerate(taps):
            if 0 <= register - tooth < len(sums):
                place = sums[register - tooth]
                product = builder.fmul(samples, tap, flags=("contract",))
                builder.store(builder.fadd(builder.load(place), product, flags=("contract",)), place)


def _joined(builder: ir.IRBuilder, vectors: list[ir.Value]) -> ir.Value:
    while len(vectors) > 1:
        both = list(range(2 * vectors[0].type.count))
        vectors = [emit_shuffle(builder, a, b, both) for a, b in zip(vectors[::2], vectors[1::2], strict=True)]
    return vectors[0]


def _emit_for_value(builder: ir.IRBuilder, value: ir.Value, among: range, emit: Callable[[int], None]) -> None:
    """The code for each value that it may have. Plain branches choose, since an indirect jump can be slow."""
    if len(among) == 1:
        emit(among[0])
        return
    half = len(among) // 2
    with builder.if_else(builder.icmp_signed("<", value, value.type(among[half]))) as (lower, upper):
        with lower:
            _emit_for_value(builder, value, among[:half], emit)
        with upper:
            _emit_for_value(builder, value, among[half:], emit)


@giving_lanes
def plus_products(typing: Context, sums: Vector, x: types.CPointer, h: types.CPointer, taps: types.Type) -> Typed:
    """sums[i] plus each h[k] x[i + k], for 1 to MOST_TEETH registers of taps.

    It has no loop: one of so few turns would add a third to the time.
    """
    apart = lanes_in(sums.dtype, REGISTER)

    def build(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values) -> ir.Value:
        sums, x, h, taps = args
        lanes = range(sums.type.count)
        registers = [emit_shuffle(builder, sums, sums, list(lanes[first : first + apart])) for first in lanes[::apart]]
        places = [cgutils.alloca_once_value(builder, register) for register in registers]

        def emit_combs(most_teeth: int) -> None:
            for comb in range(apart):
                start = builder.gep(x, [taps.type(comb)]), builder.gep(h, [taps.type(comb)])
                last_tap = taps.type(comb + (most_teeth - 1) * apart)
                with builder.if_else(builder.icmp_signed("<", last_tap, taps)) as (full, short):
                    with full:
                        _emit_comb(builder, places, *start, most_teeth)
                    with short:
                        _emit_comb(builder, places, *start, most_teeth - 1)

        most_teeth = builder.udiv(builder.add(taps, taps.type(apart - 1)), taps.type(apart))
        _emit_for_value(builder, most_teeth, range(1, MOST_TEETH + 1), emit_combs)
        return _joined(builder, [builder.load(place) for place in places])

    return sums(sums, x, h, types.intp), build
