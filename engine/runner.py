"""The one entry to the engine, for the command line, the Python API and the workers."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from hofz.engine.files import provenance
from hofz.engine.files.failures import OutageError
from hofz.engine.files.storage import Access
from hofz.engine.kinds.base import BaseJob
from hofz.engine.monitor import Monitor, Stopped
from hofz.engine.outcome import Outcome
from hofz.engine.outputs import OutputFile, output_of
from hofz.engine.packs import Prepared, SharedSyncs, compute_together, open_inputs
from hofz.engine.parts.plan import Cut, PartSize, Plan, Whole
from hofz.engine.remote import Service, run_on_service
from hofz.engine.streams.context import StreamContext
from hofz.engine.streams.series import Series
from hofz.engine.work import Gathering, Job, OpenInputs
from hofz.errors import BackendError, FormatError, HofzError
from hofz.filters.running.chain import with_smaller_blocks
from hofz.kernels import Workload, choose_for
from hofz.kernels.protocol import Backend
from hofz.records import frozen

if TYPE_CHECKING:
    from hofz.engine.parts.cut_job import CutJob

LOCAL = "local"  # the token of every attempt that is not a worker's
_LEAST_CUT_BYTES = 2 << 20


@frozen
class Staged:
    """A finished result that nobody can see yet. `sync`, `publish` and `settle` follow, in that order."""

    outcome: Outcome
    file: OutputFile | None  # None if the result is JSON
    tidy: Callable[[], None] = lambda: None  # removes what the published result has made useless

    @property
    def has_files(self) -> bool:
        return self.file is not None

    def sync(self) -> None:
        if self.file:
            self.file.sync()

    def publish(self) -> None:
        if self.file:
            self.file.publish()

    def settle(self, synced: set[str]) -> None:
        if self.file:
            self.file.settle(synced)
        self.tidy()
        if self.outcome.failure:
            raise FormatError(self.outcome.failure)


class Runner:
    """Runs jobs, one at a time.

    Args:
        access: the folders and buckets that jobs may use; by default, all.
        auto_backend: what `auto` means here; by default, the best that works.
        series: the files of a continuous batch. The runner then keeps its state from one to the next, until `close`.
        service: has each job computed there. The output still lands as a local run's would.
    """

    def __init__(
        self,
        access: Access | None = None,
        auto_backend: Backend | None = None,
        series: list[str] | None = None,
        service: Service | None = None,
    ) -> None:
        self._access = access or Access()
        self._auto_backend = auto_backend
        self._sources = series
        self._series: Series | None = None
        self._service = service

    def close(self) -> None:
        if self._series:
            self._series.close()

    def run(self, job: Job | Gathering, monitor: Monitor | None = None) -> Outcome:
        """Stages the result and publishes it."""
        with ExitStack() as stack:
            staged = self.stage(job, monitor or Monitor(), LOCAL, stack)
            staged.sync()
            staged.publish()
            staged.settle(set())
        return staged.outcome

    def run_pack(self, jobs: Sequence[Job], monitor: Monitor) -> list[Outcome | Exception]:
        """As `run` for small files of one batch. Gives each one's outcome, or the error with which it failed alone."""
        pack = [Prepared(job, monitor) for job in jobs]
        staged: dict[int, Staged] = {}  # by their places in the pack
        failures: dict[int, Exception] = {}
        synced_folders: set[str] = set()

        def run_phase(phase: Callable[[int], None], place: int) -> None:
            try:
                if place not in failures:
                    phase(place)
            except (BackendError, Stopped):
                raise
            except (HofzError, MemoryError) as error:
                failures[place] = error.with_traceback(None)

        def stage(place: int) -> None:
            monitor.check()
            staged[place] = self.stage_prepared(pack[place], LOCAL, stack)
            syncs.start(staged[place].file)

        places = range(len(pack))
        with closing(SharedSyncs(LOCAL)) as syncs, ExitStack() as stack:
            self.prepare(pack, stack)
            for place in places:
                run_phase(stage, place)
            syncs.run([partial(run_phase, lambda each: staged[each].sync(), place) for place in places])
            for place in places:
                run_phase(lambda each: staged[each].publish(), place)
            for place in places:
                run_phase(lambda each: staged[each].settle(synced_folders), place)
        return [failures.get(place) or staged[place].outcome for place in places]

    def prepare(self, pack: Sequence[Prepared], stack: ExitStack) -> None:
        """Gets ahead with small files of one batch, which must stay on this stack until they are staged."""
        if self._sources or self._service:
            return
        shared_recipe = pack[0].job.request.recipe
        open_inputs(pack, partial(output_of, access=self._access, recipe=shared_recipe), self._access, stack)
        compute_together(pack, self._choose)

    def stage_prepared(self, prepared: Prepared, token: str, stack: ExitStack) -> Staged:
        """As `stage`."""
        job = prepared.job
        monitor = prepared.monitor
        if prepared.file is None:
            return self.stage(job, monitor, token, stack)
        monitor.reserve = self._access.reserve

        def write(target: Path) -> Outcome:
            if prepared.finish:
                with suppress(MemoryError):  # on its own, it is tried with smaller blocks
                    outcome = prepared.finish(target, monitor)
                    outcome.backend_reason = prepared.backend_reason
                    return outcome
            if prepared.inputs:
                return self._compute(job, prepared.inputs, target, monitor)
            return self._write(job, monitor, stack, target)

        return Staged(prepared.file.stage(write, token, stack), prepared.file)

    def stage(self, job: Job | Gathering, monitor: Monitor, token: str, stack: ExitStack) -> Staged:
        """Builds the result, unless it is up to date.

        `token` keeps this attempt's hidden files apart from another's. Closing the stack removes them.
        """
        monitor.reserve = self._access.reserve
        if isinstance(job, Gathering):
            from hofz.engine.gathering import Gatherer

            gatherer = Gatherer(job, self._access, monitor)
            table = gatherer.output()
            return Staged(table.stage(gatherer.write, token, stack), table, gatherer.tidy)
        if job.target is None:
            inputs = OpenInputs(job, job.fetch(self._access, stack), monitor)
            return Staged(self._compute(job, inputs, None, monitor), None)
        file = self._output(job)
        if self._series:
            return self._stage_in_series(self._series, job, file, monitor, token, stack)
        return Staged(file.stage(partial(self._write, job, monitor, stack), token, stack), file)

    def is_current(self, job: Job) -> bool:
        """Whether its output is up to date."""
        try:
            return self._output(job).check().state == "current"
        except HofzError:
            return False

    def series_reason(self, request: BaseJob) -> str | None:
        """Why the files of the series are best taken in order by one runner; None if any runner may take any."""
        series = self._series_for(request)
        return series.single_pass_reason if series else None

    def plan(self, job: Job, size: PartSize, folder: str, is_shared: bool = True) -> Plan | Whole:
        """How to cut the job into parts, whose files go into `folder`; or why it is left to `stage`.

        A folder that is not shared is this worker's copy of one.
        """
        if not job.request.can_be_cut or not job.target or not job.sources:
            return Whole()
        try:
            source = job.sources["input"]
            found = provenance.input_identity(source, job.access_to(source, self._access), content=False)
            if provenance.total_bytes(found) < _LEAST_CUT_BYTES and not size.samples:
                return Whole()
            if self._sources:
                return Whole("the parts of a continuous batch are its files.")
            if self._output(job).check().state == "current":
                return Whole()
            return self._cut(job, Monitor()).plan(size, folder, is_shared)
        except OutageError:
            raise
        except (HofzError, MemoryError):  # `stage` meets it too, and words it as for any job
            return Whole()

    def run_part(self, job: Job, cut: Cut, index: int, monitor: Monitor, token: str) -> str:
        """Stores the part durably in the cut's folder, and gives a receipt.

        The name of a file of its own starts with the index and the token.
        """
        return self._cut(job, monitor).run_part(cut, index, token)

    def join(self, job: Job, cut: Cut, receipts: list[str], monitor: Monitor, token: str, stack: ExitStack) -> Staged:
        """As `stage`, from the parts with these receipts, in order. Their files stay."""
        file = self._output(job)
        return Staged(file.stage(partial(self._cut(job, monitor).join, cut, receipts), token, stack), file)

    def _cut(self, job: Job, monitor: Monitor) -> CutJob:
        from hofz.engine.parts.cut_job import CutJob

        monitor.reserve = self._access.reserve
        return CutJob(job, self._access, partial(self._choose, job.request), monitor)

    def _series_for(self, request: BaseJob) -> Series | None:
        if self._sources and not self._series:
            self._series = request.series(self._sources, self._access)
        return self._series

    def _output(self, job: Job) -> OutputFile:
        return output_of(job, self._access, self._series_for(job.request))

    def _stage_in_series(
        self, series: Series, job: Job, recorded: OutputFile, monitor: Monitor, token: str, stack: ExitStack
    ) -> Staged:
        """Headers are opened only if the output is not current for the files that its provenance names."""
        found = recorded.check()
        if found.state == "current":
            return Staged(Outcome.skipping(found.record), recorded)
        needed = series.needed(job.index)
        # A doubtful output keeps its fingerprint, so that it stays untouched if it proves right.
        file = recorded if found.state == "doubtful" else output_of(job, self._access, series, needed)

        def is_serial() -> bool:
            header = series.header(job.index)
            return header is not None and job.request.workload([header]).is_serial()

        backend, reason = self._choose(job.request, Workload(math.inf, is_serial))

        def write(target: Path) -> Outcome:
            def attempt(block_samples: int) -> Outcome:
                new_writer = partial(job.request.series_writer, backend=backend, block_samples=block_samples)
                return series.write(job.index, needed, new_writer, target, monitor)

            return replace(with_smaller_blocks(backend, attempt), backend_reason=reason)

        return Staged(file.stage(write, token, stack), file)

    def _write(self, job: Job, monitor: Monitor, stack: ExitStack, target: Path) -> Outcome:
        paths = job.fetch(self._access, stack, as_files=self._service is not None)
        if self._service:
            return run_on_service(self._service, job, paths, target, monitor.report)
        return self._compute(job, OpenInputs(job, paths, monitor), target, monitor)

    def _choose(self, request: BaseJob, work: Workload) -> tuple[Backend, str]:
        """The back end, and the reason for it."""
        return choose_for(work, request.backend, self._auto_backend)

    def _compute(self, job: Job, inputs: OpenInputs, target: Path | None, monitor: Monitor) -> Outcome:
        request = job.request

        def attempt(block_samples: int) -> Outcome:
            monitor.total = monitor.done = 0
            context = StreamContext(backend, monitor, block_samples, job.names.get("input"))
            with closing(inputs), closing(context):
                return request.run(inputs.recordings, target, context)

        with closing(inputs):
            backend, reason = self._choose(request, request.workload(inputs.recordings.values()))
            outcome = with_smaller_blocks(backend, attempt)
        outcome.backend_reason = reason
        return outcome
