"""From time stamps to a sample rate, with the missing time located and the jitter measured."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from hofz.errors import FormatError
from hofz.formats.helpers.blocks import Cursor
from hofz.formats.model import ReadOptions, Recording, Track
from hofz.formats.samples import StoredBlock, spans
from hofz.kernels.protocol import Host

UNIT_SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
REGRID_REMEDY = (
    "Give regrid_hz (--regrid auto, or a rate) to interpolate it onto an even grid, "
    "or fs (--fs) to treat the rows as evenly spaced"
)
_CHUNK = 1 << 20
_IN_CACHE = 1 << 13
_NEIGHBOURS = 8
_MAX_MISSING = 1 << 27
_SAME_STEP = 1e-9  # of a step: what the rounding of floats explains
_MOST_EXTRA_ROWS = 20
_FEW_ROWS = 50  # a line through no more than these can tilt to fit a gap
_REPEATS_OF_A_COARSE_CLOCK = 0.2  # the share of stamps that equal the one before
# In periods:
_UNDER_HALF = 0.45  # with a margin. A shorter step is no rounded period
_SPREAD_AROUND_LINE = 0.75  # allowed; one missing row spreads the stamps by 1
_COARSE_SPREAD = 1.25  # likewise in ticks of a coarse clock, which spreads them by 1
_DOUBLE_STEP = 1.9
_LASTING_DELAY = 0.25  # that all of the next rows share after a gap
_OFF_GRID = 0.33
_LONG_PAUSE = 8  # after which a recorder need not resume on the old grid
_WANDER = 0.12  # between the mean steps of runs of rows
_MOST_OFF_GRID = 0.1  # as a share of the steps


def epoch_unit(value: float) -> str | None:
    """The unit in which a number is a moment between 1990 and 2100, counted from 1970."""
    return next((unit for unit in ("s", "ms", "us", "ns") if 6.3e8 < value * UNIT_SECONDS[unit] < 4.1e9), None)


def iso(ns: int) -> str:
    return re.sub(r"\.?0*$", "", str(np.datetime64(ns, "ns")))


def parse_iso(text: object) -> int | None:
    """Nanoseconds since 1970. Without a zone, the text is taken as UTC."""
    if not isinstance(text, str):
        return None
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        return None
    elapsed = moment.replace(tzinfo=moment.tzinfo or UTC) - datetime.fromtimestamp(0, UTC)
    ns = elapsed // timedelta(microseconds=1) * 1000
    return ns if abs(ns) < 2**63 else None


@dataclass
class Timeline:
    """Where rows lie on an even grid. From row `gap_rows[k]` on, `skipped[k]` grid points in all were passed over."""

    rows: int
    fs: float | None = None
    gap_rows: Host = field(default_factory=lambda: np.zeros(1, np.int64))
    skipped: Host = field(default_factory=lambda: np.zeros(1, np.int64))
    jitter: float = 0.0  # the largest error of an interval, in sample periods
    irregular: str | None = None

    @property
    def length(self) -> int:
        return self.rows + int(self.skipped[-1])

    def positions(self, first: int, count: int) -> Host:
        rows = np.arange(first, first + count)
        return np.asarray(rows + self.skipped[np.searchsorted(self.gap_rows, rows, side="right") - 1])

    def row_at(self, positions: Host) -> Host:
        """The latest row at or before each grid point."""
        stretch = np.searchsorted(self.gap_rows + self.skipped, positions, side="right") - 1
        return np.asarray(
            np.minimum(positions - self.skipped[stretch], np.append(self.gap_rows[1:], self.rows)[stretch] - 1)
        )

    def rows_before(self, position: int) -> int:
        return int(self.row_at(np.array([position - 1]))[0]) + 1 if position else 0

    def spread(self, track: Track) -> Track:
        """The track of the rows, with NaN for the missing time."""
        if not self.skipped[-1]:
            return track
        rows = track.stored

        def read(start: int, stop: int, block_length: int) -> Iterator[StoredBlock]:
            row = self.rows_before(start)
            cursor = Cursor(block.values for block in rows.read(row, self.rows_before(stop), block_length))
            for first, last in spans(start, stop, block_length):
                count = self.rows_before(last) - row
                if not count:
                    yield StoredBlock.gap(len(track.channels), last - first, rows.stored_dtype)
                    continue
                values = cursor.take(count).astype(rows.stored_dtype, copy=False)  # joining changes the byte order
                if values.shape[1] < count:
                    raise FormatError("it ends too early.")
                positions = self.positions(row, count) - first if count < last - first else None
                yield StoredBlock(values, last - first, positions)
                row += count

        dtype = track.dtype if track.dtype.kind in "fc" else np.dtype(float)
        samples = replace(rows, read=read, length=self.length, dtype=dtype)
        return replace(track, length=self.length, dtype=dtype, read=samples)

    def gather(self, track: Track) -> Track:
        """The inverse of `spread`."""
        if not self.skipped[-1]:
            return track

        def read(samples: int) -> Iterator[Host]:
            grid = Cursor(track.read(samples))
            for first in range(0, self.rows, samples):
                yield grid.pick(self.positions(first, min(samples, self.rows - first)))

        return replace(track, length=self.rows, read=read)

    def applied(self, track: Track, recording: Recording, options: ReadOptions) -> Track:
        """The track with this rate and these gaps. What was found goes into the recording's warnings."""
        if self.irregular and not options.fs:
            return replace(track, fs=None, refusal=f"its time is irregular: {self.irregular}. {REGRID_REMEDY}.")
        notes = [f"time is irregular ({self.irregular}); rows are treated as evenly spaced."] if self.irregular else []
        if self.jitter > 0.01:
            notes.append(f"time stamps jitter by up to {self.jitter:.0%} of the sample period; they are taken as even.")
        if self.skipped[-1]:
            notes.append(
                f"time is missing in {len(self.gap_rows) - 1:,} {'place' if len(self.gap_rows) == 2 else 'places'}: "
                f"{self.skipped[-1]:,} samples are gaps."
            )
        recording.warnings += [note for note in notes if note not in recording.warnings]
        recording.details |= {"jitter": round(self.jitter, 6), "missing_samples": int(self.skipped[-1])}
        return replace(self.spread(track), fs=self.fs or track.fs)


def _overlapping(times: Iterable[Host], rows: int) -> Iterator[tuple[int, Host]]:
    """Large chunks that share their last value with the next, and the row that each starts at.

    Each overwrites the one before, as new memory would cost more than the analysis.
    """
    cursor = Cursor(part[None] for part in times)
    chunk = np.empty(min(rows, 2 * _CHUNK))
    filled = 0
    while cursor.position < rows:
        left = rows - cursor.position
        first = cursor.position - filled
        # A shorter rest joins the chunk before it, being too little to judge by itself.
        for piece in cursor.pieces(_CHUNK if left >= 2 * _CHUNK else left):
            chunk[filled : filled + piece.size] = piece[0]
            filled += piece.size
        if cursor.position == rows - left:
            raise FormatError("its times end before its rows do.")
        yield first, chunk[:filled]
        chunk[0] = chunk[filled - 1]
        filled = 1


def _without_extra_rows(steps: Host) -> Host:
    """Loggers add a few rows off their grid, when they are started or read out. Those tell nothing of the rate."""
    longest = steps.max(initial=0)
    if len(steps) and steps.min() >= _UNDER_HALF * longest > 0:  # then only the first rule below can hold, and seldom
        shorter = np.count_nonzero(steps < longest * (1 - 3 * _SAME_STEP))
        if shorter > _MOST_EXTRA_ROWS or steps.min() >= longest * (1 - _SAME_STEP):
            return steps  # without the median, which takes long
    usual = np.median(steps) if len(steps) else 0
    odd = abs(steps - usual) > _SAME_STEP * usual
    if odd.sum() <= min(_MOST_EXTRA_ROWS, 0.02 * len(steps)) and (steps[odd] < usual).all():
        return np.asarray(steps[~odd])
    # On a grid that jitters, a short step must be too short for rounding, and have no long one that makes up for it.
    odd = abs(steps - usual) > 0.05 * usual
    if (
        0 < odd.sum() <= min(_MOST_EXTRA_ROWS, 0.06 * len(steps))
        and steps[odd].max() < usual
        and 0 < steps.min() < _UNDER_HALF * usual
    ):
        return np.asarray(steps[~odd])
    return steps


def _line_through(t: Host) -> tuple[float, float]:
    """The least-squares slope, and how widely the stamps spread around the line."""
    middle = (len(t) - 1) / 2

    def pieces() -> Iterator[tuple[Host, Host]]:
        """The rows' numbers from the middle and their times, few enough at once to stay in the cache."""
        for first, stop in spans(0, len(t), _IN_CACHE):
            yield np.arange(first - middle, stop - middle), t[first:stop] - t[0]

    # The slope is sum(i * t) / sum(i²), with i counted from the middle. sum(i²) is (n³ - n) / 12.
    slope = sum(float(np.einsum("i,i", index, times)) for index, times in pieces()) / ((len(t) ** 3 - len(t)) / 12)
    residuals = (times - slope * index for index, times in pieces())
    return slope, float(np.ptp([(each.min(), each.max()) for each in residuals]))


def _even_step(t: Host, steps: Host) -> float | None:
    """The step, if the stamps follow one straight line but for jitter or coarse rounding."""
    slope, spread = _line_through(t)
    # A clock that ticks more slowly than the rows come repeats its stamps, which stray from the line by one tick.
    coarse = np.count_nonzero(steps == 0) > _REPEATS_OF_A_COARSE_CLOCK * len(steps) and (steps > 0).sum() > 2
    is_long = len(t) > _FEW_ROWS
    if coarse:
        allowed = _COARSE_SPREAD * steps[steps > 0].min()
    else:
        allowed = (_SPREAD_AROUND_LINE if is_long else _UNDER_HALF) * slope
    may_hide_gap = not (coarse or is_long) and steps.max() >= _DOUBLE_STEP * np.median(steps)
    if not (slope > 0 and spread < allowed) or may_hide_gap:
        return None
    regular = steps if coarse else _without_extra_rows(steps)
    if len(regular) < len(steps):
        return float(regular.mean())
    if coarse:  # between the first and the last tick of the clock
        first, last = np.flatnonzero(steps)[[0, -1]]
        return float((t[last + 1] - t[first + 1]) / (last - first))
    return float(t[-1] - t[0]) / (len(t) - 1)


def _usual_step(t: Host) -> float:
    """The mean of the steps that are about one median step, and so no gaps."""
    steps = np.diff(t)
    middle = float(np.quantile(steps, 0.5, method="lower"))
    return (
        float(steps[(steps > _UNDER_HALF * middle) & (steps < (2 - _UNDER_HALF) * middle)].mean())
        if middle > 0
        else 0.0
    )


def analyse(times: Callable[[], Iterable[Host]], rows: int) -> Timeline:
    """`times` gives seconds, oldest first."""
    if rows < 2:
        return Timeline(rows)
    gap_rows = [np.zeros(1, np.int64)]
    missing = [np.zeros(1, np.int64)]
    step = jitter = spanned = intervals = 0.0
    room_for_steps = np.empty(min(rows, 2 * _CHUNK))
    for first, t in _overlapping(times(), rows):
        if not np.isfinite(t).all():
            return Timeline(rows, irregular=f"row {first + int(np.argmin(np.isfinite(t))) + 1:,} has no time")
        steps = np.subtract(t[1:], t[:-1], out=room_for_steps[: len(t) - 1])
        even = _even_step(t, steps)
        step = step or even or _usual_step(t)
        if not step:
            return Timeline(rows, irregular="most time stamps repeat the one before or go back")
        steps /= step
        if even and abs(even / step - 1) < 0.01:
            spanned += even * len(steps)
            intervals += len(steps)
            jitter = max(jitter, float(steps.max() - 1), float(1 - steps.min()))
            continue
        if (steps <= 0).any():
            row = first + int(np.argmax(steps <= 0)) + 2
            return Timeline(rows, irregular=f"the time of row {row:,} repeats or goes back")
        # A late sample is followed by an early one; after a real gap, all the later samples stay late.
        lateness = np.pad((t - t[0]) / step - np.arange(len(t)), _NEIGHBOURS - 1, "edge")
        windows = sliding_window_view(lateness, _NEIGHBOURS)
        long = np.flatnonzero(steps > 1.5)
        long = long[windows[long + _NEIGHBOURS].min(axis=1) - windows[long].max(axis=1) > _LASTING_DELAY]
        counts = np.ones(len(steps))
        counts[long] = np.rint(steps[long])
        errors = steps - counts
        plain = np.delete(steps, long)
        judged = errors[counts < _LONG_PAUSE]
        share = float((abs(judged) > _OFF_GRID).mean()) if len(judged) else 0
        if share > _MOST_OFF_GRID or len(long) > 0.5 * len(steps):
            shortest, longest = steps.min() * step, steps.max() * step
            reason = f"intervals range from {shortest:.4g} s to {longest:.4g} s"
            return Timeline(rows, irregular=f"{reason}, and {share:.0%} fit no even grid" if share else reason)
        # The mean step of each run of rows, in periods. Jitter averages out of it, and a change of rate does not.
        run = max(min(128, len(plain) // 4), 16)
        local = plain[: len(plain) // run * run].reshape(-1, run).mean(axis=1)
        if len(local) and np.ptp(local) > _WANDER:
            return Timeline(
                rows,
                irregular=f"the rate wanders from {1 / (step * local.max()):.4g} Hz "
                f"to {1 / (step * local.min()):.4g} Hz",
            )
        jitter = max(jitter, float(abs(plain - 1).max(initial=0)))
        plain = _without_extra_rows(plain)
        spanned += plain.sum() * step
        intervals += len(plain)
        gap_rows.append(first + long + 1)
        missing.append(np.minimum(counts[long] - 1, 2.0**50).astype(np.int64))
    skipped = np.cumsum(np.concatenate(missing))
    if skipped[-1] > max(_MAX_MISSING, 100 * rows):
        return Timeline(rows, irregular=f"the clock jumps, leaving {skipped[-1]:,} samples missing among {rows:,} rows")
    return Timeline(rows, round_rate(intervals / spanned), np.concatenate(gap_rows), skipped, jitter)


def round_rate(fs: float) -> float:
    """100 Hz rather than 99.99999999999, and likewise for a round period."""
    for candidate in (float(f"{fs:.5g}"), 1 / float(f"{1 / fs:.5g}")):
        if abs(candidate / fs - 1) < 1e-9:
            return candidate
    return float(fs)
