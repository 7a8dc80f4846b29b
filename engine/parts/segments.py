"""What each part holds, and how that lies in its file.

The groups are laid end to end, and cut into shares of their input samples. A part has a segment for each
group that its share touches. A segment is (rows, columns) blocks in C order, all of one width but for the last.
"""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Iterable, Iterator
from typing import BinaryIO

import numpy as np

from hofz.engine.files import s3, storage
from hofz.engine.parts.plan import PartsLost, Plan
from hofz.engine.streams.ranges import Group
from hofz.formats.helpers.blocks import Cursor
from hofz.formats.samples import spans
from hofz.kernels.protocol import Host
from hofz.records import frozen

LAYOUT_VERSION = 2
_BLOCK_BYTES = 4 << 20


@frozen
class Segment:
    group: Group
    part: int
    first: int  # in the group's units
    stop: int
    offset: int  # in the part's file

    @property
    def size(self) -> int:
        """In bytes."""
        return self.group.rows * self.group.columns(self.first, self.stop) * self.group.dtype.itemsize

    def _widths(self, first: int = 0) -> Iterator[int]:
        widest = max(_BLOCK_BYTES // (self.group.rows * self.group.dtype.itemsize), 1)
        return (stop - start for start, stop in spans(first, self.group.columns(self.first, self.stop), widest))

    def write(self, blocks: Iterator[Host], file: BinaryIO) -> None:
        cursor = Cursor(blocks)
        for width in self._widths():
            block = np.ascontiguousarray(cursor.take(width), self.group.dtype)
            assert block.shape == (self.group.rows, width)
            file.write(block.reshape(-1).view(np.uint8).data)
        surplus = sum(block.size for block in cursor.pieces(1))  # which also runs the stream to its end
        assert not surplus

    def read(self, uri: str, first: int = 0) -> Iterator[Host]:
        """`first` is the column to start at, where there is only one row."""
        offset = self.offset + first * self.group.dtype.itemsize
        for width in self._widths(first):
            block = np.empty((self.group.rows, width), self.group.dtype)
            if _read_into(block.reshape(-1).view(np.uint8), uri, offset) != block.nbytes:
                raise PartsLost([self.part])
            offset += block.nbytes
            yield block


def _read_into(buffer: Host, uri: str, offset: int) -> int:
    if storage.is_s3(uri):
        content = s3.read(uri, offset, offset + len(buffer)) or b""
        buffer[: len(content)] = np.frombuffer(content, np.uint8)
        return len(content)
    with storage.explained(uri, "read"):
        try:
            with open(uri, "rb") as file:
                file.seek(offset)
                return file.readinto(buffer.data)
        except FileNotFoundError:
            return 0


def segments_of(groups: list[Group], plan: Plan) -> list[Segment]:
    """In the order of the groups, and within each in the order of time."""
    total = max(sum(group.samples for group in groups), 1)
    found = []
    file_sizes = [0] * plan.parts
    starts = [plan.share_before(part, total) for part in range(plan.parts + 1)]
    before = 0  # samples, in the groups so far

    def cut(group: Group, part: int) -> int:
        sample = (starts[part] - before) // group.channels
        return group.cut_at(min(max(sample, 0), group.length))

    for group in groups:
        first_part = bisect_right(starts, before) - 1
        stop_part = min(bisect_right(starts, before + group.samples), plan.parts)
        for part in range(first_part, stop_part):
            segment = Segment(group, part, cut(group, part), cut(group, part + 1), file_sizes[part])
            if segment.first < segment.stop:
                found.append(segment)
                file_sizes[part] += segment.size
        before += group.samples
    return found


def total_size(segments: Iterable[Segment]) -> int:
    return sum(segment.size for segment in segments)
