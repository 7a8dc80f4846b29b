"""NumPy's .npy files. Pickled objects are never loaded."""

from __future__ import annotations

import math
from typing import IO

import numpy as np
from numpy.lib import format as npy

from hofz.formats.arrays import time_axis
from hofz.formats.blocks import Encoder, single_track
from hofz.formats.model import Output, ReadOptions, Recording, Track, numbered
from hofz.formats.raw import array_reader, write_array
from hofz.kernels.errors import FormatError


def read(recording: Recording, options: ReadOptions) -> None:
    with recording.path.open("rb") as file:
        header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
        (shape, fortran, dtype), offset = header(file), file.tell()
    if dtype.kind not in "biufc":
        kind = "pickled objects, which are never loaded" if dtype.hasobject else f"{dtype}, not plain numbers"
        raise FormatError(f"it holds {kind}. Save an array of numbers.")
    wanted, held = math.prod(shape) * dtype.itemsize, recording.path.stat().st_size - offset
    if held < wanted:
        raise FormatError(f"it is truncated: shape {shape} needs {wanted:,} bytes, but it holds {held:,}.")
    axis = time_axis(shape, options, recording)
    channels = numbered(shape[1 - axis] if len(shape) == 2 else 1)
    reader = array_reader(recording.path, offset, dtype, len(channels), shape[axis], planar=bool(axis) != fortran)
    recording.tracks = [Track(channels, None, shape[axis], dtype, reader)]
    recording.native, recording.details = (len(shape), axis), {"shape": list(shape), "time_axis": axis}


def write_header(file: IO[bytes], shape: tuple[int, ...], dtype: np.dtype) -> None:
    npy.write_array_header_1_0(file, {"descr": dtype.str, "fortran_order": False, "shape": shape})


def write(output: Output) -> None:
    track = single_track(output)
    count, encode = len(track.channels), Encoder(output, track)
    axes, axis = output.native or (min(count, 2), 1)
    shape = (track.length,) if axes == 1 else (count, track.length) if axis else (track.length, count)
    with output.path.open("wb") as file:
        write_header(file, shape, encode.dtype)
        write_array(file, encode.blocks(track), track.length, planar=bool(axis))
