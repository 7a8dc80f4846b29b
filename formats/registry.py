"""Which module reads and writes which file, and one wording for their failures."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any, cast

from hofz.formats.model import Format, Output, ReadOptions, Recording, Track
from hofz.kernels.errors import FormatError, HofzError, SpecError, StorageError
from hofz.kernels.protocol import Host

# format: (module, endings; the first is the one that is written)
FORMATS = {
    "wav": ("audio", ".wav .wave .rf64 .bwf"),
    "flac": ("audio", ".flac"),
    "text": ("text", ".csv .tsv .txt .dat .lvm .tab .asc .log .prn"),
    "npy": ("npy", ".npy"),
    "raw": ("raw", ".bin .raw .pcm .f32 .f64 .s16 .i16 .cf32 .cfile"),
    "parquet": ("parquet", ".parquet .pq"),
    "hdf5": ("hdf5", ".h5 .hdf5 .hdf"),
    "edf": ("edf", ".edf"),
    "bdf": ("edf", ".bdf"),
    "mseed": ("mseed", ".mseed .miniseed .ms .msd .mseed2 .mseed3"),
    "tdms": ("tdms", ".tdms"),
    "mat": ("mat", ".mat"),
    "sigmf": ("sigmf", ".sigmf .sigmf-data .sigmf-meta"),
}
ENDINGS = {ending: name for name, (_, endings) in FORMATS.items() for ending in endings.split()}
_EXTRAS = {"h5py": "hdf5", "pymseed": "mseed", "nptdms": "tdms"}
_SIGNATURES = {
    b"RIFF": "wav", b"RIFX": "wav", b"RF64": "wav", b"fLaC": "flac", b"\x93NUMPY": "npy", b"PAR1": "parquet",
    b"\x89HDF": "hdf5", b"\xffBIOSEMI": "bdf", b"MS\x03": "mseed", b"TDSm": "tdms",
    b"MATLAB 5": "mat", b"MATLAB 7": "mat",
}  # fmt: skip


def ending_for(name: str) -> str:
    """The file ending for a format's name, or for an ending without its dot."""
    if (ending := "." + name.lower().lstrip(".")) in ENDINGS:
        return ending
    if name.lower() in FORMATS:
        return FORMATS[name.lower()][1].split()[0]
    raise SpecError(f"format: {name!r} is not one of csv, tsv, {', '.join(FORMATS)}.")


def is_recording(name: str) -> bool:
    """Whether a file found in a folder is one to filter. A SigMF pair counts once."""
    ending = os.path.splitext(name)[1].lower()
    return ending in ENDINGS and ending not in (".sigmf-meta", ".log")


def companions(path: str) -> list[str]:
    """The other files that belong to a recording."""
    stem, ending = os.path.splitext(path)
    other = {".sigmf-data": ".sigmf-meta", ".sigmf-meta": ".sigmf-data"}.get(ending)
    return [stem + other] if other else []


@contextmanager
def _explained(name: str, action: str) -> Iterator[None]:
    """Libraries fail on damaged files in every way; users get the file's name and the cause."""
    try:
        yield
    except FormatError as error:
        if getattr(error, "named", False):
            raise
        raise _named(f"{name}: {error}") from error
    except (HofzError, MemoryError):
        raise
    except Exception as error:
        if isinstance(error, ImportError) and error.name in _EXTRAS:
            extra = _EXTRAS[error.name]
            raise _named(f"{name}: this format needs the {extra} extra: install hofz[{extra}] or hofz[all].") from error
        if isinstance(error, OSError) and error.errno:
            raise StorageError(f"{name}: cannot be {action}: {os.strerror(error.errno)}.") from error
        raise _named(f"{name}: cannot be {action}: {str(error).rstrip('.') or type(error).__name__}.") from error


def _named(message: str) -> FormatError:
    error = FormatError(message)
    error.named = True  # type: ignore[attr-defined]  # a reader's failure passes through the writer that pulls on it
    return error


def _module(format: str) -> Format:
    return cast(Format, import_module(f"hofz.formats.{FORMATS[format][0]}"))


def _detect(path: Path, options: ReadOptions) -> str:
    with path.open("rb") as file:
        head = file.read(8)
    if not head:
        raise FormatError("the file is empty.")
    if options.format or options.raw_dtype:
        return ENDINGS[ending_for(options.format or "raw")]
    by_ending = ENDINGS.get(path.suffix.lower())
    if by_ending not in (None, "text"):
        return by_ending
    if found := next((name for mark, name in _SIGNATURES.items() if head.startswith(mark)), by_ending):
        return found
    if head[:6].isdigit() and head[6:7] in b"DRQM":
        return "mseed"
    if head == b"0       ":
        return "edf"
    return "text"


def open_recording(path: Path, options: ReadOptions, checkpoint: Callable[[], None] = lambda: None) -> Recording:
    recording = Recording(path, checkpoint=checkpoint)
    try:
        with _explained(path.name, "read"):
            if path.exists() and not path.is_file():
                raise FormatError("is a folder or a device, not a file.")
            recording.format = _detect(path, options)
        with _explained(path.name, f"read as {recording.format}"):
            _module(recording.format).read(recording, options)
            if not recording.tracks:
                raise FormatError("it holds no numeric channel.")
            if options.channels and recording.format not in ("text", "parquet"):  # tables choose while they parse
                choose(recording, options.channels)
        recording.tracks = [_finished(recording, track, options) for track in recording.tracks]
    except BaseException:
        recording.resources.close()
        raise
    return recording


def chosen_positions(names: list[str], wanted: list[int | str]) -> set[int]:
    positions: set[int] = set()
    for item in wanted:
        found = {i for i, name in enumerate(names) if name == item} or {
            i for i, name in enumerate(names) if name.rpartition("/")[2] == item or str(i) == str(item)
        }
        if not found:
            shown = ", ".join(map(repr, names[:20])) + (", ..." if len(names) > 20 else "")
            raise SpecError(f"channels: there is no channel {item!r}. The file has {shown}.")
        positions |= found
    return positions


def choose(recording: Recording, wanted: list[int | str]) -> None:
    positions = chosen_positions([channel.name for track in recording.tracks for channel in track.channels], wanted)
    first = 0
    for index, track in enumerate(recording.tracks):
        channels = tuple(replace(each, signal=at in positions) for at, each in enumerate(track.channels, first))
        recording.tracks[index], first = replace(track, channels=channels), first + len(channels)


def _finished(recording: Recording, track: Track, options: ReadOptions) -> Track:
    def read(samples: int) -> Iterator[Host]:
        with _explained(recording.path.name, f"read as {recording.format}"):
            done, blocks = 0, track.read(samples)
            while True:
                recording.checkpoint()
                with recording.lock:
                    block = next(blocks, None)
                if block is None:
                    break
                done += block.shape[1]
                yield block
            if done != track.length:
                raise FormatError(f"it is damaged, or changed while being read: {done:,} samples of {track.length:,}.")

    stated = track.fs if track.fs and 0 < track.fs < float("inf") else None
    return replace(track, read=read, fs=options.fs or stated)


def write(output: Output) -> None:
    with _explained(output.path.name, f"written as {output.format}"):
        _module(output.format).write(output)


def describe(recording: Recording) -> dict[str, Any]:
    """What was understood of a file, as JSON."""
    from hofz.formats.clock import iso

    channels = [
        {
            "name": channel.name,
            "unit": channel.unit,
            "fs": track.fs,
            "samples": track.length,
            "seconds": track.fs and track.length / track.fs,
            "start": None if track.start_ns is None else iso(track.start_ns),
            "dtype": track.dtype.name,
            "filtered": channel.signal,
        }
        for track in recording.tracks
        for channel in track.channels
    ]
    refusals = [track.refusal for track in recording.tracks if track.refusal]
    return {
        "name": recording.path.name,
        "format": recording.format,
        "channels": channels,
        "details": recording.details,
        "warnings": recording.warnings + refusals,
    }
