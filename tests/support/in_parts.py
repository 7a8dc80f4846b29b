"""Runs a job in parts, as workers would, in the current folder."""

import os
from contextlib import ExitStack
from pathlib import Path

from random_chains import FS

from hofz.engine.monitor import Monitor
from hofz.engine.parts.folders import discard_parts, parts_folder
from hofz.engine.parts.plan import Cut, PartSize, Plan
from hofz.engine.requests import parse_job
from hofz.engine.runner import Runner
from hofz.engine.work import Job

LOWPASS = [{"op": "lowpass", "cutoff_hz": 100}]


def job_of(source, target, steps, fs=FS, reading=None, **fields):
    given = {"uri": source, **({"fs": fs} if fs else {}), **(reading or {})}
    request = parse_job({"input": given, "steps": steps, "backend": "numpy", **fields})
    return Job(request, {"input": os.path.abspath(source)}, os.path.abspath(target))


def planned(job, samples):
    folder = parts_folder(job.target, "test")
    plan = Runner().plan(job, PartSize(samples=samples), folder)
    assert isinstance(plan, Plan), plan
    return Cut(Plan.decode(plan.encode()), folder)


def run_parts(job, cut):
    """Last first, each by a runner of its own."""
    return [Runner().run_part(job, cut, index, Monitor(), "t") for index in reversed(range(cut.plan.parts))][::-1]


def joined(job, cut, receipts):
    with ExitStack() as stack:
        staged = Runner().join(job, cut, receipts, Monitor(), "t", stack)
        staged.publish()
    discard_parts(cut.folder)
    return staged.outcome


def both_ways(source, ending, steps, samples, **fields):
    """Writes whole.* and cut.*, and checks that they are told of alike."""
    whole = Runner().run(job_of(source, f"whole{ending}", steps, **fields))
    job = job_of(source, f"cut{ending}", steps, **fields)
    cut = planned(job, samples)
    outcome = joined(job, cut, run_parts(job, cut))
    assert (outcome.clipped, outcome.rows, outcome.reports) == (whole.clipped, whole.rows, whole.reports)
    assert [note for note in outcome.warnings if "start-up" not in note] == [
        note for note in whole.warnings if "start-up" not in note
    ]
    assert Runner().run(job).skipped and not list(Path().glob(".hofz*"))
    return outcome
