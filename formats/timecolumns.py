"""Finding the time in a table: one column of numbers or stamps, a date and a time, or a column for each part."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hofz.formats import clock, stamps
from hofz.formats.model import ReadOptions, Recording
from hofz.kernels.errors import FormatError
from hofz.kernels.protocol import Host

if TYPE_CHECKING:
    from hofz.formats.table import Batches, Column

_PARTS = (
    "y{2,4}|yr|year|jahr",
    "mm|mo|mon|month|monat",
    "dd|dy|day|tag",
    "hh|hr|hour|stunde",
    "mm|mn|mi|min|minute",
    "ss|sec|second",
)
_EXCEL_EPOCH_DAYS = 25_569


class TimeColumns:
    """Collects the times of a table batch by batch, then judges them."""

    def __init__(self, columns: list[Column], indices: list[int], shape: str, options: ReadOptions) -> None:
        self.indices, self.shape, self.options = indices, shape, options
        self.column = columns[indices[0]]
        self.start_ns: int | None = None
        self.origin_s, self.order = 0.0, ""
        self._orders: list[str] = []  # of day, month and year, that every row so far allows
        self._held: Batches | None = None

    def parse(self, cells: list[Any], numbers: Callable[[int], Host]) -> stamps.Parsed:
        first = cells[self.indices[0]]
        if self.shape == "number":
            exact = pa.types.is_integer(first.type) and not first.null_count
            values = first.to_numpy().astype(np.int64) if exact else numbers(self.indices[0])
            return stamps.Parsed({"number": values}, np.isfinite(values))
        if self.shape == "native":
            kind = pa.timestamp("ns", getattr(first.type, "tz", None))
            kind = pa.duration("ns") if pa.types.is_duration(first.type) else kind
            ns = pc.fill_null(first.cast(kind).cast(pa.int64()), stamps.NAT).to_numpy()
            return stamps.Parsed({"ymd": ns}, ns != stamps.NAT)
        if self.shape == "parts":
            parts = np.array([numbers(index) for index in self.indices])
            valid, parts = np.isfinite(parts).all(axis=0), np.nan_to_num(parts, posinf=0, neginf=0)
            days = stamps.civil_ns(*parts[:3].astype(np.int64))
            seconds = sum((part * scale for part, scale in zip(parts[3:], (3600, 60, 1), strict=False)), 0 * parts[0])
            valid &= days != stamps.NAT
            return stamps.Parsed(
                {"ymd": np.where(valid, days + np.rint(seconds * 1e9).astype(np.int64), stamps.NAT)}, valid
            )
        texts = [pc.utf8_trim_whitespace(cells[index].cast(pa.string())) for index in self.indices]
        return stamps.parse(pc.binary_join_element_wise(*texts, " "), self.shape, self.options.date_order)

    def add(self, parsed: stamps.Parsed, into: Callable[[], Batches]) -> None:
        candidates, known = parsed.candidates, self._orders or list(parsed.candidates)
        valid = [o for o in known if o in candidates and (candidates[o][parsed.matched] != stamps.NAT).all()]
        if not valid:
            raise FormatError(
                f"column {self.column.name!r} holds dates that do not exist, or changes how they are spelt. "
                "Check them, or give --date-order."
            )
        self._orders, self._held = valid, self._held or into()
        self._held.append(pa.record_batch({order: candidates[order] for order in valid}))

    def _values(self, order: str, backwards: bool = False) -> Iterator[Host]:
        assert self._held
        return (batch.column(order).to_numpy() for batch in self._held.read(backwards))

    def _ends(self, order: str) -> tuple[Any, Any]:
        return next(self._values(order))[0].item(), next(self._values(order, backwards=True))[0].item()

    def _date_order(self, recording: Recording) -> str:
        """Within days, only the right order keeps midnight from being a jump of a month or a year."""
        spans = {order: abs(last - first) for order in self._orders for first, last in [self._ends(order)]}
        best = min(self._orders, key=spans.__getitem__)
        rivals = [order for order in self._orders if not np.array_equal(self._ends(order), self._ends(best))]
        if not rivals:
            return best
        assert self._held
        if spans[best] / max(self._held.rows - 1, 1) > 0.9 * stamps.DAY_NS and {"dmy", "mdy"} <= set(self._orders):
            raise FormatError(
                f"the dates in column {self.column.name!r}, such as {self.column.sample[0]}, could be day/month or "
                "month/day. Give --date-order dmy or mdy."
            )
        if any(spans[order] == spans[best] for order in rivals):
            recording.warnings.append(f"dates are read as {best}, which affects the start time only; see --date-order.")
        return best

    def _unit(self, recording: Recording, first: float, stated_fs: float | None) -> tuple[float, float | None]:
        """Seconds in one unit of a numeric column, and the value at 1970 if the column counts from a known moment."""
        name = self.column.name
        unit = self.options.time_unit or clock.time_unit_in(self.column.unit) or clock.time_unit_in(name)
        serial = _EXCEL_EPOCH_DAYS < first < 73_050  # as a spreadsheet's day number, from 1970 to 2100
        if serial and (unit == "d" or (unit is None and re.search("dat[eu]|excel|serial|stamp", name, re.I))):
            if unit is None:
                recording.warnings.append(f"column {name!r} is taken as spreadsheet dates. If not, give --time-unit.")
            return 86_400.0, _EXCEL_EPOCH_DAYS
        if (epoch := clock.epoch_unit(first)) and unit in (None, epoch):
            return clock.UNIT_SECONDS[epoch], 0
        if unit is None and not self.options.fs and not stated_fs:
            sample = self.column.sample
            if not self.column.named or (sample == np.rint(sample)).all() or serial:
                recording.warnings.append(
                    f"column {name!r} is taken as time in seconds. If not, give --time-unit or --time-column."
                )
        return clock.UNIT_SECONDS[unit or "s"], None

    def analyse(
        self, recording: Recording, options: ReadOptions, stated_fs: float | None
    ) -> tuple[clock.Timeline, bool]:
        """The timeline, and whether the table has its newest row first."""
        assert self._held
        order = self.order = self._date_order(recording) if len(self._orders) > 1 else self._orders[0]
        head = next(self._values(order))[:10_000]
        backwards = bool((head[1:] < head[:-1]).sum() > (head[1:] > head[:-1]).sum())
        origin = self._ends(order)[backwards]
        scale, zero = self._unit(recording, origin, stated_fs) if order == "number" else (1e-9, 0)
        if (
            zero is not None
            and order != "clock"
            and abs(origin) > 86_400 * (order != "number") * 1e9
            and origin != stamps.NAT
        ):
            self.start_ns = (
                origin if scale == 1e-9 and isinstance(origin, int) else round((origin - zero) * scale * 1e6) * 1000
            )
        self.origin_s = origin * scale

        def seconds() -> Iterator[Host]:
            days, previous = 0, 0.0
            for values in self._values(order, backwards):
                t = np.where(values == stamps.NAT, np.nan, (values - origin) * scale)
                if order == "clock":  # a time of day starts again at midnight
                    wraps = days + np.cumsum(np.diff(t, prepend=previous) < -43_200)
                    days, previous, t = wraps[-1], t[-1], t + 86_400 * wraps
                yield t

        timeline = clock.analyse(seconds, self._held.rows)
        if stated_fs and timeline.fs:
            decades = np.log10(stated_fs / timeline.fs)
            if abs(decades - round(decades)) < 0.002 or (order == "number" and timeline.fs == 1):
                timeline.fs = stated_fs  # it has more digits, and tells the unit
            else:
                recording.warnings.append(
                    f"the header says {stated_fs:g} Hz, but the time column {timeline.fs:g} Hz, which is used."
                )
        return timeline, backwards


def _moves_one_way(values: Host) -> bool:
    steps = np.diff(values[np.isfinite(values)])
    return bool(
        np.isfinite(values).mean() > 0.5
        and (not len(steps) or (steps.any() and max((steps >= 0).mean(), (steps <= 0).mean()) > 0.9))
    )


def _stamp_shape(column: Column) -> str | None:
    if column.kind == "number":
        first = column.sample[0] if len(column.sample) else 0
        compact = re.search("date|time|datum", column.name, re.I) and np.isfinite(first) and first == int(first)
        digits = f"{int(first)}" if compact else ""
        return (
            "compact"
            if len(digits) in (8, 12, 14) and stamps.shape_of(digits) and _moves_one_way(column.sample)
            else None
        )
    if column.kind != "stamp":
        return None
    if not isinstance(column.sample[0], str):
        return "native"
    shapes = [stamps.shape_of(cell) for cell in column.sample[:50]]
    return max(filter(None, shapes), key=shapes.count, default=None)


def find_time(columns: list[Column], options: ReadOptions) -> TimeColumns | None:
    wanted = options.time_column
    if wanted == "none":
        return None
    if wanted is not None and all(column.name != wanted for column in columns):
        raise FormatError(f"there is no column {wanted!r}. It has {', '.join(repr(c.name) for c in columns[:20])}.")
    offered = [index for index, column in enumerate(columns) if wanted in (None, column.name)]
    shapes = {index: shape for index, column in enumerate(columns) if (shape := _stamp_shape(column))}
    numeric = [
        i for i in offered if columns[i].kind == "number" and i not in shapes and _moves_one_way(columns[i].sample)
    ]
    named = [index for index in numeric if wanted or clock.is_time_name(columns[index].name)]
    parts = _calendar_parts(columns) if wanted is None else None

    stamped: list[tuple[list[int], str]] = []
    for index in (index for index in offered if index in shapes):
        date_only = shapes[index] in ("date", "compact") and not re.search(r":|\d{12}|T", str(columns[index].sample[0]))
        clocks = [other for other, shape in shapes.items() if shape == "clock"] if date_only else []
        stamped.append(([index, *clocks[:1]], shapes[index]))
    for indices, shape in sorted(stamped, key=lambda each: each[1] == "clock"):
        values = list(zip(*(columns[index].sample for index in indices), strict=True))
        # A stamp that mostly repeats is no clock, if there is a better one.
        if len(set(values)) > len(values) / 2 or (len(set(values)) > 1 and not named and not parts) or wanted:
            return TimeColumns(columns, indices, shape, options)
    if parts:
        return TimeColumns(columns, parts, "parts", options)
    if named:
        return TimeColumns(columns, named[:1], "number", options)
    if wanted:
        raise FormatError(f"column {wanted!r} holds no times that rise or fall. Check --time-column.")
    if numeric[:1] == [0] and sum(column.kind == "number" for column in columns) > 1:
        first, steps = columns[0], np.diff(columns[0].sample)
        even = len(steps) > 3 and np.median(steps) and (abs(steps / np.median(steps) - 1) < 0.05).mean() > 0.9
        in_time_units = first.unit and clock.time_unit_in(first.unit) and len(first.unit.split("/")) == 1
        if in_time_units or (even and not first.named and abs(np.median(steps)) != 1):
            return TimeColumns(columns, [0], "number", options)
    return None


def _calendar_parts(columns: list[Column]) -> list[int] | None:
    names = [clock.words(column.name) if column.kind == "number" else "" for column in columns]
    found: list[int] = []
    for pattern in _PARTS:
        index = next((i for i, name in enumerate(names) if i not in found and re.fullmatch(pattern, name)), None)
        if index is None:
            break
        found.append(index)
    return found if len(found) >= 3 else None
