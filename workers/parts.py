"""The three attempts at a job that is cut: planning it, running one part, and joining the parts."""

from __future__ import annotations

from functools import partial
from pathlib import Path

from hofz.engine.files import storage
from hofz.engine.parts import in_place
from hofz.engine.parts.plan import Cut, InputChanged, PartSize, Plan, Whole
from hofz.engine.runner import Runner
from hofz.errors import StorageError
from hofz.jobs import data_folder
from hofz.jobs.claims import PartFinished, Planned
from hofz.jobs.part_files import parts_location
from hofz.jobs.records import FinishedPart
from hofz.workers.attempt import Attempt


def plan(attempt: Attempt, runner: Runner, size: PartSize) -> Planned | Whole:
    job = attempt.job
    folder = parts_location(job.id, job.token, job.target)
    found = runner.plan(attempt.work, size, attempt.path_of(folder), is_shared=not attempt.returns_through_gateway)
    return found if isinstance(found, Whole) else Planned(found.parts, found.encode(), folder)


def run_part(attempt: Attempt, runner: Runner, plan_json: str) -> PartFinished:
    job = attempt.job
    monitor = attempt.monitor
    assert job.part is not None
    cut = _cut(attempt, plan_json)
    try:
        receipt = runner.run_part(attempt.work, cut, job.part, monitor, job.token)
    except StorageError:
        if storage.is_s3(cut.folder) or Path(cut.folder).is_dir():
            raise
        # This too calls for a new plan.
        raise InputChanged(f"{cut.folder}: was removed while the parts in it were being made.") from None
    if attempt.returns_through_gateway:
        for path in Path(cut.folder).glob(f"{job.part}-{job.token}*"):
            attempt.retry_through_outage(partial(attempt.remote.upload_part, path))
            path.unlink()
    seconds = {str(phase): spent for phase, spent in monitor.seconds.items()}
    return PartFinished(receipt, monitor.samples, seconds)


def join(attempt: Attempt, runner: Runner, plan_json: str, finished: list[FinishedPart]) -> None:
    """In place of `Attempt.stage`."""
    cut = _cut(attempt, plan_json)
    if attempt.returns_through_gateway:
        for name in attempt.remote.part_files():
            index, _, rest = name.partition("-")
            if name == in_place.OUTPUT or (index.isdigit() and rest.startswith(finished[int(index)].token)):
                attempt.remote.download_part(Path(cut.folder, name))
    receipts = [part.receipt for part in finished]
    attempt.staged = runner.join(attempt.work, cut, receipts, attempt.monitor, attempt.job.token, attempt.stack)


def _cut(attempt: Attempt, plan_json: str) -> Cut:
    parts = attempt.job.parts
    assert parts and parts.folder
    folder = attempt.path_of(parts.folder)
    if data_folder.holds(parts.folder):  # the job may have been planned in a copy of the data folder
        with storage.explained(folder, "written"):
            storage.make_folders(Path(folder))
    return Cut(Plan.decode(plan_json), folder)
