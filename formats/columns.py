"""A table's columns, and which of them are signals."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from hofz.errors import FormatError
from hofz.formats import clock
from hofz.formats.model import ReadOptions
from hofz.formats.registry import chosen_positions
from hofz.kernels.protocol import Host

Role = Literal[
    "signal",
    "left_out",  # a signal that `channels` did not choose
    "time",
    "counter",  # of rows, frames or days; or a second clock
    "other",
]

_COUNTED = r"sample|row|record|rec|scan|seq(?:uence)?|line|frame|packet|package|epoch|idx|index|tick|block"
_COUNTER_NAME = re.compile(
    r"|unnamed: \d+|index level \d+"
    rf"|(?:{_COUNTED}|n|no|nr|num(?:ber)?|i|n seq)s?(?: ?(?:index|idx|number|num|no|nr|count))?"
)
_COUNTER_WORD = re.compile(rf"\b(?:{_COUNTED}|count|cnt|number|no|nr)s?\b")
_CALENDAR_NAME = re.compile(
    r"sub ?frame|years?|yr|yyyy|month|days?|doy|j ?day|julian ?day|day of year|hour|hh|minute|hhmm|yyyymmdd|jahr|monat"
)
_CLOCK_WORD = re.compile(r"\b(?:time ?stamps?|times?|clock|ticks?|utc|date|datetime|elapsed|julian)\b")
_SENSOR_NAME = re.compile(
    r"(?:sensor|channel|chan|device|station|site|node|probe|logger|instrument|variable|param(?:eter)?|signal|series|"
    r"tag ?name|metric|measurement|quantity|field|axis|location)(?: ?(?:id|name|code|no|nr|number|type))?"
)


@dataclass
class Column:
    name: str
    unit: str = ""
    kind: Literal["number", "stamp", "text"] = "text"
    role: Role = "other"
    named: bool = True
    sample: Any = None  # its first values: floats for numbers, else cells
    fs: float | None = None  # where the header states a rate for each column

    def __post_init__(self) -> None:
        if re.fullmatch(r"column\d+", self.name):  # the stand-in for a missing name, in an earlier output
            self.named = False

    @property
    def words(self) -> str:
        """Its name in lower case, without the unit."""
        return clock.words(re.split(r"[(\[]", self.name)[0]) if self.named else ""

    @property
    def names_a_sensor(self) -> bool:
        return bool(_SENSOR_NAME.fullmatch(self.words))

    @property
    def known_sample(self) -> Host:
        return np.asarray(self.sample[np.isfinite(self.sample)])

    @property
    def is_whole(self) -> bool:
        return bool((self.known_sample == np.rint(self.known_sample)).all())


def _share(flags: Host) -> float:
    return float(flags.mean()) if len(flags) else 0.0


def _is_counter(column: Column, first: bool, has_time: bool) -> bool:
    """Counters wrap round, skip dropped rows, and repeat in tables of sub-frames: all within these shares."""
    steps = np.diff(column.known_sample)
    if len(steps) < 2 or not column.is_whole:
        return False
    in_ones = max(_share(steps == 1), _share(steps == -1)) > 0.9
    if column.named and _COUNTER_NAME.fullmatch(column.words):
        may_repeat = len(column.words) > 2  # N and I are also quantities
        return in_ones or (_share(steps >= 0 if may_repeat else steps > 0) > 0.9 and bool(steps.any()))
    usual = np.median(steps)
    in_even_steps = in_ones or (len(steps) > 20 and usual > 0 and _share(steps == usual) > 0.9)
    if _COUNTER_WORD.search(column.words):
        return bool(in_even_steps)
    if first and (has_time or column.words in ("", "x")):
        return bool(in_even_steps)
    return in_ones and len(steps) > 50 and (first or not column.named)


def _is_date_part(column: Column, previous: Column | None) -> bool:
    values = column.known_sample
    if not len(values) or not column.is_whole:
        return False
    if _CALENDAR_NAME.fullmatch(column.words):
        return True
    if values.min() > 19_000_000 and values.max() < 21_000_000:  # 20240131
        return bool((values // 100 % 100 <= 12).all() and (values % 100 <= 31).all() and (np.diff(values) >= 0).all())
    if previous is None or previous.kind != "number" or not _is_date_part(previous, None):
        return False
    hours_and_minutes = values.min() >= 0 and values.max() <= 2400 and (values % 100 < 60).all()
    return bool(hours_and_minutes and _share(np.diff(values) > 0) > 0.9)


def _is_clock(column: Column) -> bool:
    values = column.known_sample
    steps = np.diff(values)
    if not steps.any() or max(_share(steps >= 0), _share(steps <= 0)) < 0.95:
        return False
    if clock.is_time_name(column.name) or _CLOCK_WORD.search(column.words):
        return True
    return bool(clock.epoch_unit(values[0]) and (steps >= 0).all() and np.ptp(values) < 0.1 * values[0])


def _role_by_itself(columns: list[Column], index: int, has_time: bool) -> Role:
    column = columns[index]
    if _is_counter(column, index == 0, has_time) or _is_clock(column):
        return "counter"
    if _is_date_part(column, columns[index - 1] if index else None):
        return "counter"
    return "signal" if clock.is_signal_name(column.name) else "other"


def assign_roles(columns: list[Column], time_indices: list[int], options: ReadOptions) -> None:
    for index in time_indices:
        columns[index].role = "time"
    numeric = []
    for index, column in enumerate(columns):
        if column.kind == "number" and column.role != "time" and column.name != options.group_by:
            column.role = _role_by_itself(columns, index, bool(time_indices))
            numeric.append(column)
    if not any(column.role == "signal" and len(column.known_sample) for column in numeric):
        for column in numeric:
            column.role = "signal"
    if options.channels:  # numbers count the signals, as `hofz info` lists them; names reach any numeric column
        offered = sorted(numeric, key=lambda column: column.role != "signal")
        chosen = chosen_positions([column.name for column in offered], options.channels)
        for position, column in enumerate(offered):
            if position in chosen:
                column.role = "signal"
            elif column.role == "signal":
                column.role = "left_out"
    if not numeric:
        raise FormatError("it has no column of numbers to filter. Check --delimiter and --decimal.")
