"""Writes a large file from start to end, past the system's page cache.

An output is synced before it is published, so the cache would save no wait. It would cost a new page and its
bookkeeping for every 4 KiB, which is most of the CPU time of a copy, and push out files that are still to be read.
"""

from __future__ import annotations

import errno
import io
import mmap
import os
from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import IO, TYPE_CHECKING, cast

import numpy as np

from hofz.formats.helpers.paths import is_on_disk
from hofz.kernels.integers import round_up
from hofz.kernels.protocol import Host

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer

CACHED_BYTES = 32 << 20  # at the start, so that a small file needs no thread and is quickly read again
BUFFER_BYTES = 8 << 20  # a multiple of any disk's sector, as O_DIRECT demands of a write's place and length
_BUFFERS = 6  # so that the disk has work while the writer waits for its next block


def open_uncached(path: Path) -> IO[bytes]:
    """In place of `path.open("wb")`, without `seek`."""
    return cast("IO[bytes]", UncachedWriter(path.open("wb", buffering=0))) if is_on_disk(path) else path.open("wb")


def _write_all(descriptor: int, data: Host, position: int) -> None:
    while len(data):
        written = os.pwrite(descriptor, data.data, position)
        data = data[written:]
        position += written


def _new_buffer() -> Host:
    memory = mmap.mmap(-1, BUFFER_BYTES, mmap.MAP_PRIVATE)
    with suppress(OSError, AttributeError):
        memory.madvise(mmap.MADV_HUGEPAGE)  # the disk then gets a few long pieces, and not thousands of short ones
    return np.frombuffer(memory, np.uint8)


class UncachedWriter(io.RawIOBase):
    """Writes on from `start`. It fills one buffer while a thread has the disk take those before it.

    So a write that fails may be reported by a later one, or on closing.
    """

    def __init__(self, file: io.FileIO, start: int = 0, cached_bytes: int | None = None) -> None:
        self._file = file
        self._position = start
        self._first_uncached = round_up(start + (CACHED_BYTES if cached_bytes is None else cached_bytes), BUFFER_BYTES)
        self._disk: _DiskThread | None = None
        self._buffer: Host | None = None

    def writable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._position

    def write(self, data: ReadableBuffer) -> int:
        given = np.frombuffer(memoryview(data), np.uint8)
        cached = given[: max(self._first_uncached - self._position, 0)]
        _write_all(self._file.fileno(), cached, self._position)
        self._position += len(cached)
        rest = given[len(cached) :]
        while len(rest):
            rest = rest[self._gather(rest) :]
        return len(given)

    def _gather(self, data: Host) -> int:
        """Takes as much as the buffer has room for."""
        self._disk = self._disk or _DiskThread(self._file)
        if self._buffer is None:
            self._buffer = self._disk.free_buffer()
        filled = self._position % BUFFER_BYTES
        count = min(len(data), BUFFER_BYTES - filled)
        self._buffer[filled : filled + count] = data[:count]
        self._position += count
        if filled + count == BUFFER_BYTES:
            self._disk.start_writing(self._buffer, self._position - BUFFER_BYTES)
            self._buffer = None
        return count

    def close(self) -> None:
        """The last bytes go through the cache, as they fill no whole sector."""
        if self.closed:
            return
        super().close()
        with self._file:
            if self._disk:
                self._disk.finish()
            if self._buffer is not None:
                filled = self._position % BUFFER_BYTES
                _write_all(self._file.fileno(), self._buffer[:filled], self._position - filled)


class _DiskThread:
    def __init__(self, file: io.FileIO) -> None:
        self._cached = file.fileno()
        try:
            self._direct = os.open(file.name, os.O_WRONLY | os.O_DIRECT)
        except (OSError, AttributeError):  # not every file system can, nor every system
            self._direct = os.dup(self._cached)
        self._thread = ThreadPoolExecutor(1, "hofz-disk")
        self._writes: deque[Future[Host]] = deque()  # each gives its buffer back

    def free_buffer(self) -> Host:
        """A new one only while the disk lags behind, as the system has to clear it first."""
        if self._writes and (self._writes[0].done() or len(self._writes) == _BUFFERS):
            return self._writes.popleft().result()
        return _new_buffer()

    def start_writing(self, buffer: Host, position: int) -> None:
        try:
            self._writes.append(self._thread.submit(self._write, buffer, position))
        except RuntimeError:  # an exiting interpreter starts no threads
            self._write(buffer, position)

    def _write(self, buffer: Host, position: int) -> Host:
        try:
            _write_all(self._direct, buffer, position)
        except OSError as error:
            # Some file systems refuse only now. And a short write, as on a full disk, leaves the next unaligned.
            if error.errno != errno.EINVAL:
                raise
            _write_all(self._cached, buffer, position)
        return buffer

    def finish(self) -> None:
        try:
            for write in self._writes:
                write.result()
        finally:
            self._thread.shutdown()
            os.close(self._direct)
