"""Record batches, in memory while they are few and then in a temporary file."""

from __future__ import annotations

import mmap
import os
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator
from typing import IO

import numpy as np
import pyarrow as pa

from hofz.errors import StorageError
from hofz.formats.model import Recording
from hofz.kernels.protocol import Host
from hofz.kernels.spill import spill_file
from hofz.records import frozen

_LEAST_MAPPED_BYTES = 1 << 20  # each mapping holds a file descriptor, so they must be few


@frozen
class _OnDisk:
    offset: int
    size: int


def _copied(descriptor: int, kept: _OnDisk) -> pa.Buffer:
    content = pa.allocate_buffer(kept.size)  # Arrow's pool keeps its pages, which new bytes would not
    if os.preadv(descriptor, [content], kept.offset) < kept.size:  # threads share the file's position
        raise StorageError("a temporary file was cut short.")
    return content


def _mapped(descriptor: int, kept: _OnDisk) -> pa.Buffer:
    """Only the columns that are used then cost anything. It is unmapped with the last of them."""
    skipped = kept.offset % mmap.ALLOCATIONGRANULARITY
    try:
        pages = mmap.mmap(descriptor, skipped + kept.size, access=mmap.ACCESS_READ, offset=kept.offset - skipped)
    except (OSError, ValueError):  # not every file system can
        return _copied(descriptor, kept)
    return pa.py_buffer(pages)[skipped:]


class BatchStore:
    """The memory allowance and the file that all the batches of a table share."""

    def __init__(self, recording: Recording, memory_bytes: int) -> None:
        self._recording = recording
        self._room = memory_bytes
        self._file: IO[bytes] | None = None

    def put(self, batch: pa.RecordBatch) -> pa.RecordBatch | _OnDisk:
        self._recording.checkpoint()
        self._room -= batch.nbytes
        if self._room >= 0:
            return batch
        self._file = self._file or self._recording.resources.enter_context(spill_file())
        start = self._file.seek(0, os.SEEK_END)
        with pa.ipc.new_stream(self._file, batch.schema) as stream:
            stream.write_batch(batch)
        self._file.flush()
        return _OnDisk(start, self._file.tell() - start)

    def get(self, kept: pa.RecordBatch | _OnDisk) -> pa.RecordBatch:
        if not isinstance(kept, _OnDisk):
            return kept
        assert self._file
        fetch = _mapped if kept.size >= _LEAST_MAPPED_BYTES else _copied
        return pa.ipc.open_stream(fetch(self._file.fileno(), kept)).read_next_batch()


class Batches:
    """Rows that can be read again and again, in either order."""

    def __init__(self, store: BatchStore) -> None:
        self.store = store
        self._kept: list[pa.RecordBatch | _OnDisk] = []
        self._edges = [0]  # the first row of each batch, and the end of the last

    @property
    def rows(self) -> int:
        return self._edges[-1]

    def append(self, batch: pa.RecordBatch) -> None:
        self._edges.append(self.rows + batch.num_rows)
        self._kept.append(self.store.put(batch))

    def read(self, backwards: bool = False, start: int = 0, stop: int | None = None) -> Iterator[pa.RecordBatch]:
        """The rows from `start` up to `stop`. Backwards, these count from the last row."""
        stop = self.rows if stop is None else stop
        if start == stop:
            return
        if backwards:
            start, stop = self.rows - stop, self.rows - start
        numbers = range(bisect_right(self._edges, start) - 1, bisect_left(self._edges, stop))
        for number in reversed(numbers) if backwards else numbers:
            first = self._edges[number]
            batch = self.store.get(self._kept[number])[max(start - first, 0) : stop - first]
            yield batch.take(np.arange(batch.num_rows)[::-1]) if backwards else batch


def batch_of(arrays: list[pa.Array]) -> pa.RecordBatch:
    """Columns go by their place, since their names may repeat."""
    return pa.record_batch(arrays, names=[str(index) for index in range(len(arrays))])


def labels_of(cells: pa.Array) -> tuple[list[str], Host]:
    """The distinct cells as text, and each cell's number among them."""
    cells = cells.dictionary_decode() if pa.types.is_dictionary(cells.type) else cells
    coded = cells.dictionary_encode(null_encoding="encode")
    distinct = coded.dictionary
    if getattr(distinct.type, "unit", None) == "ns":  # Python's own times are too coarse, and Arrow would need pandas'
        distinct = distinct.cast(pa.string())
    return ["" if each is None else str(each).strip() for each in distinct.to_pylist()], coded.indices.to_numpy()


def joined(batches: list[pa.RecordBatch]) -> pa.RecordBatch:
    if len(batches) == 1:
        return batches[0]
    columns = zip(*(batch.columns for batch in batches), strict=True)
    return batch_of([pa.concat_arrays(parts) for parts in columns])


class RowCursor:
    """Gives ranges of rows from a stream of batches. A range never starts before the one before it."""

    def __init__(self, batches: Iterable[pa.RecordBatch]) -> None:
        self._batches = iter(batches)
        self._held: list[pa.RecordBatch] = []
        self._first = self._end = 0  # the rows that are held

    def rows(self, first: int, stop: int) -> pa.RecordBatch:
        while True:
            while len(self._held) > 1 and self._first + self._held[0].num_rows <= first:
                self._first += self._held.pop(0).num_rows
            if self._end >= stop:
                break
            batch = next(self._batches)
            self._held.append(batch)
            self._end += batch.num_rows
        self._held = [joined(self._held).slice(first - self._first)]
        self._first = first
        return self._held[0].slice(0, stop - first)
