"""Gaps of a signal on the device, and copies of the stretches between gaps."""

from __future__ import annotations

import cupy
import numpy as np

from hofz.kernels.cuda import checks, transfers
from hofz.kernels.cuda.conversion import contiguous
from hofz.kernels.cuda.launch import Grid, launch
from hofz.kernels.cuda.matrix import CELLS, THREADS, Matrix, part_type
from hofz.kernels.integers import ceil_div
from hofz.kernels.protocol import Array, Host, Runs

_USUAL_EDGES = 4095  # of gaps, that the first look has room for


def _inspect(x: Array, wants_true: bool) -> bool:
    if not x.size:
        return True
    if not checks.are_deferred():
        with checks.deferred() as own:
            _inspect(x, wants_true)
        return own.passed()
    matrix = Matrix.of(x if x.ndim == 2 else x.reshape(1, -1))
    grid, row_bits = matrix.tiles()
    launch("runs", "inspect", grid, *matrix, row_bits, wants_true, checks.alarm())
    return True


def all_finite(x: Array) -> bool:
    return checks.is_watched(x) or _inspect(x, wants_true=False)


def all_true(conditions: Array) -> bool:
    return _inspect(conditions, wants_true=True)


def _gap_edges(x: Array, room: int) -> Host:
    """Where gaps start and stop, in no order, counted as if each row had one more sample."""
    matrix = Matrix.of(x)
    grid, row_bits = matrix.tiles()
    found = cupy.zeros(1 + room, np.int64)
    launch("runs", "gap_edges", grid, *matrix, row_bits, found, room)
    values = transfers.download(found).values()
    count = int(values[0])
    return values[1 : 1 + count] if count <= room else _gap_edges(x, count)


def valid_runs(x: Array) -> Runs:
    rows, n = x.shape
    row_starts = np.arange(rows) * (n + 1)
    gap_edges = _gap_edges(x, min(_USUAL_EDGES, x.size // 64 + 2 * rows))
    # In order, the edges of rows and of gaps start and stop runs in turn. A gap at a row's end leaves an empty one.
    starts, stops = np.sort(np.concatenate([row_starts, row_starts + n, gap_edges])).reshape(-1, 2).T
    lengths = stops - starts
    return Runs((starts - starts // (n + 1))[lengths > 0], lengths[lengths > 0])


def copy_runs(target: Array, into: Runs, source: Array, at: Host, step: int, pivots: Host | None) -> None:
    stops = np.cumsum(into.lengths)
    if not stops.size or not stops[-1]:
        return
    assert target.flags.c_contiguous
    firsts = stops - into.lengths
    table = np.empty((len(stops), 4), np.int64)  # as Run in runs.cu
    table[:, 0] = stops
    table[:, 1] = into.starts - firsts
    table[:, 2] = at - firsts * step
    table[:, 3] = -1 if pivots is None else pivots
    samples = int(stops[-1])
    part = part_type(target.dtype)
    parts = target.itemsize // part.itemsize
    grid = Grid(ceil_div(samples, CELLS), THREADS, parts)
    ends = target, contiguous(source, target.dtype), parts
    launch("runs", f"copy_runs_{part.name}", grid, *ends, transfers.to_device(table), len(table), samples, step)
    checks.note_changed(target)
