"""NI's TDMS, through npTDMS. Samples are read scaled, and written with the scaling taken out."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import nptdms
import numpy as np

from hofz.formats.blocks import Encoder
from hofz.formats.clock import is_signal_name, is_time_name
from hofz.formats.model import BLOCK_SAMPLES, Channel, Output, ReadOptions, Recording, Track
from hofz.kernels.protocol import Host

_SCALING = ("NI_Scal", "NI_Number_Of_Scales")


def _samples(channel: Any, samples: int) -> Iterator[Host]:
    for first in range(0, len(channel), samples):
        yield channel.read_data(first, samples)[None]


def _rate(properties: dict[str, Any]) -> float | None:
    step = properties.get("wf_increment")
    return 1 / step if isinstance(step, int | float) and step > 0 else None


def read(recording: Recording, options: ReadOptions) -> None:
    file = recording.resources.enter_context(nptdms.TdmsFile.open(recording.path))
    if file.file_status.incomplete_final_segment:
        recording.cut_short(options, "its last segment is incomplete")
    for group in file.groups():
        for channel in group.channels():
            if not len(channel) or channel.dtype.kind not in "iufc":
                continue
            properties, start_ns = channel.properties, None
            if isinstance(start := properties.get("wf_start_time"), np.datetime64) and start > np.datetime64("1905"):
                start_ns = int(start.astype("M8[ns]").astype(int)) + round(properties.get("wf_start_offset", 0) * 1e9)
            signal = is_signal_name(channel.name) and not is_time_name(channel.name)
            about = Channel(f"{group.name}/{channel.name}", str(properties.get("unit_string", "")), signal)
            read = partial(_samples, channel)
            recording.tracks.append(
                Track((about,), _rate(properties), len(channel), channel.dtype, read, start_ns, channel)
            )
    recording.native = file


def _unscaled(properties: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in properties.items() if not name.startswith(_SCALING)}


def write(output: Output) -> None:
    source = output.native
    with nptdms.TdmsWriter(str(output.path)) as writer:

        def write_track(track: Track, places: list[tuple[str, str, dict[str, Any]]]) -> None:
            encode = Encoder(output, track)
            blocks = encode.blocks(track) if track.has_signal else track.blocks()
            for block in blocks if track.length else [np.empty((len(places), 0))]:
                writer.write_segment(
                    [
                        nptdms.ChannelObject(*place[:2], np.ascontiguousarray(row), place[2])
                        for place, row in zip(places, block, strict=True)
                    ]
                )
                places = [(group, name, {}) for group, name, _ in places]

        if source is None:
            for track in output.tracks:
                start = None if track.start_ns is None else np.datetime64(track.start_ns // 1000, "us")
                facts = {"wf_increment": track.fs and 1 / track.fs, "wf_start_offset": 0.0, "wf_start_time": start}
                facts = {name: value for name, value in facts.items() if value is not None}
                write_track(track, [("Data", c.name, facts | {"unit_string": c.unit}) for c in track.channels])
            return
        tracks = {track.key.path: track for track in output.tracks}
        groups = [nptdms.GroupObject(group.name, _unscaled(group.properties)) for group in source.groups()]
        writer.write_segment([nptdms.RootObject(_unscaled(source.properties)), *groups])
        for group in source.groups():
            for channel in group.channels():
                properties = _unscaled(channel.properties)
                if channel.path in tracks:
                    track = tracks[channel.path]
                    if track.fs and track.fs != _rate(properties):
                        properties["wf_increment"] = 1 / track.fs
                    write_track(track, [(group.name, channel.name, properties)])
                    continue
                for first in range(0, len(channel) or 1, BLOCK_SAMPLES):
                    values = channel.read_data(first, BLOCK_SAMPLES) if len(channel) else np.empty(0)
                    writer.write_segment([nptdms.ChannelObject(group.name, channel.name, values, properties)])
