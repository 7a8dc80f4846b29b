"""The Celery app, which `hofz serve` and `hofz worker` start with one spawned child each."""

from __future__ import annotations

import os
from contextlib import suppress
from functools import cache
from typing import TYPE_CHECKING, Any

from celery import signals
from celery.exceptions import Ignore
from kombu.utils import json

from hofz.jobs import logs
from hofz.jobs.broker import DRAIN, FILTER, Bell, celery_app
from hofz.jobs.ledger import Ledger, RedisError
from hofz.jobs.settings import Settings
from hofz.kernels.errors import HofzError

if TYPE_CHECKING:
    from hofz.workers.worker import Worker

settings = Settings.load()
app = celery_app(settings)
_NAME = "HOFZ_WORKER_NAME"


@cache
def _worker() -> Worker:
    from hofz.workers.worker import Worker  # only in the child: CUDA does not survive a fork

    logs.configure(settings.log_level)
    worker = Worker(settings, Bell(app), os.environ[_NAME])
    worker.start()
    return worker


def _drain() -> None:
    _worker().drain()


def _filter(task: Any, *arguments: Any, resume: str | None = None, **fields: Any) -> dict[str, Any]:
    """`hofz.filter`, for other Celery apps: takes a job's JSON, after the previous step's result in a chain.

    The first delivery only files the job. When that has ended, the ledger has the task sent again to return the
    result and let the chain go on: a pipeline outlives its workers, and no worker sits waiting.
    """
    from hofz.jobs.desk import Desk
    from hofz.jobs.requests import parse_job
    from hofz.jobs.views import job_view
    from hofz.workers.worker import patiently

    worker = _worker()
    if resume is None:
        if not all(isinstance(each, dict) for each in arguments[-1:]):
            raise ValueError('hofz.filter takes a job as JSON, such as {"input": {"uri": ...}, "steps": [...]}.')
        raw = fields or (dict(arguments[-1]) if arguments else {})
        previous = arguments[0] if len(arguments) > (not fields) else None
        if "input" not in raw and previous is not None:
            earlier = previous.get("id") if isinstance(previous, dict) else None
            raw["input"] = {"job": earlier} if earlier else {"uri": previous} if isinstance(previous, str) else previous
        options = task.signature_from_request().options
        kept = (
            "task_id",
            "root_id",
            "parent_id",
            "group_id",
            "group_index",
            "chord",
            "chain",
            "link",
            "link_error",
            "reply_to",
        )
        continuation = json.dumps({name: options[name] for name in kept if options.get(name) is not None})
        desk = Desk(worker.ledger, worker.bell, worker.deployment)
        try:
            patiently(lambda: desk.submit(parse_job(raw), raw, None, f"celery:{task.request.id}", continuation))
        except HofzError as error:
            raise ValueError(str(error)) from None  # a type that the sender has
        raise Ignore
    record = patiently(lambda: worker.ledger.get("job", resume))
    if record is None or not patiently(lambda: worker.ledger.owes("celery", f"job:{resume}")):
        raise Ignore  # it was sent twice
    job = job_view(record)
    if job.result is None:
        raise RuntimeError(f"hofz job {job.id} {job.status}: {job.error.detail if job.error else 'it was canceled.'}")
    inline = json.loads(worker.ledger.text("job", job.id, "result") or "{}")
    return {
        "id": job.id,
        "status": job.status,
        "uri": job.result.uri,
        "url": job.result.url,
        "warnings": job.warnings,
        **inline,
    }


def _settle(task: Any, status: str, value: Any, id: str, arguments: Any, fields: dict[str, Any], info: Any) -> None:
    """Runs after Celery has stored the result and sent the chain on."""
    if "resume" in fields:
        with suppress(RedisError):
            _worker().ledger.settle("celery", f"job:{fields['resume']}")


def _stop_claiming(**_: Any) -> None:
    with suppress(RedisError):
        Ledger(settings).redis.set(f"hofz:draining:{os.environ[_NAME]}", 1, ex=int(settings.drain_seconds) + 60)


def _sign_off(**_: Any) -> None:
    with suppress(RedisError):
        Ledger(settings).forget_worker(os.environ[_NAME])


app.task(name=DRAIN, ignore_result=True)(_drain)
app.task(name=FILTER, bind=True, throws=(ValueError, RuntimeError), after_return=_settle)(_filter)
signals.setup_logging.connect(lambda **_: logs.configure(settings.log_level), weak=False)
signals.worker_process_init.connect(lambda **_: _worker(), weak=False)
signals.task_prerun.connect(lambda **_: _worker().note_message(serving=True), weak=False)
signals.task_postrun.connect(lambda **_: _worker().note_message(serving=False), weak=False)
signals.worker_shutting_down.connect(_stop_claiming)
signals.worker_shutdown.connect(_sign_off)
