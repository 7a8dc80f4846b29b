"""Parts that write straight into the output, which then needs no joining.

A stalled attempt must never write into a published file. So an attempt writes a range only while it holds that range's
lock, and marks it as finished before it lets go. Any other attempt at that part makes a file of its own. Once every
part is finished in place, nobody can write.
"""

from __future__ import annotations

import fcntl
import io
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import BinaryIO, cast

from hofz.engine.files import storage
from hofz.formats.helpers.uncached import UncachedWriter
from hofz.records import frozen

OUTPUT = "output"  # its name in the folder of the parts
_MARKS = "marks"  # a file with a byte for each part, which is also its lock
_UNFINISHED = b"\0"
_FINISHED = b"\1"
# All who write to these share one cache and one table of locks. On others, one writer may undo another's bytes.
_LOCAL_FILE_SYSTEMS = frozenset({"btrfs", "ext3", "ext4", "f2fs", "overlay", "tmpfs", "xfs", "zfs"})


@frozen
class Layout:
    """Of a file of plain frames."""

    header: bytes
    frame_bytes: int  # of all its frames
    trailer: bytes

    @property
    def size(self) -> int:
        return len(self.header) + self.frame_bytes + len(self.trailer)


def is_local(folder: str) -> bool:
    """Whether it is known to lie on a disk of this machine. It need not exist."""
    if storage.is_s3(folder):
        return False
    try:
        mounts = os.fsdecode(Path("/proc/self/mountinfo").read_bytes())
    except OSError:
        return False
    return file_system_of(os.path.realpath(folder), mounts) in _LOCAL_FILE_SYSTEMS


def file_system_of(path: str, mounts: str) -> str | None:
    """`mounts` is as in proc_pid_mountinfo(5). None if the mounts around the path leave a doubt."""
    around = []
    for line in mounts.split("\n"):
        fields = line.split(" ")
        if "-" in fields[6:] and storage.inside(path, point := _unescaped(fields[4])):
            around.append((point, fields[fields.index("-", 6) + 1]))
    if not around:
        return None
    # A later mount nearer the root may hide the innermost one.
    innermost = max(range(len(around)), key=lambda index: (len(around[index][0]), index))
    kinds = {kind for _, kind in around[innermost:]}
    return kinds.pop() if len(kinds) == 1 else None


def _unescaped(mount_point: str) -> str:
    for character in " \t\n\\":
        mount_point = mount_point.replace(f"\\{ord(character):03o}", character)
    return mount_point


def create_output(folder: str, layout: Layout, parts: int) -> None:
    """With a hole for the frames. Only planning makes it, so one that is lost cannot come back with zeros."""
    with storage.explained(folder, "written"):
        with open(f"{folder}/{OUTPUT}", "wb") as file:
            file.write(layout.header)
            file.truncate(layout.size)
            file.seek(layout.size - len(layout.trailer))
            file.write(layout.trailer)
        Path(folder, _MARKS).write_bytes(_UNFINISHED * parts)
        for path in (f"{folder}/{OUTPUT}", f"{folder}/{_MARKS}", folder):
            storage.sync(path)


@contextmanager
def range_of_output(folder: str, layout: Layout, part: int, start: int) -> Iterator[BinaryIO | None]:
    """Writes from byte `start` on, and is durable once the block ends. None if the part needs a file of its own."""
    path = f"{folder}/{OUTPUT}"
    with storage.explained(path, "written"), ExitStack() as stack:
        try:
            marks = stack.enter_context(io.FileIO(f"{folder}/{_MARKS}", "r+")).fileno()
            fcntl.lockf(marks, fcntl.LOCK_EX | fcntl.LOCK_NB, 1, part)
            # Open from before the first write, so that its sync reports every one that failed.
            output = stack.enter_context(io.FileIO(path, "r+")).fileno()
            writer = stack.enter_context(UncachedWriter(io.FileIO(path, "r+"), start, cached_bytes=0))
            is_free = os.pread(marks, 1, part) == _UNFINISHED and os.fstat(output).st_size == layout.size
        except OSError:
            is_free = False
        if not is_free:
            yield None
            return
        file = _AllButLastByte(writer)
        with storage.syncing(Path(path)), writer:
            yield cast(BinaryIO, file)
        # A file that someone has cut short stays so. Its last byte would hide the hole from the joining.
        if os.fstat(output).st_size == layout.size:
            os.pwrite(output, file.held, writer.tell())
        os.fsync(output)
        os.pwrite(marks, _FINISHED, part)


class _AllButLastByte:
    def __init__(self, file: UncachedWriter) -> None:
        self._file = file
        self.held = b""

    def write(self, data: memoryview) -> None:
        if len(data):
            self._file.write(self.held)
            self._file.write(data[:-1])
            self.held = bytes(data[-1:])


def is_intact(folder: str) -> bool:
    """Whether the output is still there, and nowhere else: once it is published, anyone may change it."""
    try:
        return os.stat(f"{folder}/{OUTPUT}").st_nlink == 1
    except FileNotFoundError:
        return False


def link_output(folder: str, layout: Layout, target: Path) -> bool:
    """For when every part is finished in place. False if the frames have to be copied after all."""
    path = f"{folder}/{OUTPUT}"
    try:
        with open(path, "rb") as file:
            header = file.read(len(layout.header))
            file.seek(layout.frame_bytes, os.SEEK_CUR)
            trailer = file.read(len(layout.trailer) + 1)
        if (header, trailer) != (layout.header, layout.trailer):
            return False
        os.link(path, target)
    except OSError:  # the file has just been lost, or its file system has no links
        return False
    return True
