"""A whole recording in memory: `hofz.read`."""

from __future__ import annotations

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from hofz.errors import SpecError
from hofz.formats.facts import Fact
from hofz.formats.model import ReadOptions
from hofz.formats.registry import describe, open_recording
from hofz.kernels.protocol import Host


@dataclass(frozen=True)
class LoadedChannel:
    name: str
    unit: str
    fs: float | None
    data: Host
    start: np.datetime64 | None
    signal: bool  # False for what filtering carries along, such as a trigger channel


@dataclass(frozen=True)
class Loaded:
    format: str
    channels: list[LoadedChannel]
    details: dict[str, Any]
    warnings: list[str]
    facts: list[Fact] = field(default_factory=list)  # where the rate, the start and so on came from


def read(
    path: str | os.PathLike[str],
    fs: float | None = None,
    dataset: str | None = None,
    time_axis: int | None = None,
    **options: Any,
) -> Loaded:
    """Reads every channel of a file, oldest sample first, with NaN in the gaps.

    The options are those of `hofz info`, such as `channels`, `decimal` and `date_order`.
    """
    try:
        checked = ReadOptions.model_validate({"fs": fs, "dataset": dataset, "time_axis": time_axis, **options})
    except ValidationError as error:
        raise SpecError(" ".join(f"{each['loc'][0]}: {each['msg']}." for each in error.errors())) from None
    with open_recording(Path(path), checked) as recording:
        channels = [
            LoadedChannel(
                channel.name,
                channel.unit,
                track.fs,
                data,
                None if track.start_ns is None else np.datetime64(track.start_ns, "ns"),
                channel.signal,
            )
            for track in recording.tracks
            if track.has_signal or (track.is_listed and not checked.channels)
            for channel, data in zip(track.channels, track.whole(), strict=True)
            if channel.signal or not checked.channels
        ]
        return Loaded(recording.format, channels, recording.details, describe(recording)["warnings"], recording.facts)
