"""libsndfile reads the header. Plain samples are then read from the file as they are, and it decodes the others."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import soundfile

from hofz.errors import FormatError
from hofz.formats.audio import mpeg, ogg, wav_chunks
from hofz.formats.audio.containers import Container, read_container
from hofz.formats.helpers.arrays.frames import Frames
from hofz.formats.helpers.header_facts import state_header_facts
from hofz.formats.helpers.paths import is_on_disk
from hofz.formats.helpers.time.clock import parse_iso
from hofz.formats.model import ReadOptions, Recording, Track, numbered
from hofz.formats.samples import StoredBlock, StoredSamples, spans
from hofz.kernels.conversion import INT24, Scaling
from hofz.kernels.protocol import Host
from hofz.records import frozen

_UNKNOWN_LENGTH = 2**63 - 1
_OTHER_CONTAINERS = (b"RIF", b"RF64", b"fLaC", b"OggS", b"FORM", b"riff", b"caff")
_COUNTED_SAMPLES = 1 << 16
_ORIGINATION = slice(320, 338)  # the date and time in the bext chunk
# By libsndfile's name of an encoding: the type in a WAV file, and the type that libsndfile decodes it to.
_IN_WAV: dict[str, str | np.dtype] = {
    "PCM_U8": "u1",
    "PCM_16": "<i2",
    "PCM_24": INT24,
    "PCM_32": "<i4",
    "FLOAT": "<f4",
    "DOUBLE": "<f8",
}
_DECODED = {
    "PCM_S8": "int16", "PCM_U8": "int16", "PCM_16": "int16", "PCM_24": "int32", "PCM_32": "int32", "ULAW": "int16",
    "ALAW": "int16", "FLOAT": "float32", "DOUBLE": "float64",
}  # fmt: skip


@frozen
class Sound:
    """What the header says."""

    container: str
    encoding: str
    channels: int
    length: int
    fs: float
    tags: dict[str, str]
    riff: wav_chunks.Riff
    header: Container


@frozen
class _Source:
    """The file, and what libsndfile is to see of it."""

    path: Path
    corrections: dict[int, bytes]
    mpeg_stream: mpeg.Stream | None

    @contextmanager
    def opened(self) -> Iterator[soundfile.SoundFile]:
        if is_on_disk(self.path) and not (self.corrections or self.mpeg_stream):
            with _SequentialFile(os.fsencode(self.path)) as file:
                yield file
            return
        with self.path.open("rb") as raw:
            stream = self.mpeg_stream
            with _SequentialFile(
                mpeg.Frames(raw, stream) if stream else wav_chunks.CorrectedFile(raw, self.corrections)
            ) as file:
                yield file


class _SequentialFile(soundfile.SoundFile):  # type: ignore[misc]
    def seekable(self) -> bool:
        """Or soundfile would seek after each read, which upsets the state of a lossy decoder."""
        return False


def _decoded_length(source: _Source, recording: Recording) -> int:
    length = 0
    with source.opened() as file:
        while count := len(file.read(_COUNTED_SAMPLES, "float32")):
            recording.checkpoint()
            length += count
    return length


def _samples(source: _Source, sound: Sound) -> StoredSamples:
    dtype = np.dtype("f8" if sound.encoding in ("PCM_32", "ALAC_32", "DOUBLE") else "f4")
    riff = sound.riff
    if sound.encoding in _IN_WAV and riff.samples_at:
        stored = np.dtype(_IN_WAV[sound.encoding])
        if riff.frame_bytes == sound.channels * stored.itemsize:  # else they are padded, in one of several ways
            frames = Frames(source.path, riff.samples_at, stored, sound.channels, sound.length)
            return StoredSamples(frames.read, sound.length, stored, dtype, Scaling.full_scale(stored))

    decoded = np.dtype(_DECODED.get(sound.encoding, dtype))

    def read_range(start: int, stop: int, block_length: int) -> Iterator[StoredBlock]:
        with source.opened() as file:
            if 0 < start < stop:
                file.seek(start)
            for first, last in spans(start, stop, block_length):
                block = file.read(last - first, decoded.name, always_2d=True)
                if not len(block):
                    return
                yield StoredBlock.of(block.T)

    def read_from_start(block_length: int) -> Iterator[Host]:
        return (block.values for block in read_range(0, sound.length, block_length))

    if sound.encoding not in _DECODED:  # MP3, ADPCM and the like decode each sample from those before it
        return StoredSamples.by_skipping(read_from_start, sound.length, dtype)
    return StoredSamples(read_range, sound.length, decoded, dtype, Scaling.full_scale(decoded))


def _start_ns(riff: wav_chunks.Riff) -> int | None:
    """Broadcast WAV allows a colon or a hyphen between the parts of both its date and its time."""
    text = dict(riff.chunks).get(b"bext", b"")[_ORIGINATION].decode("ascii", "replace")
    return parse_iso(f"{text[:10].replace(':', '-')}T{text[10:].replace('-', ':')}")


def _magic(recording: Recording) -> bytes:
    with recording.path.open("rb") as file:
        file.seek(mpeg.after_tags(file))
        return file.read(4)


def _is_mpeg(recording: Recording, magic: bytes) -> bool:
    """Anything may stand before the first frame, but for the mark of another container."""
    return magic.startswith(b"\xff") or (recording.format == "mp3" and not magic.startswith(_OTHER_CONTAINERS))


def _true_length(sound: Sound, source: _Source, is_whole: bool, recording: Recording, options: ReadOptions) -> int:
    stream = source.mpeg_stream
    if stream and not stream.states_length:
        recording.warnings.append("it does not state its encoder's delay, so the samples start some 25 ms late.")
        return stream.samples
    if not is_whole:
        return _decoded_length(source, recording)
    if sound.length == _UNKNOWN_LENGTH:
        raise FormatError("it was never finalised, and states no length. Encode it again with flac or ffmpeg.")
    declared = sound.header.length
    if not declared or sound.encoding not in _DECODED:  # AIFF counts packets where samples are compressed
        return sound.length
    if declared > sound.length:
        recording.cut_short(options, f"it declares {declared:,} samples but holds {sound.length:,}")
    return declared if sound.length == declared + 1 else sound.length  # a byte of padding is no sample


def _described(source: _Source, riff: wav_chunks.Riff, header: Container, format: str) -> Sound:
    try:
        with source.opened() as file:
            fs = float(file.samplerate) if header.fs is None else header.fs
            return Sound(file.format, file.subtype, file.channels, file.frames, fs, file.copy_metadata(), riff, header)
    except soundfile.LibsndfileError as error:
        raise FormatError(f"it is no readable {format.upper()} file: {error.error_string}") from error


def read(recording: Recording, options: ReadOptions) -> None:
    riff = wav_chunks.read_riff(recording, options)
    magic = b"RIFF" if riff.frame_bytes else _magic(recording)
    header = read_container(recording, options, magic)
    is_mpeg = riff.holds_mpeg or _is_mpeg(recording, magic)
    stream = mpeg.scan(recording, options, riff.samples_at or 0) if is_mpeg else None
    is_whole = ogg.is_whole(recording, options) if magic == b"OggS" else not stream or stream.is_whole
    source = _Source(recording.path, riff.corrections | header.corrections, stream)
    sound = _described(source, riff, header, recording.format)
    sound = replace(sound, length=_true_length(sound, source, is_whole, recording, options))
    samples = _samples(source, sound)
    recording.tracks = [
        Track(numbered(sound.channels), sound.fs, sound.length, samples.dtype, samples, _start_ns(riff))
    ]
    state_header_facts(recording)
    if sound.encoding.startswith(("PCM", "ALAC")):
        recording.stated("scale", "full scale is ±1", "the header's sample size")
    recording.start_resolution_s = 1.0
    recording.native = sound
    recording.details = {"container": sound.container, "encoding": sound.encoding}
