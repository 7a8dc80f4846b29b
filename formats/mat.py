"""MATLAB files. SciPy reads and writes versions 4 to 7 whole; version 7.3 is HDF5, and streams."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import io

from hofz.formats.arrays import Variable, new_times, rate_power, read_variables, scalar, stored
from hofz.formats.blocks import Encoder
from hofz.formats.model import Output, ReadOptions, Recording, Track
from hofz.kernels.errors import FormatError
from hofz.kernels.protocol import Host

_MAX_BYTES = 2**31


def _fields(holder: Any, prefix: str = "") -> Iterator[tuple[str, Any, str]]:
    """Each variable's path, what holds it, and its name there. Single structs are entered."""
    for name in holder if isinstance(holder, dict) else holder.dtype.names:
        value = holder[name]
        if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
            yield from _fields(value.reshape(-1)[0], f"{prefix}{name}/")
        elif isinstance(value, np.ndarray):
            yield prefix + name, holder, name


def read(recording: Recording, options: ReadOptions) -> None:
    with recording.path.open("rb") as file:
        version = io.matlab.matfile_version(file)[0]
    if version == 2:
        from hofz.formats import hdf5

        axis = None if options.time_axis is None else 1 - options.time_axis % 2  # HDF5 holds the arrays transposed
        hdf5.read(recording, options.model_copy(update={"time_axis": axis}))
        return
    contents = {name: value for name, value in io.loadmat(recording.path).items() if not name.startswith("__")}
    arrays = {path: holder[name] for path, holder, name in _fields(contents)}
    facts = {path: scalar(value) for path, value in arrays.items() if value.size == 1}

    def variable(path: str) -> Variable:
        nearest = sorted(facts, key=lambda other: other.rpartition("/")[0] != path.rpartition("/")[0])
        return Variable(path, arrays[path], lambda: {name: facts[name] for name in nearest})

    options = options.model_copy(update={"dataset": options.dataset and options.dataset.replace(".", "/")})
    read_variables(recording, options, [variable(path) for path, value in arrays.items() if value.dtype.kind in "iufc"])
    recording.native = contents


def _loaded(output: Output, track: Track) -> Host:
    encode = Encoder(output, track)
    if len(track.channels) * track.length * encode.dtype.itemsize >= _MAX_BYTES:
        raise FormatError("a MAT variable holds less than 2 GiB. Write hdf5, which MATLAB reads with h5read.")
    return np.concatenate([np.empty((len(track.channels), 0), encode.dtype), *encode.blocks(track)], axis=1)


def write(output: Output) -> None:
    contents = output.native
    if isinstance(contents, tuple):
        from hofz.formats import hdf5

        hdf5.rewrite(output)
        return
    if contents is None:
        contents = {}
        for index, track in enumerate(output.tracks):
            group = {
                "data": _loaded(output, track).T,
                "fs": track.fs,
                "channel_names": np.array([channel.name for channel in track.channels], object),
                "channel_units": np.array([channel.unit for channel in track.channels], object),
            }
            group = {name: value for name, value in group.items() if value is not None}
            contents |= group if len(output.tracks) == 1 else {f"group{index}": group}
    else:
        _replace(output, contents)
    io.savemat(
        output.path, {re.sub(r"^_", "x_", k): v for k, v in contents.items()}, appendmat=False, long_field_names=True
    )


def _replace(output: Output, contents: dict[str, Any]) -> None:
    changes = {}
    for track in output.tracks:
        place = track.key
        if track.has_signal or output.resampled:
            data = _loaded(output, stored(track, output.resampled))
            changes[place.variable.name] = data if place.axis else data.T
        if output.resampled and place.timeline:
            times = np.concatenate(list(new_times(place, track, output.ratio)))
            changes[place.times.name] = times[None] if len(place.times.data) == 1 else times[:, None]
    for path, holder, name in list(_fields(contents)):
        if path in changes:
            holder[name] = changes[path]
        elif output.resampled and rate_power(path) and holder[name].size == 1 and holder[name].dtype.kind in "iuf":
            holder[name] = holder[name] * (output.ratio[0] / output.ratio[1]) ** rate_power(path)
