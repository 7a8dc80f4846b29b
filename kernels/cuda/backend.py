"""The back-end protocol on the current CUDA device."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext

import cupy
import numpy as np
from numpy.typing import DTypeLike

from hofz.errors import BackendError
from hofz.kernels.blocks import delayed
from hofz.kernels.conversion import UNSCALED, Encoded, Encoding, Scaling
from hofz.kernels.cpu import CpuBackend
from hofz.kernels.cuda import (
    checks,
    conversion,
    convolution,
    fft,
    filter_bank,
    measures,
    moving_mean,
    order_statistics,
    recursive,
    runs,
    transfers,
)
from hofz.kernels.cuda.constants import constant, table, tables
from hofz.kernels.cuda.failures import CUDA_ERRORS, translated
from hofz.kernels.cuda.forks import FORKED
from hofz.kernels.cuda.launch import Grid, launch
from hofz.kernels.cuda.peaks import peaks
from hofz.kernels.doubts import is_too_long_for_float32
from hofz.kernels.integers import power_of_two_up_to
from hofz.kernels.portable import Arrived
from hofz.kernels.protocol import (
    Array,
    BandPass,
    Checks,
    Doubts,
    Fetch,
    FilteredRuns,
    Host,
    Runs,
    Sensitivity,
    Sent,
    Span,
)
from hofz.kernels.tables import half_angle_form

_SMALLEST_BLOCK, _LARGEST_BLOCK = 1 << 14, 1 << 23  # samples
_BYTES_PER_SAMPLE = 256  # room for a block's copies in flight, its float64 intermediates and FFT work areas
_THREADS = 256


class CudaBackend:
    name = "cuda"
    xp = cupy
    defers_checks = True

    def __init__(self) -> None:
        self._process = os.getpid()
        self._cpu = CpuBackend()  # converts what readers and writers keep on the host

    def block_samples(self) -> int:
        return min(max(power_of_two_up_to(self.free_bytes() // _BYTES_PER_SAMPLE), _SMALLEST_BLOCK), _LARGEST_BLOCK)

    def free_bytes(self) -> int:
        """Within the pool's limit, which workers that share a device have."""
        with self.guard():
            pool = cupy.get_default_memory_pool()
            free = cupy.cuda.runtime.memGetInfo()[0] + pool.free_bytes()
            limit = pool.get_limit()
            return int(min(free, max(limit - pool.used_bytes(), 0)) if limit else free)

    @contextmanager
    def guard(self) -> Iterator[None]:
        if os.getpid() != self._process:
            raise BackendError(f"backend: cuda is not available: {FORKED}.")
        try:
            yield
        except CUDA_ERRORS as error:
            raise translated(error) from error

    def on_device_of(self, x: Array) -> AbstractContextManager[None]:
        return self._on_device(x.device.id) if isinstance(x, cupy.ndarray) else nullcontext()

    @contextmanager
    def _on_device(self, number: int) -> Iterator[None]:
        with self.guard(), cupy.cuda.Device(number):
            yield

    def release_memory(self) -> None:
        with self.guard():
            fft.plans.clear()
            tables.clear()
            transfers.release()
            cupy.get_default_memory_pool().free_all_blocks()
            cupy.get_default_pinned_memory_pool().free_all_blocks()

    def deferred_checks(self) -> AbstractContextManager[Checks]:
        return checks.deferred()

    def empty(self, shape: tuple[int, ...], dtype: DTypeLike) -> Host:
        with self.guard():  # a reader's thread has none of its own
            return transfers.empty(shape, dtype)

    def decode(self, stored: Host, scaling: Scaling, dtype: np.dtype) -> Host:
        return self._cpu.decode(stored, scaling, dtype)

    def encode(self, values: Host, encoding: Encoding) -> Encoded:
        return self._cpu.encode(values, encoding)

    def rows(self, x: Array, dtype: DTypeLike) -> Array:
        return conversion.rows(x, dtype)

    def to_host(self, x: Array) -> Host:
        if isinstance(x, np.ndarray):
            return x
        with self.on_device_of(x):
            return conversion.to_host(x)

    def to_device(self, table: Host) -> Array:
        return transfers.to_device(table)

    def constant(self, table: Host) -> Array:
        return constant(table)

    def joined(self, blocks: Sequence[Array]) -> Array:
        return conversion.joined(blocks)

    def send(self, stored: Host) -> Sent:
        return conversion.send(stored)

    def decoded(self, sent: Sent, scaling: Scaling, dtype: DTypeLike) -> Array:
        return conversion.decoded(sent, scaling, dtype)

    def fetch(self, y: Array, encoding: Encoding | None = None) -> Fetch:
        if isinstance(y, np.ndarray):
            return Arrived(self.encode(y, encoding) if encoding else Encoded(y))
        return conversion.fetch(y, encoding)

    def uploads(self, blocks: Iterable[Host], dtype: DTypeLike, scaling: Scaling = UNSCALED) -> Iterator[Array]:
        sent = (self.send(block) for block in blocks if block.size)
        return (self.decoded(each, scaling, dtype) for each in delayed(sent, 1))

    def downloads(self, blocks: Iterable[Array]) -> Iterator[Host]:
        fetches = (self.fetch(block) for block in blocks if block.size)
        return (each.result().values for each in delayed(fetches, 1))

    def convolve(self, x: Array, taps: Host, span: Span) -> Array:
        return convolution.convolve(x, taps, span)[0]

    def convolve_checked(
        self, x: Array, taps: Host, span: Span, sensitivity: Sensitivity
    ) -> tuple[Array, Doubts | None]:
        if is_too_long_for_float32(x, taps, span):
            return self.rows(self.convolve(self.rows(x, np.float64), taps, span), x.dtype), None
        return convolution.convolve(x, taps, span, sensitivity)

    def gap_stride(self, num_taps: int) -> int:
        return num_taps

    def moving_mean(self, x: Array, window: int, span: Span) -> Array:
        return moving_mean.moving_mean(x, window, span)

    def moving_median(self, x: Array, window: int) -> Array:
        return order_statistics.moving_median(x, window)

    def despike(self, x: Array, medians: Array, factor: float) -> Array:
        return order_statistics.despike(x, medians, factor)

    def column_medians(self, x: Array) -> Array:
        return order_statistics.column_medians(x)

    def cascade(
        self, x: Array, sos: Host, state: Array, reverse: bool = False, out: Array | None = None
    ) -> tuple[Array, Array]:
        return recursive.cascade(x, sos, state, reverse, out)

    def recurse(self, x: Array, b: Host, a: Host, state: Array) -> tuple[Array, Array]:
        return recursive.recurse(x, b, a, state)

    def all_finite(self, x: Array) -> bool:
        return runs.all_finite(x)

    def all_true(self, conditions: Array) -> bool:
        return runs.all_true(conditions)

    def peaks(self, x: Array) -> Array:
        return peaks(x)

    def valid_runs(self, x: Array) -> Runs:
        return runs.valid_runs(x)

    def copy_runs(
        self, target: Array, into: Runs, source: Array, at: Host, step: int = 1, pivots: Host | None = None
    ) -> None:
        runs.copy_runs(target, into, source, at, step, pivots)

    def _at_points(self, name: str, coefficients: Array, points: Array) -> Array:
        h: Array = cupy.empty(len(points), np.complex128)
        launch("evaluate", name, Grid.covering(len(h), _THREADS), coefficients, len(coefficients), points, h, len(h))
        return h

    def sections_response(self, sos: Host, turns: Array) -> Array:
        form = table(sos, "half angle", lambda: half_angle_form(sos))
        return self._at_points("sections_response", form, conversion.contiguous(turns, np.float64))

    def polynomial(self, coefficients: Host, points: Array) -> Array:
        on_device = table(coefficients, "complex", lambda: coefficients.astype(complex))
        return self._at_points("horner", on_device, conversion.contiguous(points, np.complex128))

    def fft(self, x: Array, inverse: bool = False) -> Array:
        return fft.fft(x, inverse)

    def moments(self, x: Array, edges: Host) -> Array:
        return measures.moments(x, edges)

    def segment_power(self, x: Array, starts: Host, taper: Host) -> Array:
        return measures.segment_power(x, starts, taper)

    def band_energies(
        self, x: Array, filters: Sequence[BandPass], given: FilteredRuns, edges: Host
    ) -> tuple[Array, Array]:
        return filter_bank.band_energies(x, filters, given, edges)

    def halve(self, x: Array, allpasses: Host, given: FilteredRuns) -> tuple[Array, Array]:
        return filter_bank.halve(x, allpasses, given)
