"""Convolution and FFTs on the device."""

from __future__ import annotations

import threading
from functools import lru_cache
from typing import Any

import cupy
import numpy as np
from cupy.cuda import cufft

from hofz.kernels.cuda.launch import THREADS, launch, table
from hofz.kernels.protocol import Array, Host, Span
from hofz.kernels.tables import polyphase_bank

_DIRECT_TAPS = 64  # as in convolve.cu
_FFT_TYPES = {
    "float32": (cufft.CUFFT_R2C, cufft.CUFFT_C2R),
    "float64": (cufft.CUFFT_D2Z, cufft.CUFFT_Z2D),
    "complex64": (cufft.CUFFT_C2C, cufft.CUFFT_C2C),
    "complex128": (cufft.CUFFT_Z2Z, cufft.CUFFT_Z2Z),
}
_planning = threading.Lock()  # a plan holds its stream and work area, so two threads must not enter it


@lru_cache(8)
def plan(size: int, kind: int, batch: int, device: int, stream: int) -> Any:
    """CuPy's own cache has no limit on the plans' work areas."""
    return cufft.Plan1d(size, kind, batch)


def _transform(source: Array, target: Array, size: int, dtype: np.dtype, inverse: bool) -> None:
    where = cupy.cuda.runtime.getDevice(), cupy.cuda.get_current_stream().ptr
    with _planning:
        chosen = plan(size, _FFT_TYPES[dtype.name][inverse], len(source), *where)
        chosen.fft(source, target, cufft.CUFFT_INVERSE if inverse else cufft.CUFFT_FORWARD)


def fft(x: Array, inverse: bool) -> Array:
    rows = cupy.ascontiguousarray(x, np.result_type(x.dtype, np.complex64)).reshape(-1, size := x.shape[-1])
    out = cupy.empty(rows.shape, rows.dtype)
    _transform(rows, out, size, rows.dtype, inverse)
    if inverse:
        out /= size
    return out.reshape(x.shape)


def fft_size(num_taps: int, span: Span) -> int:
    """0 for direct sums. Sizes are powers of two, so that a stream of blocks uses the same few plans throughout."""
    if span.up > 1 or span.down > 1 or num_taps <= _DIRECT_TAPS:
        return 0
    return max(1 << (min(max(4 * num_taps, 2048), num_taps + span.count) - 1).bit_length(), THREADS)


def convolve(x: Array, taps: Host, span: Span, work_samples: int) -> Array:
    """x is contiguous."""
    (rows, n), kind = x.shape, x.dtype.name
    y, levels = cupy.empty((rows, span.count), x.dtype), cupy.empty((rows, 2), x.dtype)
    levels[:, 0], levels[:, 1] = span.before, span.after
    signal, outputs = (x, levels, n), (span.start, span.count)
    if span.up > 1 or span.down > 1:
        bank = table(taps, ("bank", span.up, kind), lambda: polyphase_bank(taps, span.up, dtype=kind))
        team = 1 if bank.shape[1] <= 32 else 8 if bank.shape[1] <= 256 else 32
        shape = bank.shape[1], span.up, span.down, team
        launch("convolve", f"polyphase_{kind}", y.size * team, *signal, y, *outputs, rows, bank, *shape)
    elif len(taps) <= _DIRECT_TAPS:
        threads, weights = rows * -(-span.count // THREADS) * THREADS, table(taps, kind, lambda: taps.astype(kind))
        launch("convolve", f"direct_{kind}", threads, *signal, y, *outputs, weights, len(taps))
    else:
        size = fft_size(len(taps), span)
        hop, wide = size - len(taps) + 1, np.result_type(x.dtype, np.complex64)
        total = rows * -(-span.count // hop)
        batch = 1 << (max(min(total, work_samples // (4 * size)), 1) - 1).bit_length()  # a power of two as well
        spectrum = table(taps, ("spectrum", size, kind), lambda: (np.fft.rfft(taps, size) / size).astype(wide))
        frames, spectra = cupy.empty((batch, size), x.dtype), cupy.empty((batch, size // 2 + 1), wide)
        for first in range(0, total, batch):
            launch("convolve", f"frame_{kind}", frames.size, *signal, frames, *outputs, size, hop, first, total)
            _transform(frames, spectra, size, x.dtype, inverse=False)
            spectra *= spectrum
            _transform(spectra, frames, size, x.dtype, inverse=True)
            launch("convolve", f"unframe_{kind}", frames.size, frames, y, span.count, size, hop, first, total)
    return y
