"""Tracks in, tracks out: filtering and convolving as lazy streams that a writer pulls on."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from itertools import chain

import numpy as np

from hofz.filters import transforms
from hofz.filters.chain import Chain, output_dtype
from hofz.filters.design import Design, design
from hofz.filters.startup import StartupWatch
from hofz.formats.blocks import Cursor
from hofz.formats.model import Recording, Track
from hofz.jobs.requests import FilterJob
from hofz.kernels.errors import FormatError, SpecError
from hofz.kernels.protocol import Backend, Host
from hofz.workers.meter import Meter


@dataclass
class Bench:
    """What the tracks of one run share."""

    backend: Backend
    meter: Meter
    block_samples: int
    streams: list[Iterator[Host]] = field(default_factory=list)
    startups: list[StartupWatch] = field(default_factory=list)

    def startup_warnings(self) -> list[str]:
        """Once the outputs have been read. One track speaks for all, as the remedy is the same."""
        return [note for watch in self.startups for note in watch.warnings()][:1]

    def close(self) -> None:
        """Ends the threads of streams that were not read to their end."""
        for stream in reversed(self.streams):
            if not getattr(stream, "gi_running", False):
                stream.close()  # type: ignore[attr-defined]

    def stream(self, phase: str | None, blocks: Iterator[Host], size: int) -> Iterator[Host]:
        watched = self.meter.watch(phase, blocks)
        if size <= self.block_samples:
            return watched
        self.streams.insert(0, ahead := self.meter.ahead(watched))
        return ahead

    def source(self, track: Track, rows: list[int], size: int) -> Iterator[Host]:
        blocks = track.blocks(self.block_samples)
        return self.stream(
            "read", blocks if len(rows) == len(track.channels) else (block[rows] for block in blocks), size
        )


def designs_for(recording: Recording, request: FilterJob) -> list[Design | None]:
    """Each track's design; None for a track that is only carried along."""
    if not any(track.has_signal for track in recording.tracks):
        raise FormatError(
            f"{recording.path.name}: every channel looks like time or status. Choose some with --channels."
        )
    found: list[Design | None] = []
    for track in recording.tracks:
        if track.refusal and track.has_signal:
            raise FormatError(f"{recording.path.name}: {track.refusal}")
        try:
            found.append(design(request.steps, track.fs).require_runnable() if track.has_signal else None)
        except SpecError as error:
            if len({each.fs for each in recording.tracks}) == 1:
                raise
            raise SpecError(
                f"{error} This is channel {track.channels[0].name!r}; --channels chooses what is filtered."
            ) from None
    return found


def _with_carried(
    track: Track, bench: Bench, filtered: Iterator[Host], dtype: np.dtype, instants: Callable[[Host], Host]
) -> Iterator[Host]:
    """Puts the channels that are no signal back beside the filtered ones, each at its latest input sample."""
    signal = np.array([channel.signal for channel in track.channels])
    source, done, latest = Cursor(track.blocks(bench.block_samples)), 0, np.empty((len(signal), 0), track.dtype)
    for block in filtered:
        wanted = instants(np.arange(done, done := done + block.shape[1]))
        repeats = int((wanted < source.position).sum())
        fresh = [source.pick(wanted[repeats:])] if repeats < len(wanted) else []
        out = np.concatenate([np.repeat(latest, repeats, axis=1), *fresh], axis=1)
        latest, out = out[:, -1:], out.astype(dtype)
        out[signal] = block
        yield out


def filtered_track(
    track: Track, plan: Design | None, ratio: tuple[int, int], gaps: str, bench: Bench, overlap: bool = True
) -> Track:
    up, down = plan.rate_ratio if plan else ratio
    if plan is None and up == down:
        return track
    rows = [index for index, channel in enumerate(track.channels) if channel.signal]
    length = plan.output_length(track.length) if plan else -(-track.length * up // down)
    dtype = output_dtype(track.dtype, plan.is_complex) if plan else track.dtype
    size = len(rows) * max(track.length, length) * overlap
    bench.meter.total += len(rows) * (track.length + length)

    def read(samples: int) -> Iterator[Host]:
        if plan is None:
            blocks: Iterator[Host] = (
                np.empty((0, min(samples, length - first))) for first in range(0, length, samples)
            )
        else:
            chain = Chain(plan, bench.backend, len(rows), track.dtype, gaps)
            startup = StartupWatch(plan, bench.backend, [track.channels[row].name for row in rows], length)
            bench.startups.append(startup)
            filtered = chain.stream(startup.inputs(bench.source(track, rows, size)))
            blocks = bench.stream("compute", startup.outputs(filtered), size)
        if len(rows) < len(track.channels):
            blocks = _with_carried(track, bench, blocks, dtype, lambda m: np.minimum(m * down // up, track.length - 1))
        return blocks

    return replace(track, fs=track.fs and track.fs * up / down, length=length, dtype=dtype, read=read)


def carried_ratio(plans: list[Design | None]) -> tuple[int, int]:
    """Tracks that are only carried along change their rate with the others, if those agree."""
    ratios = {plan.rate_ratio for plan in plans if plan}
    return ratios.pop() if len(ratios) == 1 else (1, 1)


def filtered_tracks(
    recording: Recording, plans: list[Design | None], gaps: str, bench: Bench, overlap: bool = True
) -> list[Track]:
    ratio = carried_ratio(plans)
    return [
        filtered_track(track, plan, ratio, gaps, bench, overlap)
        for track, plan in zip(recording.tracks, plans, strict=True)
    ]


def convolved_track(track: Track, response: Track, mode: str, bench: Bench) -> Track:
    """The track's signal channels, each with the one impulse response or with its own."""
    rows = [index for index, channel in enumerate(track.channels) if channel.signal]
    if len(response.channels) not in (1, len(rows)) and len(rows) != 1:
        raise SpecError(
            f"impulse_response: has {len(response.channels)} channels. It needs one, or {len(rows)} as the input."
        )
    if track.fs and response.fs and abs(track.fs / response.fs - 1) > 1e-6:
        raise SpecError(
            f"impulse_response: is at {response.fs:g} Hz and the input at {track.fs:g} Hz. Resample one first."
        )
    h = response.whole().astype(np.result_type(response.dtype, float))
    if not h.size or not np.isfinite(h).all():
        raise SpecError("impulse_response: is empty or holds gaps.")
    channels = response.channels if len(rows) < len(h) else tuple(track.channels[row] for row in rows)
    (start, count), reach = transforms.mode_range(track.length, h.shape[1], mode), h.shape[1] - 1
    dtype, backend = output_dtype(track.dtype, h.dtype.kind == "c"), bench.backend
    bench.meter.total += len(rows) * track.length + len(channels) * count

    def blocks() -> Iterator[Host]:
        silence = np.zeros((len(rows), reach), dtype)
        source = Cursor(chain([silence], bench.source(track, rows, len(rows) * track.length), [silence]))
        source.take(start)
        history, step = (
            source.take(reach) if reach else silence,
            max(bench.block_samples // len(channels), 4 * reach, 1),
        )
        for first in range(0, count, step):
            x = np.concatenate([history, source.take(min(step, count - first))], axis=1)
            history = x[:, x.shape[1] - reach :]
            pairs = [(x, h[0])] if len(h) == 1 else [(x[index % len(x)][None], taps) for index, taps in enumerate(h)]
            with backend.guard():
                yield np.vstack(
                    [backend.to_host(transforms.convolve(backend, part, taps, "valid", dtype)) for part, taps in pairs]
                )

    fs = track.fs or response.fs
    start_ns = track.start_ns and fs and track.start_ns + round(start * (mode == "valid") * 1e9 / fs)
    return Track(channels, fs, count, dtype, lambda _: bench.meter.watch("compute", blocks()), start_ns or None)
