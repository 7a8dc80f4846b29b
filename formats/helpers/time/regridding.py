"""The option `regrid_hz`: which grid a record gets, and the account of what was done to it."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

from hofz.errors import FormatError
from hofz.formats.helpers.time.grid import Grid, head_of, measured_rows
from hofz.formats.helpers.time.row_times import Seconds, Timing, timing_of
from hofz.formats.model import ReadOptions, Recording, Track
from hofz.kernels.protocol import Host

__all__ = ["Grid", "check_applied", "plan"]

_MOST_OVERSAMPLING = 1 << 13
_MOST_POINTS = 1 << 27  # of a grid, unless they are no more than the next figure for each row
_MOST_POINTS_A_ROW = 100
_MOST_ACCOUNTS = 10  # of one recording's grids


def _own_rate(timing: Timing) -> float:
    """That of exact stamps; else the usual one, to three digits of the rate or, below 1 Hz, of the period."""
    fs = timing.steady_fs or 1 / timing.spacing.usual_s
    if timing.steady_fs and timing.is_exact:
        return fs
    return float(f"{fs:.3g}") if fs >= 1 else 1 / float(f"{1 / fs:.3g}")


def _holes(grid: Grid) -> Iterator[Host]:
    return (steps[steps > grid.max_gap_s + grid.slack_s] for steps in grid.times.steps())


def _account(grid: Grid, timing: Timing, name: str) -> str:
    subject = f"{name}: " if name else ""
    clauses = [
        f"{subject}{grid.rows:,} rows at about {1 / timing.spacing.usual_s:.4g} Hz are regridded to {grid.length:,} "
        f"samples at {grid.fs:.10g} Hz, by cubic interpolation"
    ]
    if grid.oversampling > 1:
        clauses[0] += f" and an anti-alias filter that passes up to {0.4 * grid.fs:.4g} Hz"
    if timing.packets:
        clauses.append(timing.packets)
    if timing.spacing.repeats:
        clauses.append(f"{timing.spacing.repeats:,} rows repeat a time stamp, and are averaged with the row before")
    count = sum(map(len, _holes(grid)))
    if count:
        total_s = sum(float(each.sum()) for each in _holes(grid))
        holes = "1 hole" if count == 1 else f"{count:,} holes"
        clauses.append(f"gaps stay for {holes} of over {grid.max_gap_s:.4g} s, {total_s:.6g} s in all (--max-gap-s)")
    return "; ".join(clauses) + "."


def _refuse_if_too_large(grid: Grid, timing: Timing) -> None:
    fs = grid.fs
    if grid.length > max(_MOST_POINTS, _MOST_POINTS_A_ROW * grid.rows):
        raise FormatError(
            f"{grid.rows:,} rows over {timing.times.last_s:.6g} s would become {grid.length:,} samples at {fs:g} Hz. "
            "Lower --regrid, check --time-unit, or split the record where its clock jumps."
        )
    if grid.oversampling > _MOST_OVERSAMPLING:
        raise FormatError(
            f"its rows come at up to {1 / timing.spacing.shortest_lasting_s:.4g} Hz, over {_MOST_OVERSAMPLING // 2:,} "
            f"times the grid's {fs:g} Hz. Check --time-unit, or give --regrid auto and lower the rate with --resample."
        )


def plan(
    track: Track,
    seconds: Seconds,
    recording: Recording,
    options: ReadOptions,
    *,
    name: str = "",
    stated_fs: float | None = None,
    may_start_late: bool = False,
) -> Grid:
    """The grid for a track that has a sample for each stamp. What it does goes into the recording's facts and warnings.

    Args:
        name: of the track, where the file has several clocks.
        stated_fs: a rate that the file states, and that its stamps keep pace with.
        may_start_late: lets the grid start after the first stamp, where a coarse clock puts the first row later.
    """
    if track.length < 2:
        raise FormatError(f"{name or 'it'} has fewer than two rows, so there is nothing to regrid.")
    head = head_of(track)[measured_rows(track)]
    timing = timing_of(seconds, track.length, head, options.max_gap_s, stated_fs, recording.resources)
    fs = options.regrid_hz if isinstance(options.regrid_hz, float) else _own_rate(timing)
    grid = Grid(timing.times, timing.spacing, fs, 0.0, options.max_gap_s)
    if may_start_late:
        skipped = max(math.ceil((timing.times.first_s - grid.slack_s) * fs), 0)
        grid = replace(grid, start_s=min(skipped, grid.length - 1) / fs)
    _refuse_if_too_large(grid, timing)
    if options.regrid_hz == "auto":
        recording.inferred("rate", f"{grid.fs:.10g} Hz", "the usual step of the stamps, for the option --regrid auto")
    else:
        recording.stated("rate", f"{grid.fs:.10g} Hz", "the option --regrid")
    recording.details["regridded"] = "cubic interpolation"
    account = _account(grid, timing, name)
    told = [warning for warning in recording.warnings if " are regridded to " in warning]
    if account not in told and len(told) < _MOST_ACCOUNTS:
        recording.warnings.append(account)
    return grid


def check_applied(recording: Recording, options: ReadOptions) -> None:
    """Signals with no stamps cannot be regridded. They pass only if they are as the option asks."""
    for track in recording.tracks:
        if not track.has_signal or track.refusal:
            continue
        if not track.fs:
            raise FormatError("it has no time stamps to regrid. Check --time-column, or give --fs and no --regrid.")
        if isinstance(options.regrid_hz, float) and not math.isclose(track.fs, options.regrid_hz):
            raise FormatError(
                f"it has no time stamps to regrid: its samples are even, at {track.fs:g} Hz. "
                f"Give --resample {options.regrid_hz:g} in place of --regrid."
            )
