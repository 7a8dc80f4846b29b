"""Parts that hold an output's final bytes, so that joining them is a plain copy at most.

That is possible where the file is a header, the frames of one filtered track, and a trailer: WAV, raw and NPY.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path, PosixPath

import numpy as np

from hofz.engine.parts.in_place import Layout
from hofz.engine.parts.joining import PartBytes
from hofz.engine.streams.context import StreamContext
from hofz.engine.streams.ranges import Group, exhaust
from hofz.formats.helpers.arrays.frames import FrameWriter
from hofz.formats.helpers.blocks import Encoder
from hofz.formats.model import Track
from hofz.kernels.protocol import Host
from hofz.records import frozen

WriteFrames = Callable[[Track, Encoder, bytes, bytes], None]


@frozen
class Losses:
    """What encoding has cost."""

    clipped: int = 0
    gaps: int = 0
    integer_peak: float = 0.0


class EncodedGroup(Group):
    """A filtered group whose columns are the bytes of its frames."""

    rows = 1
    dtype = np.dtype(np.uint8)

    def __init__(self, filtered: Group, encode: Encoder, header: bytes, trailer: bytes) -> None:
        super().__init__(filtered.tracks, filtered.margins)
        self._filtered = filtered
        self._encode = encode
        self.layout = Layout(header, self.columns(0, self.cut_at(self.length)), trailer)

    @property
    def losses(self) -> Losses:
        """Of all that it has computed."""
        return Losses(int(self._encode.output.clipped), int(self._encode.gaps), self._encode.output.integer_peak)

    def cut_at(self, sample: int) -> int:
        return self._filtered.cut_at(sample)

    def columns(self, first: int, stop: int) -> int:
        return (stop - first) * self.channels * self._encode.dtype.itemsize

    def computed(self, first: int, stop: int, context: StreamContext) -> Iterator[Host]:
        for block in self._filtered.encoded(first, stop, self._encode, context):
            yield np.ascontiguousarray(block.T).reshape(1, -1).view(np.uint8)

    def try_out(self, inputs: range, context: StreamContext) -> None:
        self._filtered.try_out(inputs, context)


def with_frame_writer(path: Path, write: WriteFrames) -> Path:
    """The same location. A format that writes plain frames leaves that to `write`."""

    class FramesPath(PosixPath, FrameWriter):
        def write_frames(self, track: Track, encode: Encoder, header: bytes, trailer: bytes) -> None:
            write(track, encode, header, trailer)

    return FramesPath(path)


def can_encode(groups: list[Group], track: Track, encode: Encoder) -> bool:
    """Whether the frames of the output's track are those of one group, and nothing else."""
    is_whole_track = len(groups) == 1 and len(groups[0].tracks) == 1 and groups[0].channels == len(track.channels)
    return is_whole_track and (encode.encoding.interleaved or len(track.channels) == 1)


def copying(target: Path, frames: PartBytes, losses: list[Losses]) -> WriteFrames:
    """Writes these bytes as the frames, and reports the parts' losses as the encoder's own."""

    def write(track: Track, encode: Encoder, header: bytes, trailer: bytes) -> None:
        frames.write(target, header, trailer)
        encode.gaps = sum(each.gaps for each in losses)
        encode.output.clipped = sum(each.clipped for each in losses)
        encode.output.integer_peak = max(each.integer_peak for each in losses)
        exhaust(encode.blocks(replace(track, read=lambda _: iter(()))))  # at whose end it warns of the gaps

    return write
