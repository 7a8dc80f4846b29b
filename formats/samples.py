"""Samples as a file stores them, in any range of a track."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextvars import ContextVar
from dataclasses import replace
from typing import TypeVar

import numpy as np

from hofz.kernels.conversion import PORTABLE, UNSCALED, Converter, Encoded, Encoding, Scaling
from hofz.kernels.protocol import Array, Host
from hofz.records import frozen

Number = TypeVar("Number", float, complex)
_reading_for: ContextVar[Converter] = ContextVar("reading_for", default=PORTABLE)


def block_buffer(shape: tuple[int, ...], dtype: np.dtype) -> Host:
    """Memory for a `RangeReader` to fill. It is that of whoever asked for the block, so a GPU takes it uncopied."""
    return _reading_for.get().empty(shape, dtype)


@frozen
class StoredBlock:
    """Consecutive samples of a track. The file has a row for each, except where time is missing."""

    values: Host  # (channels, rows), as a view of memory that is laid out as the file is
    length: int  # in samples
    positions: Host | None = None  # of the rows among the samples, if some have none
    scaling: Scaling | None = None  # in place of the track's, where that is joined from several files

    @classmethod
    def of(cls, values: Host) -> StoredBlock:
        return cls(values, values.shape[1])

    @classmethod
    def gap(cls, channels: int, length: int, dtype: np.dtype) -> StoredBlock:
        return cls(np.empty((channels, 0), dtype), length, np.empty(0, np.int64))

    @property
    def size(self) -> int:
        return len(self.values) * self.length

    @property
    def is_interleaved(self) -> bool:
        """Whether the channels of one instant lie side by side."""
        return len(self.values) > 1 and self.values.strides[0] == self.values.itemsize


# (start, stop, block length): blocks of about that length, which span those samples.
RangeReader = Callable[[int, int, int], Iterator[StoredBlock]]
# (block length): (channels, samples) blocks of about that length, from the first sample to the last.
Reader = Callable[[int], Iterator[Host]]


@frozen
class StoredSamples:
    """Any range of a track, as it is stored. Called as a `Reader`, it gives the converted values of all of it."""

    read: RangeReader
    length: int
    stored_dtype: np.dtype  # with the file's byte order
    dtype: np.dtype  # of the converted values
    scaling: Scaling = UNSCALED
    can_seek: bool = True  # if not, a range costs as much as all that comes before it too
    converter: Converter = PORTABLE  # a job puts its back end here

    @classmethod
    def by_skipping(cls, reader: Reader, length: int, dtype: np.dtype) -> StoredSamples:
        """For samples that can only be had from the start."""
        return cls.from_stream(lambda block_length: map(StoredBlock.of, reader(block_length)), length, dtype)

    @classmethod
    def from_stream(cls, blocks: Callable[[int], Iterator[StoredBlock]], length: int, dtype: np.dtype) -> StoredSamples:
        """Likewise, from blocks without missing time."""

        def read(start: int, stop: int, block_length: int) -> Iterator[StoredBlock]:
            position = 0
            for block in blocks(block_length) if start < stop else ():
                wanted = block.values[:, max(start - position, 0) : stop - position]
                position += block.length
                if wanted.shape[1]:
                    yield replace(block, values=wanted, length=wanted.shape[1])
                # A stream that is wanted to its end is also run to its end, where it may have something to report.
                if position >= stop and stop < length:
                    return

        return cls(read, length, dtype, dtype, can_seek=False)

    def __call__(self, block_length: int) -> Iterator[Host]:
        for block in self.blocks(block_length):
            yield self.convert(block)

    def blocks(self, block_length: int) -> Iterator[StoredBlock]:
        """All of it as it is stored, in the converter's memory if the reader uses `block_buffer`."""
        blocks = iter(self.read(0, self.length, block_length))
        while True:
            token = _reading_for.set(self.converter)
            try:
                block = next(blocks, None)
            finally:
                _reading_for.reset(token)
            if block is None:
                return
            yield block

    def is_gapless(self, block: StoredBlock) -> bool:
        """Whether it is certain, without a look at the samples, that all its values are finite."""
        stored = block.values.dtype
        holds_integers = (stored[0] if stored.names else stored).kind in "iu"
        return holds_integers and block.positions is None and self.scaling_of(block).keeps_integers_finite

    def scaling_of(self, block: StoredBlock) -> Scaling:
        return block.scaling or self.scaling

    def convert(self, block: StoredBlock) -> Host:
        """The (channels, samples) values, with NaN in the gaps."""
        values = self.converter.decode(block.values, self.scaling_of(block), self.dtype)
        if block.positions is None:
            return values
        spread = np.full((len(values), block.length), np.nan, self.dtype)
        spread[:, block.positions] = values
        return spread

    def between(self, start: int, stop: int) -> StoredSamples:
        if not 0 <= start <= stop <= self.length:
            raise IndexError(f"samples {start:,} to {stop:,} are not among the {self.length:,} of the track")

        def read(first: int, last: int, block_length: int) -> Iterator[StoredBlock]:
            return self.read(start + first, start + last, block_length)

        return replace(self, read=read, length=stop - start)

    def of_channels(self, rows: list[int], channels: int) -> StoredSamples:
        """Some of its `channels`, in rising order. Neighbours are a view, so that nothing is copied."""
        chosen = slice(rows[0], rows[-1] + 1) if rows[-1] - rows[0] + 1 == len(rows) else rows

        def own(numbers: Number | Host) -> Number | Host:
            return numbers[chosen] if isinstance(numbers, np.ndarray) and numbers.size > 1 else numbers

        def own_scaling(old: Scaling) -> Scaling:
            return Scaling(own(old.scale), own(old.offset), tuple(map(own, old.marks)), old.valid)

        def read(start: int, stop: int, block_length: int) -> Iterator[StoredBlock]:
            of_file = scaling = None
            # The blocks that are read hold all the channels, so they are shorter in proportion.
            for block in self.read(start, stop, max(block_length * len(rows) // channels, 1)):
                if block.scaling is not of_file:  # a scaling keeps what it has found out about itself
                    of_file = block.scaling
                    scaling = of_file and own_scaling(of_file)
                yield replace(block, values=block.values[chosen], scaling=scaling)

        return replace(self, read=read, scaling=own_scaling(self.scaling))


@frozen
class JoinedSamples:
    """A `Reader` of several files, each of which may store its samples in another way.

    Unlike `stored`, it casts nothing to the track's type. That of long integers could not hold a pause's NaN.
    """

    read: Reader
    stored: StoredSamples

    def __call__(self, block_length: int) -> Iterator[Host]:
        return self.read(block_length)


@frozen
class DeviceSamples:
    """A `Reader` of samples that a device computes. They are best stored there too, before they cross the bus."""

    read: Reader
    encoded: Callable[[Encoding], Iterator[Encoded]]
    on_device: Callable[[], Iterator[Array]] | None = None  # the blocks before they come down, if those are all

    def __call__(self, block_length: int) -> Iterator[Host]:
        return self.read(block_length)


def spans(start: int, stop: int, length: int) -> Iterator[tuple[int, int]]:
    """The start and stop of each block of that length in a range. The last may be shorter."""
    for first in range(start, stop, length):
        yield first, min(first + length, stop)
