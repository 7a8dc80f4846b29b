"""WAV, RF64 and FLAC, through libsndfile."""

from __future__ import annotations

import os
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import soundfile

from hofz.formats.blocks import Encoder, interleaved, require_real, single_track
from hofz.formats.clock import parse_iso
from hofz.formats.model import Output, ReadOptions, Recording, Track, numbered
from hofz.kernels.errors import FormatError
from hofz.kernels.protocol import Host

_SUBTYPES = {"float32": "FLOAT", "float64": "DOUBLE", "int16": "PCM_16", "int24": "PCM_24", "int32": "PCM_32"}
_REWRITTEN = {b"fmt ", b"data", b"fact", b"ds64", b"PEAK", b"JUNK", b"PAD ", b"junk", b"FLLR", b"MD5 ", b"levl"}
_POSITIONAL = {b"cue ", b"smpl", b"plst"}
_MAX_CHUNK = 16 << 20
_SET_ADD_PEAK_CHUNK = 0x1050


@dataclass(frozen=True)
class _Original:
    container: str
    subtype: str
    tags: dict[str, str]
    chunks: list[tuple[bytes, bytes]]  # bext, iXML, cue points and the like, which libsndfile would drop


class _Sound(soundfile.SoundFile):  # type: ignore[misc]
    def flush(self) -> None:
        """Closing would sync before the header is final. The finished file is synced when it is published."""


def _chunks(recording: Recording, options: ReadOptions) -> list[tuple[bytes, bytes]]:
    found: list[tuple[bytes, bytes]] = []
    with recording.path.open("rb") as file:
        magic, total, long_size = file.read(12)[:4], os.fstat(file.fileno()).st_size, 0
        while magic in (b"RIFF", b"RIFX", b"RF64") and len(header := file.read(8)) == 8 and len(found) < 1000:
            (name, size), start = struct.unpack(">4sI" if magic == b"RIFX" else "<4sI", header), file.tell()
            if name == b"ds64":
                (long_size,) = struct.unpack("<8xQ", file.read(16))
            elif name == b"data":
                unknown = size >= 0x7FFFF000 and not long_size and size > total  # as programs write into a pipe
                size = long_size or size
                if start + size > total and not unknown:
                    recording.cut_short(options, f"it declares {size:,} bytes of samples but holds {total - start:,}")
            elif not name.isascii() or not name.decode().isprintable():
                break
            elif name not in _REWRITTEN and size <= min(_MAX_CHUNK, total - start) and magic != b"RIFX":
                found.append((name, file.read(size)))
            file.seek(start + size + size % 2)
    return found


def read(recording: Recording, options: ReadOptions) -> None:
    path = os.fsencode(recording.path)
    try:
        with _Sound(path) as sound:
            original = _Original(sound.format, sound.subtype, sound.copy_metadata(), _chunks(recording, options))
            rate, frames, channels = sound.samplerate, sound.frames, sound.channels
    except soundfile.LibsndfileError as error:
        raise FormatError(f"it is no readable {recording.format.upper()} file: {error.error_string}") from error
    dtype = np.dtype("f8" if original.subtype in ("PCM_32", "DOUBLE") else "f4")

    def blocks(samples: int) -> Iterator[Host]:
        with _Sound(path) as sound:
            while len(
                block := sound.read(samples, "int16" if original.subtype == "PCM_16" else dtype.name, always_2d=True)
            ):
                # NumPy scales 16-bit samples several times faster than libsndfile does.
                yield (block * np.float32(2.0**-15) if block.dtype == np.int16 else block).T

    broadcast = dict(original.chunks).get(b"bext", b"")[320:338].decode("ascii", "replace")
    start = parse_iso(f"{broadcast[:10].replace(':', '-')}T{broadcast[10:].replace('-', ':')}")
    recording.tracks = [Track(numbered(channels), float(rate), frames, dtype, blocks, start)]
    recording.native, recording.details = original, {"container": original.container, "encoding": original.subtype}


def write(output: Output) -> None:
    track, original = single_track(output), output.native
    require_real(output, track)
    fs, flac, channels = output.rate(track), output.format == "flac", len(track.channels)
    if abs(round(fs) / fs - 1) > 0.01 or fs >= (655_351 if flac else 2**31):
        raise FormatError(f"{output.format} holds a whole number of Hz, and not {fs:.10g}. Write npy, csv or hdf5.")
    if abs(round(fs) / fs - 1) > 1e-9:
        output.warnings.append(f"{output.format} holds a whole number of Hz: {fs:.10g} was written as {round(fs)}.")
    if channels > (8 if flac else 1024):
        raise FormatError(f"{output.format} cannot hold {channels:,} channels. Write npy or hdf5.")
    name = output.dtype or ("int24" if flac else "float32" if track.dtype == np.float32 else "float64")
    if flac and name not in ("int16", "int24"):
        raise FormatError(f"flac holds int16 or int24, not {name}.")
    encode, container = Encoder(output, track, name, full_scale=True), "FLAC"
    if not flac:
        large = track.length * channels * encode.dtype.itemsize > 0xFF00_0000 or output.path.suffix == ".rf64"
        container = "RF64" if large else original.container if original and original.container == "RF64" else "WAV"

    with (
        output.path.open("wb+") as file,
        _Sound(file.fileno(), "w", round(fs), channels, _SUBTYPES[name], format=container, closefd=False) as sound,
    ):
        soundfile._snd.sf_command(sound._file, _SET_ADD_PEAK_CHUNK, soundfile._ffi.NULL, 0)  # it halves the speed
        for tag, value in original.tags.items() if original and not original.chunks else ():
            setattr(sound, tag, value)
        try:
            for block in encode.blocks(track):
                sound.write(interleaved(block << 8 if name == "int24" else block))
        except (soundfile.LibsndfileError, AssertionError):
            os.write(file.fileno(), bytes(1 << 16))  # raises the system's own error, if that is the cause
            raise
    if original and original.chunks:
        _append(output.path, container, _moved(original.chunks, output))


def _moved(chunks: list[tuple[bytes, bytes]], output: Output) -> Iterator[tuple[bytes, bytes]]:
    """The chunks, with sample positions at the output's rate."""
    up, down = output.ratio
    for name, body in chunks:
        if output.resampled and name == b"bext" and len(body) >= 346:
            body = body[:338] + struct.pack("<Q", struct.unpack_from("<Q", body, 338)[0] * up // down) + body[346:]
        elif output.resampled and name == b"cue " and len(body) % 24 == 4:
            points = np.frombuffer(body, "<u4", offset=4).reshape(-1, 6).astype(np.int64)
            points[:, [1, 5]] = points[:, [1, 5]] * up // down
            body = body[:4] + points.astype("<u4").tobytes()
        elif output.resampled and name in _POSITIONAL:
            output.warnings.append(f"the {name.decode().strip()} chunk refers to the old rate and was left out.")
            continue
        yield name, body


def _append(path: Path, container: str, chunks: Iterator[tuple[bytes, bytes]]) -> None:
    with path.open("rb+") as file:
        file.write(bytes(file.seek(0, os.SEEK_END) % 2))
        for name, body in chunks:
            file.write(struct.pack("<4sI", name, len(body)) + body + bytes(len(body) % 2))
        size = file.tell() - 8
        file.seek(20 if container == "RF64" else 4)
        file.write(struct.pack("<Q" if container == "RF64" else "<I", size))
