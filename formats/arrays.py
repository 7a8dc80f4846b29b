"""What formats that hold plain arrays (NPY, HDF5, MAT) have to work out: the time axis, the rate, the signals."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hofz.formats import clock
from hofz.formats.model import BLOCK_SAMPLES, Channel, ReadOptions, Recording, Track, numbered
from hofz.kernels.errors import FormatError
from hofz.kernels.protocol import Host

_RATE = re.compile(r"(?:fs|sr|srate|sfreq|rate|(?:sampl(?:e|ing)|outputdata)(?:rate|freq(?:uency)?))(?:in)?(?:hz)?")
_PERIOD = re.compile(r"dt|deltat|xspacing|xincrement|wfincrement|tinterval|timestep|sampl(?:e|ing)(?:interval|period)")
_UNIT = re.compile(r"y?units?|unitstring|verticalunits?")
_START = re.compile(r"(?:utc)?start(?:time)?")


def time_axis(shape: tuple[int, ...], options: ReadOptions, recording: Recording, hint: int | None = None) -> int:
    """The axis that was given, or that a time vector of length `hint` fits, or else the longer one."""
    if len(shape) == 1:
        return 0
    if len(shape) != 2:
        raise FormatError(f"an array of shape {shape} is no recording: one or two axes are read.")
    if options.time_axis is not None:
        return options.time_axis % 2
    if shape[0] != shape[1] and hint in shape:
        return shape.index(hint)
    axis = int(shape[1] >= shape[0] > 0 or not shape[1])
    if min(shape) > 1 and max(shape) < 10 * min(shape):
        recording.warnings.append(f"axis {axis} of shape {shape} is taken as time. If that is wrong, give --time-axis.")
    return axis


def scalar(value: Any) -> Any:
    """A number or text, however it is wrapped; None for anything else."""
    array = np.asarray(value)
    item = array.item() if array.size == 1 and array.dtype.kind in "iufSUO" else None
    return item.decode(errors="replace") if isinstance(item, bytes) else item


def _plain(name: str) -> str:
    return clock.words(name.rpartition("/")[2]).replace(" ", "")


def rate_power(name: str) -> int:
    """1 if the name is that of a sample rate, -1 for a sample period, else 0."""
    return 1 if _RATE.fullmatch(_plain(name)) else -1 if _PERIOD.fullmatch(_plain(name)) else 0


@dataclass(frozen=True)
class Variable:
    """An array in a container, with the scalars near it, nearest first."""

    name: str
    data: Any  # has shape and dtype, and can be sliced
    facts: Callable[[], Mapping[str, Any]]

    @property
    def folder(self) -> str:
        return self.name.rpartition("/")[0]

    @property
    def is_time(self) -> bool:
        vector = self.data.size == max(self.data.shape) and self.data.dtype.kind in "iuf"
        leaf = clock.words(self.name.rpartition("/")[2])
        return bool(vector and (clock.is_time_name(leaf) or leaf.endswith(" time")))

    def fact(self, pattern: re.Pattern[str]) -> Any:
        return next((value for name, value in self.facts().items() if pattern.fullmatch(_plain(name))), None)

    @property
    def rate(self) -> float | None:
        for name, value in self.facts().items():
            try:
                if (power := rate_power(name)) and 0 < float(value) < math.inf:
                    return float(float(value) ** power)
            except (TypeError, ValueError):
                continue
        return None


@dataclass(frozen=True)
class Place:
    """Where a track came from."""

    variable: Variable
    axis: int
    times: Variable | None
    timeline: clock.Timeline | None


def read_variables(recording: Recording, options: ReadOptions, variables: list[Variable]) -> None:
    """The dataset that was asked for; or those that state a rate, and the largest."""
    if options.dataset:
        chosen = [each for each in variables if each.name == options.dataset.strip("/")]
        if not chosen:
            names = ", ".join(each.name for each in variables[:20]) or "none"
            raise FormatError(f"there is no numeric dataset {options.dataset!r}. It has: {names}.")
    else:
        arrays = [each for each in variables if len(each.data.shape) <= 2 and each.data.size > 1]
        arrays = [each for each in arrays if clock.is_signal_name(each.name.rpartition("/")[2])]
        arrays = [each for each in arrays if not each.is_time] or arrays
        largest = max((each.data.size for each in arrays), default=0)
        own_rate = [each for each in arrays if any(rate_power(name) for name in getattr(each.data, "attrs", ()))]
        chosen = [each for each in arrays if each.data.size == largest or any(each is other for other in own_rate)]
        chosen = arrays if options.channels else chosen
    recording.tracks = [_track(recording, options, each, variables) for each in chosen]
    carried = [each.name for each in variables if each.name not in {other.name for other in chosen}]
    recording.details |= {"datasets": [each.name for each in chosen], "carried": carried[:100]}


def _track(recording: Recording, options: ReadOptions, variable: Variable, variables: list[Variable]) -> Track:
    data, shape = variable.data, variable.data.shape
    clocks = [
        v
        for v in variables
        if v is not variable and v.folder in (variable.folder, "") and v.data.size in shape and v.is_time
    ]
    times = max(clocks, key=lambda each: each.folder == variable.folder, default=None)
    stated = variable.facts().get("time_axis")
    hint = shape[stated] if stated in (0, 1) and len(shape) == 2 else times.data.size if times else None
    axis = time_axis(shape, options, recording, hint)
    times = times if times and times.data.size == shape[axis] > 1 else None
    count, unit = shape[1 - axis] if len(shape) == 2 else 1, variable.fact(_UNIT)
    unit = unit if isinstance(unit, str) else ""
    channels = numbered(count, f"{variable.name}/", unit) if count != 1 else (Channel(variable.name, unit),)
    names, units = (getattr(data, "attrs", {}).get(key, ()) for key in ("channel_names", "channel_units"))
    if np.shape(names) == (count,):
        units = units if np.shape(units) == (count,) else [unit] * count
        channels = tuple(Channel(str(scalar(a)), str(scalar(b))) for a, b in zip(names, units, strict=True))

    def read(samples: int) -> Iterator[Host]:
        if chunks := getattr(data, "chunks", None):  # whole chunks, or each would be unpacked many times
            samples = max(samples // chunks[axis], 1) * min(chunks[axis], 16 * samples)
        for first in range(0, shape[axis], samples):
            part = slice(first, first + samples)
            yield data[part][None] if len(shape) == 1 else data[:, part] if axis else data[part].T

    track = Track(channels, variable.rate, shape[axis], data.dtype, read, clock.parse_iso(variable.fact(_START)))
    timeline = None
    if times and options.time_column != "none":
        timeline, start = _timeline(recording, options, times, stated_rate=track.fs)
        timed = timeline.applied(track, recording, options)
        track = replace(timed, fs=track.fs or timed.fs, start_ns=track.start_ns or start)
    return replace(track, key=Place(variable, axis, times, timeline))


def _timeline(
    recording: Recording, options: ReadOptions, times: Variable, stated_rate: float | None
) -> tuple[clock.Timeline, int | None]:
    data, axis = times.data, int(np.argmax(times.data.shape))
    origin = data[(0,) * len(data.shape)]
    label = f"{times.name.rpartition('/')[2]} {scalar(getattr(data, 'attrs', {}).get('units', ''))}"
    unit = options.time_unit or clock.time_unit_in(label) or clock.epoch_unit(float(origin))
    if unit is None and data.dtype.kind != "f" and not stated_rate and not options.fs:
        recording.warnings.append(f"{times.name} is taken to be in seconds. If not, give --time-unit.")
    scale = clock.UNIT_SECONDS[unit or "s"]

    def seconds() -> Iterator[Host]:
        for first in range(0, data.size, BLOCK_SAMPLES):
            part = data[(slice(None),) * axis + (slice(first, first + BLOCK_SAMPLES),)].ravel()
            yield (part.astype(np.int64 if part.dtype.kind in "iu" else float) - origin.item()) * scale

    start = round(float(origin) * scale * 1e9) if clock.epoch_unit(float(origin) * scale) == "s" else None
    return clock.analyse(seconds, data.size), start


def stored(track: Track, resampled: bool) -> Track:
    """An output track as its container holds it: without the missing time, unless the grid is new."""
    timeline = track.key.timeline
    return timeline.gather(track) if timeline and not resampled else track


def new_times(place: Place, track: Track, ratio: tuple[int, int]) -> Iterator[Host]:
    """The time vector of a resampled track, in the units of the old one."""
    assert place.times and place.timeline
    data = place.times.data
    first, last = (data[(index,) * len(data.shape)].item() for index in (0, -1))
    step = (last - first) / (place.timeline.length - 1) * ratio[1] / ratio[0]
    for start in range(0, track.length, BLOCK_SAMPLES):
        offsets = np.arange(start, min(start + BLOCK_SAMPLES, track.length)) * step
        yield first + (np.rint(offsets).astype(np.int64) if isinstance(first, int) and step >= 1000 else offsets)
