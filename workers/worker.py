"""A worker process: claims jobs from the ledger, keeps their leases, and commits them."""

from __future__ import annotations

import json
import logging
import os
import socket
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any, TypeVar

import httpx
import orjson

from hofz.jobs import logs, storage
from hofz.jobs.broker import Bell
from hofz.jobs.ledger import Claim, Ledger, Record, RedisError
from hofz.jobs.requests import BatchRequest, JobRequest, parse_batch, parse_job
from hofz.jobs.settings import Settings
from hofz.jobs.store import Deployment
from hofz.kernels import choose_backend, get_backend
from hofz.kernels.cuda.probe import probe
from hofz.kernels.errors import DeviceLostError, HofzError
from hofz.kernels.threads import usable_cpus
from hofz.kernels.version import VERSION
from hofz.workers.attempt import Attempt
from hofz.workers.meter import Meter, Stopped
from hofz.workers.series import Series
from hofz.workers.warmup import warm_up

T = TypeVar("T")
_BEAT_SECONDS = 0.25
_TURN_SECONDS = 1.0  # then other messages get a turn


def patiently(call: Callable[[], T]) -> T:
    """Waits out an absent Redis: finished work is not thrown away for it."""
    while True:
        try:
            return call()
        except RedisError:
            time.sleep(0.3)


class Worker:
    def __init__(self, settings: Settings, bell: Bell, name: str) -> None:
        self.settings, self.bell, self.name = settings, bell, name
        self.ledger, self.host = Ledger(settings), socket.gethostname()
        self.fixed_threads, self.parent = bool(os.environ.get("HOFZ_THREADS")), os.getppid()
        self.backend, self.reason = choose_backend(settings.backend)
        self.lanes = "any cuda" if self.backend.name == "cuda" else "any"
        self.current: tuple[Record, Meter] | None = None
        self.held: tuple[str, Series] | None = None  # a continuous batch, and its state
        self._batch = lru_cache(8)(self._load_batch)

    def start(self) -> None:
        patiently(self.ledger.check_version)
        patiently(lambda: self.ledger.forget_worker(self.name))
        storage.sweep(Path(tempfile.gettempdir()))
        warm_up(self.backend)
        patiently(self._announce)
        logs.event("worker.ready", worker=self.name, backend=self.backend.name, reason=self.reason)
        threading.Thread(target=self._beat, daemon=True).start()

    def _announce(self) -> None:
        self.deployment = Deployment.for_worker(self.settings, self.ledger)
        about = {
            "name": self.name,
            "host": self.host,
            "pid": os.getpid(),
            "version": VERSION,
            "backend": self.backend.name,
            "reason": self.reason,
            "self_test": probe().self_test if self.settings.backend in ("auto", "cuda") else "not run",
            "job": self.current and self.current[0]["id"],
        }
        self.ledger.call("announce", worker=self.name, lanes=self.lanes, about=json.dumps(about))

    def _beat(self) -> None:
        beats = 0
        while os.getppid() == self.parent:
            time.sleep(_BEAT_SECONDS)
            beats += 1
            try:
                if current := self.current:
                    self._renew(*current)
                if beats % 4 == 0:
                    self._announce()
                    self.bell.reconcile(self.ledger)
            except RedisError:
                continue
            except Exception:  # leases depend on this thread, so it outlives any failure
                logs.event("worker.beat_failed", logging.ERROR, trace=True)
        os._exit(1)  # the Celery process is gone, so no message would ever come again

    def _renew(self, job: Record, meter: Meter, seal: bool = False) -> None:
        busy = self.ledger.call(
            "renew",
            id=job["id"],
            token=job["token"],
            worker=self.name,
            host=self.host,
            holding=self.held and self.held[0],
            lease=self.settings.lease_seconds,
            progress=round(meter.progress, 4),
            seal=seal,
        )
        meter.stopped |= not busy
        self._share_cores(busy)

    def _share_cores(self, busy_workers: int) -> None:
        if busy_workers and not self.fixed_threads:
            os.environ["HOFZ_THREADS"] = str(max(usable_cpus() // busy_workers, 1))

    def drain(self) -> None:
        """Runs jobs until none is ready, or the turn is over."""
        deadline = time.monotonic() + _TURN_SECONDS
        while claim := self._claim():
            self._run(claim)
            if time.monotonic() > deadline and not self.held:
                self.bell.ring(claim.job["lane"])
                return
        if self.held:
            self.held[1].close()
            self.held = None

    def _claim(self) -> Claim | None:
        with suppress(RedisError):  # the reconciler wakes a worker when Redis is back
            return self.ledger.claim(self.name, self.host, self.lanes, self.held and self.held[0])
        return None

    def _load_batch(self, id: str) -> BatchRequest:
        if (text := patiently(lambda: self.ledger.text("batch", id, "request"))) is None:
            raise Stopped("the batch was deleted.")
        return parse_batch(orjson.loads(text))

    def _attempt(self, claim: Claim, meter: Meter) -> Attempt:
        job, series = claim.job, None
        batch = self._batch(job["batch"]) if "batch" in job else None
        request: JobRequest = (
            batch.job_for(job["source"], job["target"]) if batch else parse_job(orjson.loads(claim.request))
        )
        backend = self.backend if request.backend == "auto" else get_backend(request.backend)
        if batch and batch.continuous:
            if not self.held or self.held[0] != job["batch"]:
                sources = patiently(lambda: self.ledger.batch_sources(job["batch"]))
                self.held = job["batch"], Series(sources, self.deployment.access, backend)
            series = self.held[1]

        def seal() -> None:
            patiently(lambda: self._renew(job, meter, seal=True))
            meter.check()

        return Attempt(job, request, self.deployment, backend, meter, seal, series)

    def _run(self, claim: Claim) -> None:
        job, meter, fields = claim.job, Meter(), dict[str, Any]()
        self.current, status = (job, meter), "succeeded"
        failure: Exception | None = None
        self._share_cores(claim.busy_workers)
        try:
            fields = self._attempt(claim, meter).run()
        except (DeviceLostError, httpx.HTTPError) as error:
            status, failure = "lost", error
        except HofzError as error:
            status, failure = "failed", error
        except MemoryError:
            status, failure = "failed", MemoryError("the worker ran out of memory, even with small blocks.")
        except Exception as error:
            logs.event("job.crashed", logging.ERROR, trace=True, job=job["id"])
            status, failure = "failed", RuntimeError(f"an internal error ({type(error).__name__}); see the worker log.")
        if failure:
            fields = {"error": json.dumps({"type": type(failure).__name__, "detail": str(failure)[:2000]})}
        committed = patiently(lambda: self.ledger.commit(job, status, **fields))
        self.current = None
        if not committed and (store := self.deployment.store):
            store.remove("job", job["id"], job["token"])
        level = logging.WARNING if failure else logging.DEBUG if "batch" in job else logging.INFO
        details = {"error": str(failure)} if failure else {"samples": meter.samples}
        logs.event(f"job.{status if committed else 'abandoned'}", level, job=job["id"], worker=self.name, **details)
        if "continuation" in job:
            with suppress(RedisError):
                self.bell.resume_pipelines(self.ledger)
        if isinstance(failure, DeviceLostError):
            os._exit(70)  # CUDA recovers only in a new process, which Celery starts
        if status == "lost":
            time.sleep(3)  # the gateway may be restarting
