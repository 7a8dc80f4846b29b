"""Tables, whether text or Parquet: which columns are signals, which tell time, and the rows of the output."""

from __future__ import annotations

import os
import re
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import IO, Any, Literal

import numpy as np
import pyarrow as pa

from hofz.formats import clock
from hofz.formats.blocks import Cursor, Encoder, single_track
from hofz.formats.model import Channel, Output, ReadOptions, Recording, Track
from hofz.formats.registry import chosen_positions
from hofz.formats.timecolumns import TimeColumns
from hofz.kernels.errors import FormatError
from hofz.kernels.protocol import Host

_IN_MEMORY = 8 << 20
_COUNTER_NAME = re.compile(
    r"|unnamed: \d+|index level \d+"
    r"|(?:sample|row|record|scan|seq(?:uence)?|line|frame|packet|idx|index|n|no|nr|num(?:ber)?|i)s?"
    r"(?: ?(?:index|idx|number|num|no|nr|count))?"
)


@dataclass
class Column:
    name: str
    unit: str = ""
    kind: Literal["number", "stamp", "text"] = "text"
    role: Literal["signal", "time", "other"] = "other"
    named: bool = True
    sample: Any = None  # its first values: floats for numbers, else cells


def _counts(values: Host) -> bool:
    """Whether the values go up, or down, in ones, but for wrapping round and dropped rows."""
    steps = np.diff(values)
    return bool(
        len(steps) >= 2 and (values == np.rint(values)).all() and max((steps == 1).mean(), (steps == -1).mean()) > 0.9
    )


def assign_roles(columns: list[Column], time: TimeColumns | None, options: ReadOptions) -> None:
    for index in time.indices if time else ():
        columns[index].role = "time"
    numeric = [column for column in columns if column.kind == "number" and column.role != "time"]

    def is_signal(column: Column) -> bool:
        counter_name = column.named and _COUNTER_NAME.fullmatch(clock.words(column.name))
        leading = column is columns[0] and (not column.named or column.name.lower() == "x" or time is not None)
        whole = bool((column.sample == np.rint(column.sample)).all())
        if (counter_name or leading) and _counts(column.sample):
            return False
        if counter_name and whole and len(column.sample) > 2 and (np.diff(column.sample) > 0).all():
            return False
        second_clock = time and clock.is_time_name(column.name) and len({*np.sign(np.diff(column.sample))} - {0}) == 1
        return clock.is_signal_name(column.name) and not second_clock

    signals = [column for column in numeric if is_signal(column)]
    signals = signals if any(np.isfinite(column.sample).any() for column in signals) else numeric
    if options.channels:  # numbers count the signals, as `hofz info` lists them; names reach any numeric column
        offered = signals + [column for column in numeric if all(column is not other for other in signals)]
        signals = [offered[at] for at in chosen_positions([column.name for column in offered], options.channels)]
    if not signals:
        raise FormatError("it has no column of numbers to filter. Check --delimiter and --decimal.")
    for column in signals:
        column.role = "signal"


class Batches:
    """Record batches, in memory while they are few and then in a temporary file, to be read in either order."""

    def __init__(self, recording: Recording) -> None:
        self._recording, self._room = recording, _IN_MEMORY
        self._held: list[Any] = []
        self._file: IO[bytes] | None = None
        self.rows = 0

    def append(self, batch: Any) -> None:
        self._recording.checkpoint()
        self.rows, self._room = self.rows + batch.num_rows, self._room - batch.nbytes
        if self._room < 0:
            self._file = self._file or self._recording.resources.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
            start = self._file.seek(0, 2)
            with pa.ipc.new_stream(self._file, batch.schema) as stream:
                stream.write_batch(batch)
            self._file.flush()
            batch = start, self._file.tell() - start
        self._held.append(batch)

    def read(self, backwards: bool = False) -> Iterator[Any]:
        for batch in reversed(self._held) if backwards else self._held:
            if isinstance(batch, tuple) and self._file:  # pread, as reading and writing threads share the file
                batch = pa.ipc.open_stream(os.pread(self._file.fileno(), batch[1], batch[0])).read_next_batch()
            yield batch.take(np.arange(batch.num_rows)[::-1]) if backwards else batch


@dataclass
class Table:
    """Signals are held as floats, and every other column as the file has it."""

    columns: list[Column]
    time: TimeColumns | None
    batches: Batches
    layout: Any = None  # the format's own: a text dialect, or a Parquet schema
    sentinels: dict[int, float] = field(default_factory=dict)  # by column: a value that means "missing"
    newest_first: bool = False
    timeline: clock.Timeline = field(default_factory=lambda: clock.Timeline(0))

    def finish(self, recording: Recording, options: ReadOptions, stated_fs: float | None = None) -> None:
        """Makes the recording's track, once all the batches are in."""
        signals = [index for index, column in enumerate(self.columns) if column.role == "signal"]
        first = next(self.batches.read(), None)
        narrow = first is not None and all(first.column(index).type == pa.float32() for index in signals)
        dtype = np.dtype("f4" if narrow else "f8")

        def read(_: int) -> Iterator[Host]:
            for batch in self.batches.read(self.newest_first):
                block = np.array([batch.column(index).to_numpy(zero_copy_only=False) for index in signals], dtype)
                for index, value in self.sentinels.items():
                    row = block[signals.index(index)]
                    row[row == value] = np.nan
                yield block

        channels = tuple(Channel(self.columns[index].name, self.columns[index].unit) for index in signals)
        track, self.timeline = (
            Track(channels, stated_fs, self.batches.rows, dtype, read),
            clock.Timeline(self.batches.rows),
        )
        if self.time and self.batches.rows:
            self.timeline, self.newest_first = self.time.analyse(recording, options, stated_fs)
            track = replace(self.timeline.applied(track, recording, options), start_ns=self.time.start_ns)
        recording.tracks, recording.native = [track], self
        recording.details |= {
            "rows": self.batches.rows,
            "time_columns": [column.name for column in self.columns if column.role == "time"],
            "carried": [column.name for column in self.columns if column.role == "other"],
            "newest_first": self.newest_first,
        }


def _time_column(track: Track, first: int, count: int, origin: float = 0.0) -> Any:
    assert track.fs
    index = np.arange(first, first + count)
    if track.start_ns is None:
        return pa.array(origin + index / track.fs)
    return pa.array(track.start_ns + np.rint(index * (1e9 / track.fs)).astype(np.int64), pa.timestamp("ns"))


def output_rows(output: Output) -> tuple[list[Column], Iterator[list[Any]]]:
    """The columns of an output table, and its rows as batches of arrays.

    A table keeps its rows, in their order. After resampling, time is a new column and carried cells come from the
    latest row at or before each new instant.
    """
    track = single_track(output)
    encode, source = Encoder(output, track), output.source.native
    parts = {"": lambda row: row} if track.dtype.kind != "c" else {".re": np.real, ".im": np.imag}
    keeps_rows = isinstance(source, Table) and not output.resampled
    old = (
        source.columns
        if isinstance(source, Table)
        else [Column(c.name, c.unit, "number", "signal") for c in track.channels]
    )
    kept = [index for index, column in enumerate(old) if keeps_rows or column.role != "time"]
    columns = [
        replace(old[i], name=old[i].name + end) for i in kept for end in (parts if old[i].role == "signal" else [""])
    ]
    new_time = not keeps_rows and track.fs is not None
    if new_time:
        columns.insert(
            0,
            Column("time_s", "s", "number", "time") if track.start_ns is None else Column("time", "", "stamp", "time"),
        )
    origin = source.time.origin_s if isinstance(source, Table) and source.time else 0.0

    def assemble(block: Host, cells: Any, first: int) -> list[Any]:
        rows, arrays = iter(block), [_time_column(track, first, block.shape[1], origin)] if new_time else []
        for index in kept:
            if old[index].role == "signal":
                row = next(rows)
                arrays += [pa.array(np.ascontiguousarray(part(row)), from_pandas=True) for part in parts.values()]
            else:
                arrays.append(cells.column(index))
        return arrays

    def in_time_order() -> Iterator[list[Any]]:
        if not isinstance(source, Table):
            done = 0
            for block in encode.blocks(track):
                yield assemble(block, None, done)
                done += block.shape[1]
            return
        values = Cursor(encode.blocks(source.timeline.gather(track) if keeps_rows else track))
        (up, down), row = output.ratio, 0
        for batch in source.batches.read(source.newest_first):
            row += batch.num_rows
            if keeps_rows:
                yield assemble(values.take(batch.num_rows), batch, 0)
                continue
            stop = (
                track.length
                if row == source.batches.rows
                else -(-int(source.timeline.positions(row, 1)[0]) * up // down)
            )
            for block in values.pieces(stop - values.position):
                first = values.position - block.shape[1]
                instants = np.minimum(np.arange(first, values.position) * down // up, source.timeline.length - 1)
                yield assemble(block, batch.take(source.timeline.row_at(instants) - (row - batch.num_rows)), first)
        values.take(1)  # lets the stream end, and the encoder report

    def newest_first() -> Iterator[list[Any]]:
        held = Batches(output.source)
        for arrays in in_time_order():
            held.append(pa.record_batch(arrays, names=[str(index) for index in range(len(arrays))]))
        yield from (batch.columns for batch in held.read(backwards=True))

    return columns, newest_first() if keeps_rows and source.newest_first else in_time_order()
