"""The `cpu` back end: Numba kernels with explicit SIMD, spread over threads.

The kernels that IIR filters do not need are imported on first use, so that a short command starts sooner.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import DTypeLike

from hofz.kernels.conversion import UNSCALED, Encoded, Encoding, Scaling
from hofz.kernels.cpu import buffers, conversion, memory, recursive
from hofz.kernels.portable import PortableOperations
from hofz.kernels.protocol import Array, BandPass, Doubts, FilteredRuns, Host, Runs, Sensitivity, Span
from hofz.kernels.threads import spread, threads_for


class CpuBackend(PortableOperations):
    name = "cpu"

    def empty(self, shape: tuple[int, ...], dtype: DTypeLike) -> Host:
        return buffers.empty(shape, dtype)

    def release_memory(self) -> None:
        buffers.release()

    def rows(self, x: Array, dtype: DTypeLike) -> Array:
        if x.dtype == dtype and memory.has_plain_rows(x):
            return x
        if x.size >= conversion.FEWEST_SAMPLES and conversion.reads_in_place(x, np.dtype(dtype)):
            return conversion.decode(x, UNSCALED, np.dtype(dtype))
        return memory.to_rows(x, dtype)

    def joined(self, blocks: Sequence[Array]) -> Array:
        shape = len(blocks[0]), sum(block.shape[1] for block in blocks)
        if math.prod(shape) < conversion.FEWEST_SAMPLES or not memory.has_plain_rows(max(blocks, key=np.size)):
            return super().joined(blocks)
        dtype = np.result_type(*{block.dtype for block in blocks})
        return np.concatenate(blocks, axis=1, out=buffers.empty(shape, dtype))

    def decode(self, stored: Host, scaling: Scaling, dtype: np.dtype) -> Host:
        if stored.size >= conversion.FEWEST_SAMPLES and conversion.can_decode(stored.dtype, dtype):
            return conversion.decode(stored, scaling, dtype)
        return super().decode(stored, scaling, dtype)

    def encode(self, values: Host, encoding: Encoding) -> Encoded:
        if values.size >= conversion.FEWEST_SAMPLES and conversion.can_encode(values, encoding):
            return conversion.encode(values, encoding)
        return super().encode(values, encoding)

    def convolve(self, x: Array, taps: Host, span: Span) -> Array:
        from hofz.kernels.cpu import convolution

        return self.convolve_checked(x, taps, span, convolution.UNCHECKED)[0]

    def convolve_checked(
        self, x: Array, taps: Host, span: Span, sensitivity: Sensitivity
    ) -> tuple[Array, Doubts | None]:
        from hofz.kernels.cpu import convolution

        return convolution.convolve(self, x, taps, span, sensitivity)

    def gap_stride(self, num_taps: int) -> int:
        from hofz.kernels.cpu import convolution

        return convolution.gap_stride(num_taps)

    def moving_mean(self, x: Array, window: int, span: Span) -> Array:
        from hofz.kernels.cpu import moving_mean

        if window < moving_mean.SHORTEST:
            return super().moving_mean(x, window, span)
        return moving_mean.moving_mean(x, window, span)

    def moving_median(self, x: Array, window: int) -> Array:
        from hofz.kernels.cpu import order_statistics

        return order_statistics.moving_median(x, window)

    def despike(self, x: Array, medians: Array, factor: float) -> Array:
        from hofz.kernels.cpu import order_statistics

        return order_statistics.despike(x, medians, factor)

    def cascade(
        self, x: Array, sos: Host, state: Array, reverse: bool = False, out: Array | None = None
    ) -> tuple[Array, Array]:
        out = buffers.empty(x.shape, x.dtype) if out is None else out
        return out, recursive.cascade(x, sos, state, reverse, out)

    def recurse(self, x: Array, b: Host, a: Host, state: Array) -> tuple[Array, Array]:
        return recursive.recurse(x, b, a, state)

    def all_finite(self, x: Array) -> bool:
        return memory.all_finite(x) if x.dtype.kind == "f" and x.flags.c_contiguous else super().all_finite(x)

    def peaks(self, x: Array) -> Array:
        peaks_of = super().peaks
        shares = spread(lambda first, last: peaks_of(x[:, first:last]), x.shape[1], x.size // 4)
        peaks: Array = np.max(shares, axis=0)
        return peaks

    def valid_runs(self, x: Array) -> Runs:
        return memory.valid_runs(x) if x.dtype.kind == "f" else super().valid_runs(x)

    def copy_runs(
        self, target: Array, into: Runs, source: Array, at: Host, step: int = 1, pivots: Host | None = None
    ) -> None:
        memory.copy_runs(target, into, source, at, step, pivots)

    def sections_response(self, sos: Host, turns: Array) -> Array:
        from hofz.kernels.cpu import evaluate

        return evaluate.sections_response(sos, turns)

    def polynomial(self, coefficients: Host, points: Array) -> Array:
        from hofz.kernels.cpu import evaluate

        return evaluate.polynomial(coefficients, points)

    def fft(self, x: Array, inverse: bool = False) -> Array:
        from scipy import fft

        return (fft.ifft if inverse else fft.fft)(x, workers=threads_for(x.size))

    def moments(self, x: Array, edges: Host) -> Host:
        from hofz.kernels.cpu import moments

        return moments.moments(x, edges)

    def segment_power(self, x: Array, starts: Host, taper: Host) -> Host:
        from hofz.kernels.cpu import periodograms

        if x.dtype.kind == "c" or len(taper) > periodograms.LONGEST:
            return super().segment_power(x, starts, taper)
        return periodograms.segment_power(x, starts, taper)

    def band_energies(
        self, x: Array, filters: Sequence[BandPass], given: FilteredRuns, edges: Host
    ) -> tuple[Host, Host]:
        from hofz.kernels.cpu import filter_bank

        return filter_bank.band_energies(x, filters, given, edges)

    def halve(self, x: Array, allpasses: Host, given: FilteredRuns) -> tuple[Array, Host]:
        from hofz.kernels.cpu import filter_bank

        return filter_bank.halve(x, allpasses, given)
