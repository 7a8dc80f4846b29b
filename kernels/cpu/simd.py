"""A vector type for Numba, lowered to plain LLVM vectors, which LLVM maps onto whatever SIMD the machine has.

Widths are in bytes, so one kernel serves float32 and float64. Memory is reached through raw pointers: they need no
reference counts in inner loops, and stay valid as long as the kernel's arguments do.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, models, overload, register_model

if TYPE_CHECKING:
    from numba.core.base import BaseContext
    from numba.core.datamodel import DataModelManager
    from numba.core.typing import Context, Signature

# Each primitive is a function of its arguments' types. It gives its signature and a function that emits its code; or
# None, which makes Numba try again with literal arguments.
Typed: TypeAlias = "tuple[Signature, Callable[..., ir.Value | None]] | None"
Values: TypeAlias = "Sequence[ir.Value]"

REGISTER = 32  # bytes
_I32 = ir.IntType(32)


class Lanes(Protocol):
    """A vector, as a kernel sees it. A number in its arithmetic stands in every lane."""

    def __add__(self, other: Lanes | float, /) -> Lanes: ...
    def __sub__(self, other: Lanes | float, /) -> Lanes: ...
    def __mul__(self, other: Lanes | float, /) -> Lanes: ...
    def __rsub__(self, other: float, /) -> Lanes: ...
    def __rtruediv__(self, other: float, /) -> Lanes: ...


class Pointer(Protocol):
    """Samples or coefficients in memory, as a kernel sees them. No index is checked."""

    def __getitem__(self, index: int, /) -> float: ...
    def __setitem__(self, index: int, value: float, /) -> None: ...


class Integers(Protocol):
    """Likewise for places, addresses and bits."""

    def __getitem__(self, index: int, /) -> int: ...
    def __setitem__(self, index: int, value: int, /) -> None: ...


class Vector(types.Type):  # type: ignore[misc]
    def __init__(self, dtype: types.Float, lanes: int) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(f"Vector({dtype}, {lanes})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: DataModelManager, vector: Vector) -> None:
        super().__init__(manager, vector, ir.VectorType(manager.lookup(vector.dtype).get_value_type(), vector.lanes))


def primitive(typer: Callable[..., Typed]) -> Callable[..., Any]:
    """What it returns depends on its arguments: `stack` and `pointer` give a Pointer or Integers."""
    made: Callable[..., Any] = intrinsic(prefer_literal=True)(typer)
    return made


def giving_lanes(typer: Callable[..., Typed]) -> Callable[..., Lanes]:
    return primitive(typer)


def _giving_int(typer: Callable[..., Typed]) -> Callable[..., int]:
    return primitive(typer)


def lanes_in(dtype: types.Float, width: int) -> int:
    return int(width * 8 // dtype.bitwidth)


def emit_load(builder: ir.IRBuilder, address: ir.Value, lanes: int) -> ir.Value:
    vector = ir.VectorType(address.type.pointee, lanes)
    return builder.load(builder.bitcast(address, vector.as_pointer()), align=1, typ=vector)


def emit_conversion(builder: ir.IRBuilder, value: ir.Value, element: ir.Type) -> ir.Value:
    if value.type.element == element:
        return value
    resize = builder.fpext if element == ir.DoubleType() else builder.fptrunc
    return resize(value, ir.VectorType(element, value.type.count))


def emit_store(builder: ir.IRBuilder, address: ir.Value, value: ir.Value) -> None:
    value = emit_conversion(builder, value, address.type.pointee)
    builder.store(value, builder.bitcast(address, value.type.as_pointer()), align=1)


def emit_shuffle(builder: ir.IRBuilder, a: ir.Value, b: ir.Value, picks: list[int]) -> ir.Value:
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(_I32, len(picks)), picks))


def _broadcast(
    context: BaseContext, builder: ir.IRBuilder, value: ir.Value, kind: types.Type, vector: Vector
) -> ir.Value:
    if isinstance(kind, Vector):
        return value
    empty = ir.Constant(context.get_value_type(vector), ir.Undefined)
    first = builder.insert_element(empty, context.cast(builder, value, kind, vector.dtype), _I32(0))
    return emit_shuffle(builder, first, empty, [0] * vector.lanes)


def _halvings(size: int) -> list[int]:
    """For 8, that is 4, 2 and 1."""
    return [size >> shift for shift in range(1, size.bit_length())]


@primitive
def pointer(typing: Context, array: types.Array) -> Typed:
    def build(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values) -> ir.Value:
        return context.make_array(array)(context, builder, args[0]).data

    return types.CPointer(array.dtype)(array), build


@primitive
def shifted(typing: Context, memory: types.CPointer, offset: types.Type) -> Typed:
    return memory(memory, types.intp), lambda context, builder, signature, args: builder.gep(args[0], [args[1]])


@_giving_int
def address(typing: Context, memory: types.CPointer, offset: types.Type) -> Typed:
    """Where memory[offset] is, as an integer for tables and for `prefetch`."""

    def build(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values) -> ir.Value:
        return builder.ptrtoint(builder.gep(args[0], [args[1]]), cgutils.intp_t)

    return types.intp(memory, types.intp), build


@primitive
def pointer_to(typing: Context, location: types.Type, like: types.CPointer) -> Typed:
    """Undoes `address`."""
    return like(types.intp, like), lambda context, builder, signature, args: builder.inttoptr(args[0], args[1].type)


@primitive
def stack(typing: Context, dtype: types.Type, count: types.Type) -> Typed:
    """Uninitialised memory that lasts as long as the calling function."""
    if not isinstance(count, types.IntegerLiteral):
        return None
    element = getattr(dtype, "instance_type", None) or dtype.dtype

    def build(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values) -> ir.Value:
        memory = cgutils.alloca_once(builder, context.get_value_type(element), size=count.literal_value)
        memory.align = 64
        return memory

    return types.CPointer(element)(dtype, count), build


@_giving_int
def lanes(typing: Context, memory: types.CPointer, width: types.Type) -> Typed:
    """How many of memory's elements `width` bytes hold."""
    if not isinstance(width, types.IntegerLiteral):
        return None
    count = lanes_in(memory.dtype, width.literal_value)
    return types.intp(memory, width), lambda *_: cgutils.intp_t(count)


@giving_lanes
def load(typing: Context, memory: types.CPointer, offset: types.Type, width: types.Type) -> Typed:
    if not isinstance(width, types.IntegerLiteral):
        return None
    vector = Vector(memory.dtype, lanes_in(memory.dtype, width.literal_value))

    def build(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values) -> ir.Value:
        return emit_load(builder, builder.gep(args[0], [args[1]]), vector.lanes)

    return vector(memory, types.intp, width), build


@giving_lanes
def load_float64(typing: Context, memory: types.CPointer, offset: types.Type, width: types.Type) -> Typed:
    """As many elements as fill `width` bytes once they are float64."""
    if not isinstance(width, types.IntegerLiteral):
        return None
    vector = Vector(types.float64, lanes_in(types.float64, width.literal_value))

    def build(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values) -> ir.Value:
        return emit_conversion(
            builder, emit_load(builder, builder.gep(args[0], [args[1]]), vector.lanes), ir.DoubleType()
        )

    return vector(memory, types.intp, width), build


@primitive
def columns(typing: Context, table: types.CPointer, column: types.Type, like: types.CPointer) -> Typed:
    """A tuple of vectors that fill a REGISTER: the i-th has table[lane][column + i] in each lane.

    There are half as many as lanes. Each half of a register is loaded apart, so that no shuffle crosses its middle,
    which is slow.
    """
    vector = Vector(like.dtype, lanes_in(like.dtype, REGISTER))
    half = vector.lanes // 2
    result = types.UniTuple(vector, half)

    def interleaving(first: int) -> list[int]:
        """From element `first` of each half on, those of two vectors in turn."""
        return [
            source + part + first + i for part in (0, half) for i in range(half // 2) for source in (0, vector.lanes)
        ]

    def build(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values) -> ir.Value:
        table, column, like = args
        starts = (builder.load(builder.gep(table, [cgutils.intp_t(lane)])) for lane in range(vector.lanes))
        halves = [
            emit_load(builder, builder.gep(builder.inttoptr(start, like.type), [column]), half) for start in starts
        ]
        rows = [emit_shuffle(builder, halves[i], halves[i + half], list(range(vector.lanes))) for i in range(half)]
        for _ in _halvings(half):  # log2(n) perfect shuffles transpose a square of n
            rows = [
                emit_shuffle(builder, rows[i], rows[i + half // 2], interleaving(first))
                for i in range(half // 2)
                for first in (0, half // 2)
            ]
        return context.make_tuple(builder, result, rows)

    return result(table, types.intp, like), build


@primitive
def store(typing: Context, memory: types.CPointer, offset: types.Type, value: types.Type) -> Typed:
    def build(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values) -> None:
        emit_store(builder, builder.gep(args[0], [args[1]]), args[2])

    return types.void(memory, types.intp, value), build


@primitive
def store_past_cache(typing: Context, memory: types.CPointer, offset: types.Type, value: types.Type) -> Typed:
    """`store` at a multiple of REGISTER bytes, without first reading the cache line. `finish_stores` must follow."""

    def build(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values) -> None:
        place = builder.bitcast(builder.gep(args[0], [args[1]]), args[2].type.as_pointer())
        builder.store(args[2], place, align=REGISTER).set_metadata(
            "nontemporal", builder.module.add_metadata([_I32(1)])
        )

    return types.void(memory, types.intp, value), build


@primitive
def finish_stores(typing: Context) -> Typed:
    """Lets other threads see what was stored past the cache."""

    def build(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values) -> None:
        builder.fence("seq_cst")

    return types.void(), build


@giving_lanes
def splat(typing: Context, value: types.Type, width: types.Type) -> Typed:
    if not isinstance(width, types.IntegerLiteral):
        return None
    vector = Vector(value, lanes_in(value, width.literal_value))
    return vector(value, width), lambda context, builder, _, args: _broadcast(context, builder, args[0], value, vector)


Combine: TypeAlias = Callable[[ir.IRBuilder, ir.Value, ir.Value], ir.Value]


def _emit_fold(builder: ir.IRBuilder, value: ir.Value, combine: Combine, lanes: int) -> ir.Value:
    """Combines a vector's halves again and again, until it has so many lanes."""
    while (half := value.type.count // 2) >= lanes:
        halves = (emit_shuffle(builder, value, value, list(range(first, first + half))) for first in (0, half))
        value = combine(builder, *halves)
    return value


@giving_lanes
def sum_of_registers(typing: Context, vector: Vector) -> Typed:
    result = Vector(vector.dtype, lanes_in(vector.dtype, REGISTER))
    return result(vector), lambda context, builder, _, args: _emit_fold(
        builder, args[0], ir.IRBuilder.fadd, result.lanes
    )


def _folding(combine: Combine) -> Callable[..., float]:
    """Makes one number of a vector."""

    def fold(typing: Context, vector: Vector) -> Typed:
        def build(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values) -> ir.Value:
            return builder.extract_element(_emit_fold(builder, args[0], combine, 1), _I32(0))

        return vector.dtype(vector), build

    return primitive(fold)


total = _folding(ir.IRBuilder.fadd)
greatest = _folding(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))


@primitive
def prefetch(typing: Context, location: types.Type) -> Typed:
    """Asks for the cache line at an address. Any address is allowed."""

    def build(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values) -> None:
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _I32, _I32, _I32])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for_reading, into_second_cache, of_data = _I32(0), _I32(2), _I32(1)
        builder.call(function, [builder.inttoptr(args[0], cgutils.voidptr_t), for_reading, into_second_cache, of_data])

    return types.void(types.intp), build


def _elementwise(name: str) -> Callable[..., Lanes]:
    def apply(typing: Context, vector: Vector) -> Typed:
        def build(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values) -> ir.Value:
            kind = ir.FunctionType(args[0].type, [args[0].type])
            full_name = f"llvm.{name}.v{vector.lanes}f{vector.dtype.bitwidth}"
            return builder.call(cgutils.get_or_insert_function(builder.module, kind, full_name), args)

        return vector(vector), build

    return primitive(apply)


magnitude, rounded = _elementwise("fabs"), _elementwise("rint")


@giving_lanes
def zero_below(typing: Context, vector: Vector, sizes: types.Type, limit: types.Type) -> Typed:
    """The vector, with 0 wherever sizes < limit."""

    def build(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values) -> ir.Value:
        small = builder.fcmp_ordered("<", args[1], _broadcast(context, builder, args[2], limit, vector))
        return builder.select(small, ir.Constant(args[0].type, None), args[0])

    return vector(vector, sizes, limit), build


@giving_lanes
def where_below(
    typing: Context, sizes: types.Type, limits: types.Type, if_below: types.Type, otherwise: types.Type
) -> Typed:
    """Lane by lane, `if_below if sizes < limits else otherwise`."""

    def build(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values) -> ir.Value:
        return builder.select(builder.fcmp_ordered("<", args[0], args[1]), args[2], args[3])

    return if_below(sizes, limits, if_below, otherwise), build


@_giving_int
def lowest_bit(typing: Context, word: types.Type) -> Typed:
    """The place of the lowest set bit of an integer that is not 0."""
    return word(word), lambda context, builder, signature, args: builder.cttz(args[0], cgutils.true_bit)


@_giving_int
def highest_bit(typing: Context, word: types.Type) -> Typed:
    """The place of the highest set bit of an integer that is not 0."""

    def build(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values) -> ir.Value:
        return builder.sub(args[0].type(word.bitwidth - 1), builder.ctlz(args[0], cgutils.true_bit))

    return word(word), build


def _chooser(comparison: str) -> Callable[..., Lanes]:
    def choose(typing: Context, a: types.Type, b: types.Type) -> Typed:
        def build(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values) -> ir.Value:
            return builder.select(builder.fcmp_ordered(comparison, *args), *args)

        return a(a, b), build

    return primitive(choose)


# Of two vectors, lane by lane. Where either is NaN, the second.
larger, smaller = _chooser(">"), _chooser("<")


def _define(operators: tuple[Callable[..., object], ...], instruction: str) -> None:
    @primitive
    def apply(typing: Context, a: types.Type, b: types.Type) -> Typed:
        vector = a if isinstance(a, Vector) else b

        def build(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values) -> ir.Value:
            operands = (_broadcast(context, builder, *pair, vector) for pair in zip(args, (a, b), strict=True))
            return getattr(builder, instruction)(*operands, flags=("contract",))  # allows fused multiply-add only

        return vector(a, b), build

    def choose(a, b):  # type: ignore[no-untyped-def]  # Numba wants the very signature of the lambda
        return (lambda a, b: apply(a, b)) if isinstance(a, Vector) or isinstance(b, Vector) else None

    for each in operators:
        overload(each, jit_options={"forceinline": True})(choose)


_define((operator.add, operator.iadd), "fadd")
_define((operator.sub,), "fsub")
_define((operator.mul,), "fmul")
_define((operator.truediv,), "fdiv")
