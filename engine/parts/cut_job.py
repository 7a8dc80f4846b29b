"""One job in parts: planning them, running one, and joining them all."""

from __future__ import annotations

import json
import math
import os
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, replace
from functools import cached_property, partial
from pathlib import Path

from hofz.engine.backends import host_backend
from hofz.engine.files import provenance, storage
from hofz.engine.files.failures import DiskFullError
from hofz.engine.files.ranged import can_read_ranges
from hofz.engine.files.reserve import Reserve
from hofz.engine.monitor import Monitor, Stopped
from hofz.engine.outcome import Outcome
from hofz.engine.parts import in_place
from hofz.engine.parts.encoded import EncodedGroup, Losses, can_encode, copying, with_frame_writer
from hofz.engine.parts.estimate import Seconds, is_small, plan_parts, work_seconds
from hofz.engine.parts.folders import make_folder
from hofz.engine.parts.joining import PartBytes
from hofz.engine.parts.places import Place, locate, open_part
from hofz.engine.parts.plan import Cut, InputChanged, PartSize, Plan, Whole
from hofz.engine.parts.segments import LAYOUT_VERSION, Segment, segments_of, total_size
from hofz.engine.streams.context import StreamContext
from hofz.engine.streams.ranges import Finished, Group
from hofz.engine.streams.reading import open_input
from hofz.engine.streams.writing import output_format
from hofz.engine.work import Job, OpenInputs
from hofz.errors import HofzError
from hofz.filters.running.chain import with_smaller_blocks
from hofz.formats.catalogue import FORMATS
from hofz.formats.helpers.blocks import Encoder
from hofz.formats.model import Recording, Track
from hofz.formats.recognition import detect, head_of, packing_of
from hofz.kernels import Workload
from hofz.kernels.protocol import Backend, Host
from hofz.records import frozen
from hofz.version import VERSION


@frozen
class _Receipt:
    """What a finished part tells the joining."""

    place: Place
    backend: str
    warnings: list[str]
    losses: Losses

    def encode(self) -> str:
        fields = asdict(self)
        return json.dumps(fields.pop("place") | fields)

    @classmethod
    def decode(cls, text: str) -> _Receipt:
        fields = json.loads(text)
        place = Place(fields["name"], fields.get("before", 0), fields.get("after", 0))
        return cls(place, fields["backend"], fields["warnings"], Losses(**fields["losses"]))


class _SamplesWanted(HofzError):
    """A writer has accepted all that it can know ahead."""


class _NoLimit(Reserve):
    """For a writer that will itself write no samples."""

    def require(self, needed: float = 0, at: str | Path | None = None) -> None:
        pass


class CutJob:
    def __init__(
        self, job: Job, access: storage.Access, choose: Callable[[Workload], tuple[Backend, str]], monitor: Monitor
    ) -> None:
        """`choose` gives the back end, and the reason for it."""
        self._job = job
        self._request = job.request
        self._access = access
        self._choose = choose
        self._monitor = monitor

    @cached_property
    def _backend(self) -> Backend:
        backend, _ = self._choose(Workload(math.inf, self._is_serial))
        return backend

    def _is_serial(self) -> bool:
        with suppress(HofzError), ExitStack() as stack:  # the job meets that failure too
            inputs = OpenInputs(self._job, self._job.fetch(self._access, stack), Monitor())
            stack.callback(inputs.close)
            return self._request.workload(inputs.recordings.values()).is_serial()
        return False

    def plan(self, size: PartSize, folder: str, is_shared: bool) -> Plan | Whole:
        identity = self._identity()
        source = self._job.sources["input"]
        if storage.is_s3(source) and not can_read_ranges(source, self._request.inputs["input"]):
            return Whole("the input is on S3, in a format that has to be fetched whole.")
        with ExitStack() as stack:
            path = self._fetch(stack)
            with storage.explained(path, "read"):
                head = head_of(path)
                if packing_of(path, head, self._request.inputs["input"]):
                    return Whole("the input is compressed or in an archive, which every part would unpack again.")
                format = detect(path, head, self._request.inputs["input"]).value
            if FORMATS[format].parsed_on_opening:
                return Whole(f"{format} is parsed whole on opening, which every part would do again.")
            started = time.process_time()
            recording, context = self._open(path, self._backend.block_samples(), stack)
            opening_s = time.process_time() - started
            groups = self._request.groups_to_cut(recording, self._backend)
            seconds = work_seconds(groups, size, context)
            if is_small(groups, size, seconds):
                return Whole()
            slowest_seconds = seconds
            if self._backend.name == "cuda" and self._request.backend == "auto":  # CPU workers take parts too
                slowest_seconds = max(seconds, work_seconds(groups, size, replace(context, backend=host_backend())))
            groups = self._as_stored(recording, groups, context)
            layout = _layout_in_place(groups, folder) if is_shared else None
            estimate = Seconds(seconds, slowest_seconds, opening_s)
            plan = plan_parts(groups, size, estimate, storage.is_s3(folder), in_place=layout is not None)
            if isinstance(plan, Whole):
                return plan
            try:
                if not storage.is_s3(folder):  # the output takes about as much again
                    self._access.reserve.require(2 * total_size(segments_of(groups, plan)), at=folder)
            except DiskFullError:
                return Whole("the disk has no room for its parts beside its output.")
        make_folder(folder)
        if layout:
            in_place.create_output(folder, layout, plan.parts)
        return replace(plan, identity=identity)

    def run_part(self, cut: Cut, index: int, token: str) -> str:
        """Gives the receipt."""

        def attempt(block_samples: int) -> _Receipt:
            warnings = []
            # The file outlasts the check of the input, so that it is finished only if that passes.
            with ExitStack() as until_checked, self._unchanged(cut.plan), ExitStack() as stack:
                recording, context = self._open(self._fetch(stack), block_samples, stack)
                groups = self._as_stored(recording, self._request.groups_to_cut(recording, self._backend), context)
                segments = segments_of(groups, cut.plan)
                layout = _layout_in_place(groups, cut.folder)
                opened = open_part(cut.folder, segments, index, token, layout, self._access.reserve)
                file, place = until_checked.enter_context(opened)
                work = self._request.passes * sum(group.samples for group in groups)
                self._monitor.total = cut.plan.share_before(index + 1, work) - cut.plan.share_before(index, work)
                for segment in (each for each in segments if each.part == index):
                    blocks = segment.group.computed(segment.first, segment.stop, context)
                    self._monitor.timed("write", partial(segment.write, blocks, file))
                    if not segment.first:
                        warnings += context.startup_warnings()
                    context.startups.clear()
            losses = groups[0].losses if isinstance(groups[0], EncodedGroup) else Losses()
            return _Receipt(place, self._backend.name, warnings[:1], losses)

        return with_smaller_blocks(self._backend, attempt).encode()

    def join(self, cut: Cut, given: list[str], target: Path) -> Outcome:
        """The format's own writer makes the file, with the parts' bytes or samples, as it would in a whole run."""
        receipts = [_Receipt.decode(text) for text in given]
        outcome = with_smaller_blocks(self._backend, partial(self._join, cut, receipts, target))
        outcome.backend = ", ".join(sorted({receipt.backend for receipt in receipts}))
        outcome.backend_reason = "each part ran on the back end of its worker"
        outcome.warnings += [note for receipt in receipts for note in receipt.warnings][:1]
        return outcome

    def _join(self, cut: Cut, receipts: list[_Receipt], target: Path, block_samples: int) -> Outcome:
        places = [receipt.place for receipt in receipts]
        uris = [f"{cut.folder}/{place.name}" for place in places]
        with self._unchanged(cut.plan), ExitStack() as stack:
            recording, context = self._open(self._fetch(stack), block_samples, stack)
            groups = self._request.groups_to_cut(recording, self._backend)
            stored = self._as_stored(recording, groups, context)
            segments = locate(segments_of(stored, cut.plan), cut.folder, places)
            of_group = defaultdict(list)
            for segment in segments:
                of_group[segment.group].append(segment)
            if isinstance(stored[0], EncodedGroup):
                self._monitor.reserve = _NoLimit()
                frames = PartBytes(cut.folder, segments, uris, self._monitor, self._access.reserve)
                target = with_frame_writer(target, copying(target, frames, [each.losses for each in receipts]))
                finished = [Finished(groups[0], _no_samples)]
            else:
                finished = [Finished(group, partial(_stored, of_group[group], uris, context)) for group in groups]
            return self._request.join(recording, finished, target, context)

    def _fetch(self, stack: ExitStack) -> Path:
        return self._job.fetch(self._access, stack)["input"]

    def _open(self, path: Path, block_samples: int, stack: ExitStack) -> tuple[Recording, StreamContext]:
        name = self._job.names["input"]
        self._monitor.total = self._monitor.done = 0
        recording = stack.enter_context(open_input(self._request.inputs["input"], path, name, self._monitor))
        context = StreamContext(self._backend, self._monitor, block_samples, name)
        stack.callback(context.close)
        return recording, context

    def _identity(self) -> str:
        source = self._job.sources["input"]
        found = provenance.input_identity(source, self._job.access_to(source, self._access))
        # A file in the service's store never changes, but a worker may have a copy with another time.
        decisive = found["size"] if source in self._job.stored else found
        return provenance.fingerprint({"hofz": VERSION, "layout": LAYOUT_VERSION}, decisive)

    @contextmanager
    def _unchanged(self, plan: Plan) -> Iterator[None]:
        """An input that changes while it is read may also seem damaged."""

        def check() -> None:
            if self._identity() != plan.identity:
                raise InputChanged(f"{self._job.names['input']}: changed while its parts were being made.")

        check()
        try:
            yield
        except Stopped:
            raise
        except HofzError:
            check()
            raise
        check()

    def _as_stored(self, recording: Recording, groups: list[Group], context: StreamContext) -> list[Group]:
        """The groups as parts hold them. Their writer is tried, up to its first sample, so it raises what it refuses.

        Formats that need a library of their own are not tried, since they may first copy much of the input.
        """
        name = os.path.basename(self._job.target or "")
        if FORMATS[output_format(recording, self._request.output, Path(name))].extra:
            return groups
        stored = list(groups)

        def note_encoder(track: Track, encode: Encoder, header: bytes, trailer: bytes) -> None:
            if can_encode(groups, track, encode):
                stored[0] = EncodedGroup(groups[0], encode, header, trailer)
            raise _SamplesWanted

        with storage.scratch() as scratch, suppress(_SamplesWanted):
            trial = replace(context, monitor=Monitor())
            trial.monitor.reserve = _NoLimit()
            finished = [Finished(group, _no_samples) for group in groups]
            self._request.join(recording, finished, with_frame_writer(scratch / name, note_encoder), trial)
        return stored


def _no_samples() -> Iterator[Host]:
    raise _SamplesWanted


def _layout_in_place(groups: list[Group], folder: str) -> in_place.Layout | None:
    """None where parts need files of their own."""
    return groups[0].layout if isinstance(groups[0], EncodedGroup) and in_place.is_local(folder) else None


def _stored(segments: list[Segment], uris: list[str], context: StreamContext) -> Iterator[Host]:
    blocks = (block for segment in segments for block in segment.read(uris[segment.part]))
    return context.stream("compute", blocks, total_size(segments))
