"""Convolution in the time domain: short FIR filters, polyphase resampling and the moving mean."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from hofz.kernels.cpu.levels import direct_condition
from hofz.kernels.cpu.memory import flattened, read_only, window
from hofz.kernels.cpu.simd import REGISTER, lanes, load, magnitude, pointer, shifted, splat, stack, store, total
from hofz.kernels.doubts import TINY
from hofz.kernels.jit import kernel
from hofz.kernels.protocol import Host, Sensitivity, Span
from hofz.kernels.threads import spread

_OUTPUTS = 256  # bytes of output that the FIR kernel holds in registers
DOT = 64  # bytes of taps that the polyphase kernel multiplies at once
CHUNK = 8192  # outputs in one piece of work
UNCHECKED = Sensitivity(0.0, CHUNK, 0)  # for callers that ignore the condition numbers


@kernel
def _fir(
    source: Any, plan: Any, before: Host, after: Host, results: Any, spare: Host, first: int, last: int, taps: Host
) -> None:
    flat, pitch, n = source
    start, chunk, size, norm, _, delay = plan
    y, conditions = results
    h, count, rest = pointer(taps), y.shape[1], stack(pointer(y), _OUTPUTS)
    width, apart, chunks = lanes(h, _OUTPUTS), lanes(h, REGISTER), -(-count // chunk)
    for item in range(first, last):
        row, begin = item // chunks, item % chunks * chunk
        x = shifted(pointer(flat), row * pitch)
        x = window(x, n, start + begin - taps.size + 1, size, before[row], after[row], pointer(spare))
        out, length = shifted(pointer(y), row * count + begin), min(chunk, count - begin)
        main, worst, levels = shifted(x, taps.size - 1 - delay), 0.0, 0.0  # main[i] is under the largest tap
        for i in range(0, length, width):
            sums = splat(taps.dtype.type(0), _OUTPUTS)
            for k in range(min(apart, taps.size)):
                while k + 3 * apart < taps.size:  # taps a register apart read the same registers of x, loaded once
                    near, weights = shifted(x, i + k), shifted(h, k)
                    sums += load(near, 0, _OUTPUTS) * weights[0]
                    sums += load(near, apart, _OUTPUTS) * weights[apart]
                    sums += load(near, 2 * apart, _OUTPUTS) * weights[2 * apart]
                    sums += load(near, 3 * apart, _OUTPUTS) * weights[3 * apart]
                    k += 4 * apart
                while k < taps.size:
                    sums += load(x, i + k, _OUTPUTS) * h[k]
                    k += apart
            level, beside = total(magnitude(sums)), abs(main[i]) + abs(main[i + 1])
            levels += level
            if i + width <= length:
                store(out, i, sums)
                if beside > worst * level:  # as in `direct_condition`, while the sums are in registers
                    worst = beside / (level + TINY)
            else:
                store(rest, 0, sums)
                for j in range(length - i):
                    out[i + j] = rest[j]
        conditions[item] = worst * norm * width / 2
        if not levels < np.inf:
            conditions[item] = np.nan
            for i in range(length):
                if out[i] - out[i] != 0:  # so that finding a gap needs no second pass over memory
                    out[0] = np.nan


@kernel
def _polyphase(
    source: Any,
    plan: Any,
    before: Host,
    after: Host,
    results: Any,
    spare: Host,
    first: int,
    last: int,
    bank: Host,
    down: int,
) -> None:
    flat, pitch, n = source
    start, chunk, size, norm, tile, delay = plan
    y, conditions = results
    (up, reach), count = bank.shape, y.shape[1]
    chunks, width = -(-count // chunk), lanes(pointer(bank), DOT)
    whole, part = down // up, down % up
    for item in range(first, last):
        row, begin = item // chunks, item % chunks * chunk
        newest, phase = divmod(start + begin * down, up)
        x = shifted(pointer(flat), row * pitch)
        x = window(x, n, newest - reach + 1, size, before[row], after[row], pointer(spare))
        out, length = shifted(pointer(y), row * count + begin), min(chunk, count - begin)
        middle = shifted(x, reach - 1 - delay // up)
        for i in range(length):
            h = shifted(pointer(bank), phase * reach)
            sums = splat(bank.dtype.type(0), DOT)
            for k in range(reach // width):
                sums += load(x, k * width, DOT) * load(h, k * width, DOT)
            out[i] = total(sums)
            carry = phase + part >= up
            x, phase = shifted(x, whole + carry), phase + part - up * carry
        conditions[item] = direct_condition(middle, down / up, out, length, norm, tile)


@kernel
def _moving_mean(
    source: Any, plan: Any, before: Host, after: Host, results: Any, spare: Host, first: int, last: int, m: int
) -> None:
    """Every window is the end of one block plus the start of the next. Nothing is subtracted, so nothing drifts."""
    flat, pitch, n = source
    start, chunk, size = plan[:3]
    y, _ = results
    count, ends, scale = y.shape[1], np.empty(m), 1 / m
    chunks = -(-count // chunk)
    for item in range(first, last):
        row, begin = item // chunks, item % chunks * chunk
        x = shifted(pointer(flat), row * pitch)
        x = window(x, n, start + begin - m + 1, size, before[row], after[row], pointer(spare))
        out, length = shifted(pointer(y), row * count + begin), min(chunk, count - begin)
        for block in range(0, length, m):
            running = 0.0
            for i in range(m - 1, -1, -1):
                running += x[block + i]
                ends[i] = running
            running = 0.0
            for i in range(min(m, length - block)):
                out[block + i] = (ends[i] + running) * scale
                running += x[block + m + i]


@dataclass(frozen=True)
class Chunked:
    y: Host
    chunk: int
    conditions: Host  # (rows, chunks); see kernels/doubts.py


def in_chunks(
    function: Any, x: Host, span: Span, sensitivity: Sensitivity, chunk: int, size: int, *more: Any, group: int = 1
) -> Chunked:
    """Runs a kernel over every `chunk` outputs of every row, which read `size` inputs, `group` chunks at a time.

    In groups, each row has an even number of chunks.
    """
    flat, pitch = flattened(x)
    before, after = (np.array(level, x.dtype) for level in (span.before, span.after))
    source = read_only(flat), pitch, x.shape[1]
    plan = span.start, chunk, size, float(sensitivity.norm), sensitivity.tile, sensitivity.delay
    pair = min(group, 2)
    items = x.shape[0] * -(-span.count // (pair * chunk)) * pair
    y, conditions = results = np.empty((x.shape[0], span.count), x.dtype), np.zeros(items)

    def run(first: int, last: int) -> None:
        spare = np.empty(size * group, x.dtype)
        function(source, plan, before, after, results, spare, first * group, min(last * group, items), *more)

    spread(run, -(-items // group), items * max(size, chunk))
    return Chunked(y, chunk, conditions.reshape(len(x), -1)[:, : -(-span.count // chunk)])


def fir(x: Host, taps: Host, span: Span, sensitivity: Sensitivity) -> Chunked:
    chunk = min(CHUNK, -(-span.count // 64) * 64)
    return in_chunks(_fir, x, span, sensitivity, chunk, chunk + len(taps) - 1, taps[::-1].astype(x.dtype))


def polyphase(x: Host, bank: Host, span: Span, sensitivity: Sensitivity) -> Chunked:
    chunk = min(CHUNK, span.count, max(1, 8 * CHUNK * span.up // span.down))
    size = bank.shape[1] + (chunk - 1) * span.down // span.up + 1
    return in_chunks(_polyphase, x, span, sensitivity, chunk, size, bank, span.down)


def moving_mean(x: Host, m: int, span: Span) -> Host:
    chunk = -(-min(CHUNK, span.count) // m) * m
    return in_chunks(_moving_mean, x, span, UNCHECKED, chunk, chunk + m, m).y
