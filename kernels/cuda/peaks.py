"""The largest magnitude in each row."""

from __future__ import annotations

import cupy

from hofz.kernels.cuda.launch import WARP, Grid, launch
from hofz.kernels.cuda.matrix import CELLS, THREADS, Matrix
from hofz.kernels.integers import ceil_div
from hofz.kernels.protocol import Array


def peaks(x: Array) -> Array:
    """Those of the pieces of each row, and then the peaks of those."""
    if not x.size:
        zeros: Array = cupy.zeros(len(x))
        return zeros
    pieces = ceil_div(x.shape[1], CELLS)
    largest: Array = cupy.empty((len(x), pieces))
    launch("runs", "peaks", Grid.covering(largest.size * WARP, THREADS), *Matrix.of(x), largest)
    return largest[:, 0] if pieces == 1 else peaks(largest)
