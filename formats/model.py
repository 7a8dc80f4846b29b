"""What every format reads into and writes from."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, Literal, Protocol, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from hofz.errors import FormatError
from hofz.formats.facts import Fact, Topic
from hofz.kernels.protocol import Host

BLOCK_SAMPLES = 1 << 20
MAX_CHANNELS = 1 << 17
SampleType = Literal["float32", "float64", "int16", "int24", "int32"]
Text = Annotated[str, Field(max_length=1024)]


class ReadOptions(BaseModel):
    """What a file cannot say about itself, or says ambiguously."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    fs: float | None = Field(None, ge=1e-30, le=1e30, description="the sample rate in Hz; overrides the file's")
    channels: list[int | Text] | None = Field(
        None, min_length=1, max_length=MAX_CHANNELS, description="names or numbers (from 0) of the channels to filter"
    )
    format: Text | None = Field(None, description="the input's format, if its ending does not tell")
    dataset: Text | None = Field(None, description="the dataset or variable in an HDF5, NetCDF or MAT file")
    time_axis: int | None = Field(None, ge=-1, le=31, description="which axis of an array is time; -1 is the last")
    allow_truncated: bool = Field(False, description="read what is there of a file that was cut short")
    time_column: Text | None = Field(None, description="the column that holds time, or none")
    group_by: Text | None = Field(None, description="the column that names the sensor in a long table")
    time_unit: Literal["ns", "us", "ms", "s", "min", "h", "d"] | None = Field(None, description="of numeric times")
    date_order: Literal["dmy", "mdy", "ymd"] | None = Field(None, description="how dates are spelt")
    encoding: Text | None = Field(None, description="of a text file, such as cp1251")
    delimiter: Text | None = Field(None, min_length=1, description="one character, tab or space")
    decimal: Literal[".", ","] | None = Field(None, description="the decimal mark")
    skip_lines: int | None = Field(None, ge=0, le=100_000, description="how many lines stand above the first data row")
    missing: list[Text] | None = Field(None, max_length=64, description="more marks that mean a missing value")
    raw_dtype: Text | None = Field(None, description="the sample type of raw binary, such as int16 or >f4")
    raw_channels: int = Field(1, ge=1, le=MAX_CHANNELS, description="how many channels raw binary interleaves")
    raw_offset: int = Field(0, ge=0, le=1 << 60, description="how many bytes stand before raw samples")


@dataclass(frozen=True)
class Channel:
    name: str
    unit: str = ""
    signal: bool = True  # if not, it is carried along unfiltered
    left_out: bool = False  # a signal that is not to be filtered; unlike a flag, it must not alias on resampling


@dataclass(frozen=True)
class Track:
    """Channels that share a rate and a length. Missing time is filled with NaN."""

    channels: tuple[Channel, ...]
    fs: float | None
    length: int
    dtype: np.dtype
    read: Callable[[int], Iterator[Host]]  # (channels, samples) blocks of about that length, from the start
    start_ns: int | None = None  # since 1970, UTC where the file tells the zone
    key: Any = None  # where the format keeps it
    refusal: str | None = None  # why it cannot be filtered
    filtering: str = ""  # what was applied to its signals, as EDF+ writes it: "HP:0.5Hz LP:40Hz N:50Hz"
    left_out: Track | None = None  # a table's columns that `channels` did not choose; only tables write them
    offset_s: float = 0.0  # of its first sample after the source's, as in a file of a resampled series
    auxiliary: bool = False  # it is there only to be resampled into a copy of its file, unless it is chosen

    @property
    def is_listed(self) -> bool:
        return self.has_signal or not self.auxiliary

    def blocks(self, samples: int = BLOCK_SAMPLES) -> Iterator[Host]:
        return self.read(max(samples // len(self.channels), 16))

    def whole(self) -> Host:
        out, done = np.empty((len(self.channels), self.length), self.dtype.newbyteorder("=")), 0
        for block in self.blocks():
            out[:, done : done + block.shape[1]] = block
            done += block.shape[1]
        return out

    @property
    def has_signal(self) -> bool:
        return any(channel.signal for channel in self.channels)


def numbered(count: int, prefix: str = "ch", unit: str = "") -> tuple[Channel, ...]:
    if not 1 <= count <= MAX_CHANNELS:
        raise FormatError(f"it has {count:,} channels; from 1 to {MAX_CHANNELS:,} are read. Check time_axis.")
    return tuple(Channel(f"{prefix}{index}", unit) for index in range(count))


@dataclass
class Recording:
    path: Path
    format: str = ""
    tracks: list[Track] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    details: dict[str, Any] = field(default_factory=dict)  # what was understood, for `hofz info`
    facts: list[Fact] = field(default_factory=list)
    native: Any = None  # what the same format's writer needs to carry the rest over
    resources: ExitStack = field(default_factory=ExitStack)
    checkpoint: Callable[[], None] = lambda: None  # called during long work; it raises to stop it
    headers_only: bool = False  # only rates and channels are wanted, so a reader may stop early
    lock: threading.Lock = field(default_factory=threading.Lock)  # its tracks may share a file position

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.resources.close()

    def stated(self, topic: Topic, value: str, source: str) -> None:
        self.facts.append(Fact(topic, value, "stated", source))

    def inferred(self, topic: Topic, value: str, source: str) -> None:
        self.facts.append(Fact(topic, value, "inferred", source))

    def cut_short(self, options: ReadOptions, evidence: str) -> None:
        if not options.allow_truncated:
            raise FormatError(f"it is truncated: {evidence}. To filter what is there, use --allow-truncated.")
        self.warnings.append(f"the file is truncated: {evidence}.")


@dataclass
class Output:
    """A file to write. Its tracks match the source's one to one, and each can be read once."""

    path: Path
    source: Recording
    tracks: list[Track]
    format: str
    dtype: SampleType | None = None
    ratio: tuple[int, int] = (1, 1)  # of the output's rate to the source's
    warnings: list[str] = field(default_factory=list)
    clipped: int = 0

    @property
    def native(self) -> Any:
        """The source's own structure, if it is of the same format."""
        return self.source.native if self.source.format == self.format else None

    @property
    def listed_tracks(self) -> list[Track]:
        return [track for track in self.tracks if track.is_listed]

    @property
    def resampled(self) -> bool:
        return self.ratio[0] != self.ratio[1]

    def rate(self, track: Track) -> float:
        if track.fs is None:
            raise FormatError(f"{self.format} needs a sample rate, and the input has none. Give fs (--fs).")
        return track.fs


class Format(Protocol):
    """A format's module."""

    def read(self, recording: Recording, options: ReadOptions) -> None:
        """Fills in the recording, whose path is set."""

    def write(self, output: Output) -> None: ...
