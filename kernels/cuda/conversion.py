"""Decoding and encoding on the device, so that samples cross the bus as they are stored.

The numbers are those of kernels/conversion.py, which itself takes the rare cases that the kernels do not.
"""

from __future__ import annotations

from collections.abc import Sequence

import cupy
import numpy as np
from numpy.typing import DTypeLike

from hofz.kernels.conversion import INT24, PORTABLE, UNSCALED, Encoded, Encoding, Scaling
from hofz.kernels.cuda import checks, transfers
from hofz.kernels.cuda.constants import constant
from hofz.kernels.cuda.launch import WARP, launch, step
from hofz.kernels.cuda.matrix import Matrix, is_readable, part_type
from hofz.kernels.cuda.peaks import peaks
from hofz.kernels.protocol import Array, Fetch, Host, Sent
from hofz.records import frozen

_SIGNAL_TYPES = tuple(map(np.dtype, "fdFD"))
_INTEGER_TYPES = (*map(np.dtype, ("i1", "<i2", "<i4")), INT24)
_TALLY = np.dtype([("clipped", np.uint64), ("gaps", np.uint64)])  # as in convert.cu


def _table(columns: Sequence[float | Host]) -> tuple[Array, int]:
    """Numbers or columns side by side, and the step between rows: 0 if one serves every channel."""
    values = np.empty((max(map(np.size, columns)), len(columns)))
    for target, column in zip(values.T, columns, strict=True):
        target[:] = np.ravel(column)
    return constant(values), len(columns) if len(values) > 1 else 0


def _as_operand(number: complex | Host, dtype: np.dtype) -> Host:
    """As NumPy takes it beside floats of that type: a Python number is rounded to the type, an array is not."""
    with np.errstate(over="ignore"):
        return np.asarray(number, np.result_type(dtype, number) if dtype.kind in "fc" else None)


def _scaling_table(scaling: Scaling, stored: np.dtype, dtype: np.dtype) -> tuple[Array, int]:
    offset = _as_operand(scaling.offset, dtype)
    limits = [_as_operand(each, stored).real for each in (*(scaling.valid or (-np.inf, np.inf)), *scaling.marks)]
    return _table([_as_operand(scaling.scale, dtype).real, offset.real, offset.imag, *limits])


def _decode(source: Matrix, target: Array, scaling: Scaling = UNSCALED, stored: np.dtype | None = None) -> None:
    """Fills a 2-D array of floats or complex numbers. `stored` is the source's type, if it is scaled."""
    assert target.dtype in _SIGNAL_TYPES
    parts = 2 if target.dtype.kind == "c" else 1
    row_step, column_step = (parts * step(target, axis) for axis in (0, 1))
    grid, row_bits = source.tiles(source.is_interleaved or row_step < column_step, parts)
    if stored is None or not scaling.changes_values:
        table: tuple[Array, int] = target, 0  # which is not read
    else:
        table = _scaling_table(scaling, stored, target.dtype)
    reading = *source, row_bits, source.is_interleaved
    rules = *table, scaling.is_scaled, bool(scaling.marks or scaling.valid), len(scaling.marks)
    writing = target, row_step, column_step, target.itemsize // parts
    launch("convert", "decode", grid, *reading, *rules, *writing, checks.alarm())


def converted(x: Array, dtype: DTypeLike, scaling: Scaling = UNSCALED) -> Array:
    """A 2-D array on the device, as a new C-contiguous one of floats or complex numbers."""
    y: Array = cupy.empty(x.shape, dtype)
    _decode(Matrix.of(x), y, scaling, x.dtype)
    checks.note_watched(y)
    return y


def copy_into(target: Array, x: Array) -> None:
    _decode(Matrix.of(x), target)


def as_signal(x: Array, dtype: DTypeLike) -> Array:
    """With the samples of each row adjacent."""
    is_plain = x.dtype == dtype and (x.shape[1] <= 1 or x.strides[1] == x.itemsize)
    return x if is_plain else converted(x, dtype)


def contiguous(x: Array, dtype: DTypeLike) -> Array:
    """A C-contiguous array of floats or complex numbers, with any number of axes."""
    if x.dtype == dtype and x.flags.c_contiguous:
        return x
    return converted(x.reshape(-1, x.shape[-1]), dtype).reshape(x.shape)


def _from_another_device(x: cupy.ndarray, dtype: np.dtype) -> Array:
    """A copy between devices is not ordered with the work on the source's, so the host waits before and after."""
    with x.device:
        there = contiguous(x, dtype)
    x.device.synchronize()
    here = there.copy()
    cupy.cuda.get_current_stream().synchronize()
    return here


def rows(x: cupy.ndarray | Host, dtype: DTypeLike) -> Array:
    dtype = transfers.sendable(dtype)
    if isinstance(x, np.ndarray):
        return decoded(send(x), UNSCALED, dtype)
    if x.device.id != cupy.cuda.runtime.getDevice():
        return _from_another_device(x, dtype)
    return as_signal(x, dtype)


def joined(blocks: Sequence[Array]) -> Array:
    dtype = np.result_type(*(block.dtype for block in blocks))
    y: Array = cupy.empty((len(blocks[0]), sum(block.shape[1] for block in blocks)), dtype)
    done = 0
    for block in blocks:
        copy_into(y[:, done : done + block.shape[1]], block)
        done += block.shape[1]
    checks.note_watched(y)
    return y


@frozen
class _Uploaded(Sent):
    upload: transfers.Upload


def send(stored: Host) -> Sent:
    if stored.size and is_readable(stored.dtype):
        return _Uploaded(stored, transfers.upload(stored))
    return Sent(stored)


def _device_finds_missing(stored: np.dtype, dtype: np.dtype) -> bool:
    """It compares real numbers in float64, which does not tell all integers of 64 bits apart."""
    return dtype.kind == "f" and (stored.kind == "f" or stored.itemsize < 8)


def decoded(sent: Sent, scaling: Scaling, dtype: DTypeLike) -> Array:
    stored = sent.stored
    y: Array = cupy.empty(stored.shape, transfers.sendable(dtype))
    if not stored.size:
        return y
    may_be_missing = scaling.marks or scaling.valid
    if not isinstance(sent, _Uploaded) or (may_be_missing and not _device_finds_missing(stored.dtype, y.dtype)):
        with np.errstate(over="ignore"):
            return decoded(send(PORTABLE.decode(stored, scaling, y.dtype)), UNSCALED, y.dtype)
    memory, strides, done = sent.upload
    cupy.cuda.get_current_stream().wait_event(done)
    _decode(Matrix.in_memory(memory, stored.shape, strides, stored.dtype), y, scaling, part_type(stored.dtype))
    checks.note_watched(y)
    return y


@frozen
class _Floats:
    """A `Fetch` of values as they are. What the device did not encode, the host does."""

    download: transfers.Download
    encoding: Encoding | None = None

    def result(self) -> Encoded:
        values = self.download.values()
        return PORTABLE.encode(values, self.encoding) if self.encoding else Encoded(values)


@frozen
class _Integers:
    """A `Fetch` of quantised samples."""

    samples: transfers.Download
    peak: transfers.Download | None
    tally: transfers.Download  # which comes down last

    def result(self) -> Encoded:
        clipped, gaps = self.tally.values()[0].item()
        peak = float(self.peak.values()[0]) if self.peak else None
        return Encoded(self.samples.values(), clipped, gaps, peak)


def _empty_as(shape: tuple[int, ...], encoding: Encoding) -> Array:
    empty: Array = cupy.empty(shape, encoding.dtype, order="F" if encoding.interleaved else "C")
    return empty


def _quantised(y: Array, encoding: Encoding) -> Fetch:
    source = Matrix.of(y)
    target = _empty_as(y.shape, encoding)
    tally = cupy.zeros(1, _TALLY)
    row_step, column_step = step(target, 0), step(target, 1)
    grid, row_bits = source.tiles(source.is_interleaved or row_step < column_step)
    reading = *source, row_bits, source.is_interleaved
    rules = *_table([encoding.scale, encoding.offset]), float(encoding.lowest), float(encoding.highest), encoding.gap
    writing = target, row_step, column_step, target.itemsize
    of_warps = cupy.empty(grid.blocks * grid.threads // WARP if encoding.wants_peak else 0)
    launch("convert", "quantise", grid, *reading, *rules, *writing, tally, encoding.wants_peak, of_warps)
    samples = transfers.download(target)
    peak = transfers.download(peaks(of_warps[None])) if encoding.wants_peak else None
    return _Integers(samples, peak, transfers.download(tally))


def _dense(y: Array) -> cupy.ndarray:
    if transfers.is_dense(y):
        return y
    return contiguous(y, y.dtype) if y.dtype in _SIGNAL_TYPES else cupy.ascontiguousarray(y)


def fetch(y: Array, encoding: Encoding | None = None) -> Fetch:
    if encoding and encoding.bits and encoding.dtype in _INTEGER_TYPES:
        return _quantised(y, encoding)
    if not encoding or encoding.bits or encoding.dtype not in _SIGNAL_TYPES:
        return _Floats(transfers.download(_dense(y)), encoding)
    is_laid_out = y.flags.f_contiguous if encoding.interleaved else y.flags.c_contiguous
    if y.dtype == encoding.dtype and is_laid_out:
        return _Floats(transfers.download(y))
    target = _empty_as(y.shape, encoding)
    copy_into(target, y)
    return _Floats(transfers.download(target))


def to_host(x: cupy.ndarray) -> Host:
    """In ordinary memory, as the caller may keep it."""
    host: Host = _dense(x).get()
    transfers.forget_finished()
    return host
