"""Short FIR filters, summed in the time domain."""

from __future__ import annotations

import numpy as np

from hofz.kernels.cpu.buffers import CACHE_LINE
from hofz.kernels.cpu.chunks import CHUNK, Chunked, Chunking, Source, in_chunks, inputs_from
from hofz.kernels.cpu.combs import MOST_TEETH, plus_products
from hofz.kernels.cpu.simd import (
    REGISTER,
    Pointer,
    address,
    finish_stores,
    lanes,
    load,
    magnitude,
    pointer,
    prefetch,
    shifted,
    splat,
    stack,
    store,
    store_past_cache,
    sum_of_registers,
    total,
)
from hofz.kernels.doubts import TINY
from hofz.kernels.integers import ceil_div, round_up
from hofz.kernels.jit import helper, kernel
from hofz.kernels.protocol import Host, Sensitivity, Span

_OUTPUTS = 256  # bytes of output that the kernel holds in registers
_SIZES = CHUNK * REGISTER // _OUTPUTS  # numbers: a register for each vector of a chunk's outputs
_AHEAD = 2048  # bytes: the input is asked for this far ahead
_UNCACHED_BYTES = 32 << 20  # so large an output leaves the cache before anything reads it


@helper
def _condition(main: Pointer, sizes: Pointer, length: int) -> float:
    """As `direct_condition`, but for the norm. main[i] is the input under the largest tap, for output i.

    `sizes` has a register for each vector of outputs, whose lanes add up to its magnitudes.
    """
    width = lanes(sizes, _OUTPUTS)
    worst = 0.0
    levels = load(sizes, (length - 1) // width * lanes(sizes, REGISTER), REGISTER)  # the last, which may be short
    for vector in range(length // width):
        size = load(sizes, vector * lanes(sizes, REGISTER), REGISTER)
        levels += size
        beside = abs(main[vector * width]) + abs(main[vector * width + 1])
        worst = max(worst, beside / (total(size) + TINY))
    # From sums of 2 inputs and `width` outputs to their means.
    return worst * width / 2 if np.isfinite(total(levels)) else np.nan


@kernel
def _fir(
    source: Source, chunks: Chunking, y: Host, conditions: Host, spare: Host, first: int, last: int, taps: Host
) -> None:
    """`taps` is reversed. A chunk is judged at its end: a sum across lanes would hold up the next outputs."""
    h = pointer(taps)
    count = y.shape[1]
    rest = stack(pointer(y), _OUTPUTS)
    sizes = stack(pointer(y), _SIZES)
    width = lanes(h, _OUTPUTS)
    at_once = MOST_TEETH * lanes(h, REGISTER)  # taps
    for item in range(first, last):
        row, index = divmod(item, chunks.in_row)
        begin = index * chunks.outputs
        length = min(chunks.outputs, count - begin)
        x = inputs_from(source, row, chunks.start + begin - taps.size + 1, chunks.inputs, pointer(spare))
        out = shifted(pointer(y), row * count + begin)
        bypasses_cache = y.nbytes >= _UNCACHED_BYTES and address(out, 0) % REGISTER == 0
        for vector in range(ceil_div(length, width)):
            i = vector * width
            for ahead in range(_AHEAD, _AHEAD + _OUTPUTS, CACHE_LINE):
                prefetch(address(x, i) + ahead)
            sums = splat(taps.dtype.type(0), _OUTPUTS)
            for k in range(0, taps.size, at_once):
                sums = plus_products(sums, shifted(x, i + k), shifted(h, k), min(taps.size - k, at_once))
            if i + width > length:
                store(rest, 0, sums)
            elif bypasses_cache:
                store_past_cache(out, i, sums)
            else:
                store(out, i, sums)
            store(sizes, vector * lanes(h, REGISTER), sum_of_registers(magnitude(sums)))
        whole = length - length % width
        for i in range(whole, length):
            out[i] = rest[i - whole]
        condition = _condition(shifted(x, taps.size - 1 - chunks.delay), sizes, length)
        conditions[item] = condition * chunks.norm
        if np.isnan(condition):
            for i in range(length):
                if not np.isfinite(out[i]):  # so that finding a gap needs no second pass over memory
                    out[0] = np.nan
    finish_stores()


def fir(x: Host, taps: Host, span: Span, sensitivity: Sensitivity) -> Chunked:
    outputs = min(CHUNK, round_up(span.count, _OUTPUTS // 4))  # the kernel reads for whole vectors of outputs
    return in_chunks(_fir, x, span, sensitivity, outputs, outputs + len(taps) - 1, taps[::-1].astype(x.dtype))
