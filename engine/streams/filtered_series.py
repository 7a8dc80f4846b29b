"""Joined files filtered as one recording, and written back as the same files."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path

import numpy as np

from hofz.engine.fields import BaseOutput
from hofz.engine.monitor import Monitor
from hofz.engine.outcome import Outcome
from hofz.engine.streams.chains import host_outputs, stored_outputs
from hofz.engine.streams.context import StreamContext
from hofz.engine.streams.costs import affordable_designs
from hofz.engine.streams.designs import distinct
from hofz.engine.streams.excerpts import Margins
from hofz.engine.streams.joined_files import JoinedFiles, Member
from hofz.engine.streams.tracks import filtered_tracks, governing_plans
from hofz.engine.streams.writing import write_tracks
from hofz.filters.design import Design
from hofz.filters.running.chain import Gaps
from hofz.filters.steps import Step
from hofz.formats.helpers.blocks import Cursor
from hofz.formats.model import Recording, Track
from hofz.formats.samples import DeviceSamples
from hofz.kernels.conversion import Encoded, Encoding
from hofz.kernels.protocol import Array, Backend, Host


@dataclass
class _FilteredTrack:
    """One track of all the files, after the steps."""

    track: Track
    plan: Design | None
    cursor: Cursor
    is_on_device: bool = False  # whether the cursor's blocks are, so that each file's are stored there in its own way
    left_out: _FilteredTrack | None = None

    def _output_length(self, samples: int) -> int:
        return self.plan.output_length(samples) if self.plan else samples

    def share(self, own: Track, offset: int, context: StreamContext) -> Track:
        """The part that stems from a file's track, which starts at `offset` in the joined one."""
        up, down = self.plan.rate_ratio if self.plan else (1, 1)
        first = self._output_length(offset)
        last = self._output_length(offset + own.length)
        is_only_carried = not any(each.signal or (each.left_out and up != down) for each in own.channels)

        def pieces() -> Iterator[Array]:
            for _passed in self.cursor.pieces(first - self.cursor.position):
                context.monitor.check()
            yield from self.cursor.pieces(last - self.cursor.position)

        def encoded(encoding: Encoding | None) -> Iterator[Encoded]:
            return stored_outputs(pieces(), encoding, context, 0)

        def read(_: int) -> Iterator[Host]:
            if self.is_on_device:
                return host_outputs(pieces(), context, 0)
            blocks = context.monitor.watch("compute", pieces())
            return (_as_carried(block, own.dtype) for block in blocks) if is_only_carried else blocks

        fs = own.fs and own.fs * up / down
        # After resampling, a file's first output need not fall on its first input.
        offset_s = first / fs - offset / own.fs if own.fs and fs else 0.0
        left_out = self.left_out.share(own.left_out, offset, context) if self.left_out and own.left_out else None
        return replace(
            own,
            channels=self.track.channels,
            meaning_changed=self.track.meaning_changed,
            fs=fs,
            length=last - first,
            dtype=own.dtype if is_only_carried else self.track.dtype,
            read=DeviceSamples(read, encoded) if self.is_on_device else read,
            start_ns=None if own.start_ns is None else own.start_ns + round(offset_s * 1e9),
            offset_s=offset_s,
            filtering=self.track.filtering,
            left_out=left_out,
        )


def _as_carried(block: Host, dtype: np.dtype) -> Host:
    """In one file's own type. A value that has come over from a neighbour is held within its range."""
    if dtype.kind in "iu" and block.dtype.kind == "f":
        block = np.clip(np.nan_to_num(block), np.iinfo(dtype).min, np.iinfo(dtype).max)
    return block.astype(dtype, copy=False)


def filtering_margins(header: Recording, steps: list[Step], gaps: Gaps) -> list[Margins]:
    """Each track's, for the output of one file."""
    found = []
    plans = governing_plans(header.tracks, affordable_designs(header, steps, in_series=True))
    for track, plan in zip(header.tracks, plans, strict=True):
        margins = Margins.of(plan, gaps)
        if margins.ratio != 1 and (track.left_out or not all(channel.signal for channel in track.channels)):
            margins = replace(margins, unbounded="channels that are only carried along are resampled in one pass.")
        found.append(margins)
    return found


class FilteredSeries:
    def __init__(
        self,
        files: JoinedFiles,
        steps: list[Step],
        gaps: Gaps,
        wanted: BaseOutput,
        backend: Backend,
        block_samples: int,
    ) -> None:
        self._files = files
        self._wanted = wanted
        self._context = StreamContext(backend, Monitor(), block_samples)
        files.resources.callback(self._context.close)
        self._warnings: list[str] = []  # about the files as a whole, which come up near their end
        plans = affordable_designs(files.model, steps, in_series=True)
        self._designs = distinct(plans)
        governing = governing_plans(files.model.tracks, plans)
        joined, gaps = files.tracks(backend, gaps)
        # Without threads, which would open files ahead.
        filtered = filtered_tracks(joined, governing, gaps, self._context, self._warnings, threads=False)
        self._tracks = list(map(self._with_cursor, joined, filtered, governing, files.first_samples))

    def _with_cursor(self, source: Track, track: Track, plan: Design | None, first: int) -> _FilteredTrack:
        on_device = track.read.on_device if isinstance(track.read, DeviceSamples) else None
        found = _FilteredTrack(track, plan, Cursor(self._blocks(track, on_device)), on_device is not None)
        found.cursor.position = plan.output_length(first) if plan else first
        if track.left_out and track.left_out is not source.left_out:  # they are resampled
            found.left_out = _FilteredTrack(track.left_out, plan, Cursor(self._blocks(track.left_out)))
        return found

    def _blocks(self, track: Track, on_device: Callable[[], Iterator[Array]] | None = None) -> Iterator[Array]:
        def blocks() -> Iterator[Array]:  # so that nothing starts before a writer pulls
            if on_device:
                with self._context.backend.guard():
                    yield from on_device()
            else:
                yield from track.blocks(self._context.block_samples)

        return self._files.guarded(blocks())

    def _shares(self, member: Member, monitor: Monitor) -> list[Track]:
        parts = zip(self._tracks, member.recording.tracks, member.position.offsets, strict=True)
        context = replace(self._context, monitor=monitor)
        return [track.share(own, offset, context) for track, own, offset in parts]

    def skip(self, member: Member, monitor: Monitor) -> None:
        for track in self._shares(member, monitor):
            for _ in chain(track.blocks(), track.left_out.blocks() if track.left_out else ()):
                pass

    def write(self, member: Member, target: Path, monitor: Monitor) -> Outcome:
        context = replace(self._context, monitor=monitor)
        shares = self._shares(member, monitor)
        outcome = write_tracks(member.recording, shares, self._wanted, target, context, self._designs)
        self.skip(member, monitor)  # what the writer had no use for
        if member is self._files.first:
            outcome.warnings += self._context.startup_warnings()
        outcome.warnings += [f"in this series, {note}" for note in self._warnings]
        self._warnings.clear()
        if member.error:
            raise member.error
        return outcome
