"""Jobs and batches as users see them."""

from __future__ import annotations

import json
from datetime import UTC, datetime
from typing import Any, Literal

from pydantic import BaseModel

from hofz.jobs.ledger import Record

Status = Literal["queued", "running", "succeeded", "failed", "canceled"]
STATUSES: tuple[Status, ...] = ("queued", "running", "succeeded", "failed", "canceled")
ENDED = STATUSES[2:]


class Failure(BaseModel):
    type: str
    detail: str


class Result(BaseModel):
    url: str
    uri: str | None = None
    name: str | None = None
    bytes: int | None = None
    skipped: bool = False
    clipped_samples: int = 0


class Entry(BaseModel):
    id: str  # first, so that a shell script can cut it out
    created_at: datetime
    started_at: datetime | None
    ended_at: datetime | None


class Job(Entry):
    kind: str
    status: Status
    progress: float
    priority: int
    attempts: int
    input: str | None
    batch: str | None
    worker: str | None
    backend: str | None
    waiting_for: str | None
    seconds: dict[str, float]
    filter: dict[str, Any] | None
    warnings: list[str]
    error: Failure | None
    result: Result | None


class Batch(Entry):
    status: Status
    progress: float
    priority: int
    input: str | None
    total: int
    counts: dict[Status, int]
    skipped: int
    passed_over: int = 0
    waiting_for: str | None


def _shown(text: str | None) -> str | None:
    """A path need not be valid UTF-8, but JSON does."""
    return text and text.encode(errors="backslashreplace").decode()


def _times(record: Record) -> dict[str, Any]:
    moments = {name: record.get(name) for name in ("created", "started", "ended")}
    return {f"{name}_at": value and datetime.fromtimestamp(float(value), UTC) for name, value in moments.items()}


def _waiting(record: Record, status: str, workers: list[dict[str, Any]] | None) -> str | None:
    if status == "queued" and "outage" in record:
        return f"the end of an outage: {_shown(json.loads(record['outage'])['detail'].rstrip('.'))}"
    if status != "queued" or workers is None:
        return None
    if record["lane"] == "cuda" and all(worker["backend"] != "cuda" for worker in workers):
        return "a GPU worker: backend is cuda, and no worker with a working GPU is there"
    return None if workers else "a worker: none is running"


def job_view(record: Record, workers: list[dict[str, Any]] | None = None) -> Job:
    status, outcome, result = record["status"], json.loads(record.get("outcome", "{}")), None
    if status == "succeeded":
        result = Result(
            url=f"/v1/jobs/{record['id']}/result",
            uri=_shown(record.get("uri")),
            name=_shown(record.get("result", "").rpartition("/")[2]) or None,
            bytes=outcome.get("bytes"),
            skipped="skipped" in record,
            clipped_samples=outcome.get("clipped", 0),
        )
    error, waiting = json.loads(record.get("error", "null")), _waiting(record, status, workers)
    return Job.model_validate(
        {
            **{name: record.get(name) for name in ("id", "kind", "priority", "attempts", "batch", "worker")},
            **_times(record),
            "status": status,
            "progress": 1 if status == "succeeded" else record.get("progress", 0),
            "input": _shown(record.get("source") or record.get("label")),
            "backend": outcome.get("backend"),
            "waiting_for": waiting,
            "seconds": outcome.get("seconds", {}),
            "filter": outcome.get("filter"),
            "warnings": [*map(_shown, outcome.get("warnings", [])), *([f"waiting for {waiting}."] if waiting else [])],
            "error": error and error | {"detail": _shown(error["detail"])},
            "result": result,
        }
    )


def batch_view(record: Record, workers: list[dict[str, Any]] | None = None) -> Batch:
    status, counts = (
        record.get("ending") or ("running" if "started" in record else "queued"),
        {s: int(record[s]) for s in STATUSES},
    )
    return Batch.model_validate(
        {
            **{name: record[name] for name in ("id", "priority", "total", "skipped")},
            **_times(record),
            "status": status,
            "progress": sum(counts[each] for each in ENDED) / int(record["total"]),
            "input": _shown(record.get("label")),
            "counts": counts,
            "passed_over": record.get("passed_over", 0),
            "waiting_for": _waiting(record, "queued" if counts["queued"] else status, workers),
        }
    )
