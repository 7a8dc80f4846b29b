"""HDF5, through h5py. The output is a copy of the whole tree, with the signal datasets replaced."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache, partial
from typing import Any

import h5py
import numpy as np

from hofz.formats.arrays import Place, Variable, new_times, rate_power, read_variables, scalar, stored
from hofz.formats.blocks import Encoder
from hofz.formats.clock import iso
from hofz.formats.model import Output, ReadOptions, Recording, Track
from hofz.kernels.errors import FormatError

_COUNTS = ("Npoints", "n_samples", "num_samples", "nsamples")
_DIMENSION_LINKS = ("DIMENSION_LIST", "REFERENCE_LIST")


def _walk(group: Any, seen: set[Any]) -> Iterator[tuple[str, Any]]:
    """Every member once. Anything that could reach another file is refused before it is followed."""
    for name in group:
        link, path = group.get(name, getlink=True), f"{group.name}/{name}".lstrip("/")
        if not isinstance(link, h5py.HardLink | h5py.SoftLink):
            raise FormatError(f"{path} is an external link, which is never followed. Copy its data into the file.")
        item = link if isinstance(link, h5py.SoftLink) else group[name]
        if isinstance(item, h5py.Dataset) and (item.is_virtual or item.external):
            raise FormatError(f"{path} keeps its data in an external file, which is never opened. Copy the data in.")
        yield path, item
        if isinstance(item, h5py.Group) and item.id not in seen:
            seen.add(item.id)
            yield from _walk(item, seen)


def _attributes(item: Any) -> dict[str, Any]:
    found = {}
    for name in item.attrs:
        try:
            found[name] = scalar(item.attrs[name])
        except (OSError, TypeError, ValueError):  # types that h5py cannot read say nothing about the rate
            continue
    return found


def read(recording: Recording, options: ReadOptions) -> None:
    file = recording.resources.enter_context(h5py.File(recording.path, "r", locking=False))
    members = dict(_walk(file, {file.id}))
    datasets = {
        path: item for path, item in members.items() if isinstance(item, h5py.Dataset) and item.shape is not None
    }

    @cache
    def in_folder(folder: str) -> dict[str, Any]:
        singles = {p: scalar(d[()]) for p, d in datasets.items() if d.size == 1 and p.rpartition("/")[0] == folder}
        own = _attributes(file["/" + folder]) | singles
        return own | {k: v for k, v in in_folder(folder.rpartition("/")[0]).items() if k not in own} if folder else own

    @cache
    def facts(path: str) -> dict[str, Any]:
        own = _attributes(datasets[path])
        return own | {name: value for name, value in in_folder(path.rpartition("/")[0]).items() if name not in own}

    numeric = {p: d for p, d in datasets.items() if d.shape and d.dtype.kind in "iufc" and not p.startswith("#")}
    numeric = {p: d for p, d in numeric.items() if scalar(d.attrs.get("MATLAB_class", "")) not in ("char", "logical")}
    read_variables(recording, options, [Variable(path, data, partial(facts, path)) for path, data in numeric.items()])
    recording.native = file, members


def write(output: Output) -> None:
    if output.native:
        rewrite(output)
        return
    with h5py.File(output.path, "w", locking=False) as file:
        for index, track in enumerate(output.tracks):
            shape = (len(track.channels), track.length)[len(track.channels) == 1 :]
            dataset = _fill(output, file, f"data{index or ''}", shape, len(shape) - 1, track)
            attributes = {
                "fs": track.fs,
                "start_time": track.start_ns and iso(track.start_ns),
                "time_axis": len(shape) - 1,
            }
            dataset.attrs.update({name: value for name, value in attributes.items() if value is not None})
            if len(track.channels) <= 2048:  # attributes are limited to 64 KiB
                dataset.attrs["channel_names"] = [channel.name for channel in track.channels]
                dataset.attrs["channel_units"] = [channel.unit for channel in track.channels]


def _fill(output: Output, file: Any, path: str, shape: tuple[int, ...], axis: int, track: Track, **layout: Any) -> Any:
    encode, done = Encoder(output, track), 0
    dataset = file.create_dataset(path, shape, encode.dtype, **layout)
    for block in encode.blocks(track):
        part = slice(done, done := done + block.shape[1])
        dataset[(slice(None), part) if axis else part] = block[0] if len(shape) == 1 else block if axis else block.T
    return dataset


def rewrite(output: Output) -> None:
    source, members = output.native
    replaced = {track.key.variable.name: track for track in output.tracks if track.has_signal or output.resampled}
    clocks = {t.key.times.name: t for t in replaced.values() if t.key.timeline} if output.resampled else {}
    with h5py.File(output.path, "w", locking=False, userblock_size=source.userblock_size) as file:
        copies = {source.id: "/"}
        for path, item in members.items():
            if isinstance(item, h5py.SoftLink):
                file[path] = h5py.SoftLink(item.path)
            elif item.id in copies:
                file[path] = file[copies[item.id]]
            elif path in replaced:
                _replace(output, file, item, replaced[path])
            elif path in clocks:
                _retime(output, file, clocks[path])
            elif isinstance(item, h5py.Group):
                file.create_group(path)
            else:
                source.copy(item, file, path, without_attrs=True)
            if not isinstance(item, h5py.SoftLink):
                copies.setdefault(item.id, path)
        for path in copies.values():
            _carry_over(output, source, file, path, replaced)
    if source.userblock_size:
        with output.source.path.open("rb") as original, output.path.open("rb+") as copy:
            copy.write(original.read(source.userblock_size))


def _replace(output: Output, file: Any, item: Any, track: Track) -> None:
    place: Place = track.key
    track, shape, layout = stored(track, output.resampled), list(item.shape), {}
    shape[place.axis] = track.length
    if item.chunks and track.length:
        layout = {"chunks": tuple(map(min, item.chunks, shape)), "shuffle": item.shuffle}
        if item.compression in ("gzip", "lzf"):
            layout |= {"compression": item.compression, "compression_opts": item.compression_opts}
    _fill(output, file, place.variable.name, tuple(shape), place.axis, track, **layout)


def _retime(output: Output, file: Any, track: Track) -> None:
    old, dataset, done = track.key.times, None, 0
    shape = tuple(track.length if size > 1 else 1 for size in old.data.shape)
    for times in new_times(track.key, track, output.ratio):
        dataset = file.create_dataset(old.name, shape, times.dtype) if dataset is None else dataset
        part = slice(done, done := done + len(times))
        dataset[tuple(part if size > 1 else 0 for size in old.data.shape)] = times


def _carry_over(output: Output, source: Any, file: Any, path: str, replaced: dict[str, Track]) -> None:
    """Copies an item's attributes, and mends what points into the old file or states the old rate."""
    old, new, factor = source[path], file[path], output.ratio[0] / output.ratio[1]
    # A rate stated on another dataset belongs to that one, which has not changed.
    describes_signal = output.resampled and (path in replaced or not isinstance(old, h5py.Dataset))

    def relinked(references: Any) -> Any:
        return np.vectorize(lambda ref: file[source[ref].name].ref if ref else ref, [h5py.ref_dtype])(references)

    for name in old.attrs:
        kind = old.attrs.get_id(name).dtype
        if name in _DIMENSION_LINKS:
            continue
        value = relinked(old.attrs[name]) if h5py.check_ref_dtype(kind) is h5py.Reference else old.attrs[name]
        if describes_signal and rate_power(name) and isinstance(scalar(value), int | float | str):
            value, kind = np.full(np.shape(value), float(scalar(value)) * factor ** rate_power(name)), None
        elif path in replaced and name in _COUNTS and output.resampled:
            value = replaced[path].length
        elif path in replaced and name == "MATLAB_class":
            value, kind = (
                np.bytes_({"float64": "double", "float32": "single"}.get(new.dtype.name, new.dtype.name)),
                None,
            )
        new.attrs.create(name, value, dtype=kind)
    if not isinstance(old, h5py.Dataset):
        return
    if h5py.check_ref_dtype(old.dtype) is h5py.Reference and old.size:
        new[...] = relinked(old[...])
    for axis, scales in enumerate(old.dims if "DIMENSION_LIST" in old.attrs else ()):
        for scale in scales.values():
            new.dims[axis].attach_scale(file[scale.name])
    if output.resampled and old.size == 1 and old.dtype.kind in "iuf" and rate_power(path):
        attributes = dict(new.attrs)
        del file[path]
        file.create_dataset(path, data=old[()] * factor ** rate_power(path)).attrs.update(attributes)
