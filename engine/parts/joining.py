"""Joins parts that hold an output's final bytes. On disk, an attempt goes on from where a dead one had got to."""

from __future__ import annotations

import fcntl
import os
import shutil
import time
import uuid
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from hofz.engine.files import storage
from hofz.engine.files.reserve import Reserve
from hofz.engine.files.writeback import start_writeback
from hofz.engine.monitor import Monitor
from hofz.engine.parts import in_place
from hofz.engine.parts.segments import Segment, total_size
from hofz.formats.helpers.paths import is_on_disk
from hofz.kernels.protocol import Host
from hofz.records import frozen

_CHECKPOINT_SECONDS = 2.0


@frozen
class PartBytes:
    """The frames of one output, in the parts' files."""

    folder: str
    segments: list[Segment]
    uris: list[str]  # of each part's file
    monitor: Monitor
    reserve: Reserve

    def write(self, target: Path, header: bytes, trailer: bytes) -> None:
        size = total_size(self.segments)
        if storage.is_s3(self.folder) or not is_on_disk(target):
            self.reserve.require(size, at=target.parent)
            with target.open("wb") as file:
                file.write(header)
                for block in self._blocks(0):
                    file.write(block.data)
                file.write(trailer)
            return
        all_in_place = {os.path.basename(uri) for uri in self.uris} == {in_place.OUTPUT}
        if all_in_place and in_place.link_output(self.folder, in_place.Layout(header, size, trailer), target):
            return
        joined = _JoinedFile(Path(self.folder), header)
        with joined.file:
            self.reserve.require(size - joined.size, at=self.folder)
            for block in self._blocks(joined.size):
                joined.append(block)
            joined.finish(trailer, target)

    def _blocks(self, skipped: int) -> Iterator[Host]:
        """Without the first bytes."""
        for segment in self.segments:
            if skipped < segment.size:
                blocks = segment.read(self.uris[segment.part], max(skipped, 0))
                yield from self.monitor.timed_items("read", blocks)
            skipped -= segment.size


class _JoinedFile:
    """Grows beside the parts as joined-HEADER-ID-SIZE, where SIZE bytes of frames are synced behind HEADER bytes.

    Its writer holds a lock on it. So that of a stalled attempt, which may yet write, is never taken over.
    """

    def __init__(self, folder: Path, header: bytes) -> None:
        self._folder = folder
        self._prefix = f"joined-{len(header)}-"
        self._id = uuid.uuid4().hex[:12]
        self._checkpoint_due = time.monotonic() + _CHECKPOINT_SECONDS
        self.size = 0
        self.file = self._take_over(len(header)) or self._create()
        self.file.write(header)
        self.file.truncate(len(header) + self.size)
        self.file.seek(0, os.SEEK_END)

    def _name(self, size: int) -> Path:
        return self._folder / f"{self._prefix}{self._id}-{size}"

    def _create(self) -> BinaryIO:
        # Under another name until it is locked.
        self._path = self._folder / f"joining-{self._id}"
        file = self._path.open("xb")
        with suppress(OSError):  # without locks, nobody can take it over
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        return file

    def _take_over(self, header_size: int) -> BinaryIO | None:
        """The file of a dead attempt that got furthest."""
        for path in sorted(self._folder.glob(f"{self._prefix}*"), key=_synced_size, reverse=True):
            size = _synced_size(path)
            try:
                file = path.open("r+b")
            except OSError:
                continue
            with suppress(OSError):
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                status = os.fstat(file.fileno())
                # One with a second name is staged or published.
                if status.st_nlink == 1 and status.st_size >= header_size + size:
                    self._path = path.rename(self._name(size))
                    self.size = size
                    return file
            file.close()
        return None

    def append(self, block: Host) -> None:
        self.file.write(block.data)
        self.size += block.nbytes
        start_writeback(self.file.fileno())
        if time.monotonic() >= self._checkpoint_due:
            self.file.flush()
            os.fsync(self.file.fileno())
            self._path = self._path.rename(self._name(self.size))
            self._checkpoint_due = time.monotonic() + _CHECKPOINT_SECONDS

    def finish(self, trailer: bytes, target: Path) -> None:
        """The file stays beside the parts too, in case the attempt dies before it has published."""
        self.file.write(trailer)
        self.file.flush()
        try:
            os.link(self._path, target)
        except OSError:  # a file system without links, or a target on another one
            shutil.move(self._path, target)


def _synced_size(path: Path) -> int:
    return int(path.name.rpartition("-")[2])
