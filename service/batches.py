"""The routes of batches."""

from __future__ import annotations

import json
from itertools import islice
from typing import Any

from fastapi import APIRouter, Response
from fastapi.responses import StreamingResponse
from pydantic import BaseModel
from starlette.concurrency import run_in_threadpool

from hofz.jobs.desk import ConflictError
from hofz.jobs.outputs import dry_run
from hofz.jobs.requests import BatchRequest, batch_adapter
from hofz.jobs.views import Batch, Status, batch_view
from hofz.service.context import Body, Context, Cursor, Key, Limit, Owner, Shared, Wait, parsed
from hofz.service.jobs import EVENTS, JobPage, accepted
from hofz.service.upkeep import erase

router = APIRouter(tags=["batches"])
_DRY_RUN_FILES = 1000


class BatchPage(BaseModel):
    items: list[Batch]
    next: int | None


class DryRun(BaseModel):
    total: int
    files: list[dict[str, str]]


def _rehearse(context: Context, request: BatchRequest) -> Response:
    pairs = context.desk.plan(request)
    files = list(islice(dry_run(request, pairs, context.desk.deployment.access), _DRY_RUN_FILES))
    return Response(json.dumps({"total": len(pairs), "files": files}), media_type="application/json")


@router.post(
    "/v1/batches",
    status_code=202,
    response_model=Batch,
    responses={
        200: {"model": Batch | DryRun, "description": "It ended in time; or a dry run, with the first 1,000 files"}
    },
)
async def submit_batch(body: Body, context: Shared, owner: Owner, key: Key = None, wait: Wait = 0) -> Response:
    request, raw = await run_in_threadpool(parsed, body, batch_adapter)
    if request.dry_run:
        return await run_in_threadpool(_rehearse, context, request)
    id = await run_in_threadpool(context.desk.submit_batch, request, raw, owner, key)
    return await accepted(context, "batch", id, owner, wait)


@router.get("/v1/batches")
def list_batches(context: Shared, owner: Owner, limit: Limit = 100, cursor: Cursor = None) -> BatchPage:
    records, following = context.ledger.page("batch", owner, cursor, limit)
    workers = context.ledger.workers()
    return BatchPage(items=[batch_view(each, workers) for each in records], next=following)


@router.get("/v1/batches/{id}", response_model=Batch)
async def get_batch(id: str, context: Shared, owner: Owner, wait: Wait = 0) -> Any:
    return await context.wait("batch", id, owner, wait)


@router.get("/v1/batches/{id}/jobs")
def batch_jobs(
    id: str, context: Shared, owner: Owner, limit: Limit = 100, cursor: Cursor = None, status: Status | None = None
) -> JobPage:
    context.desk.find("batch", id, owner)
    records, following = context.ledger.batch_jobs(id, cursor or 0, limit, status)
    workers = context.ledger.workers()
    return JobPage(items=[context.view("job", each, workers) for each in records], next=following)


@router.get("/v1/batches/{id}/events", response_class=StreamingResponse, responses=EVENTS)
async def batch_events(id: str, context: Shared, owner: Owner) -> Response:
    return await context.events("batch", id, owner)


@router.post("/v1/batches/{id}/cancel", response_model=Batch)
def cancel_batch(id: str, context: Shared, owner: Owner) -> Any:
    context.desk.find("batch", id, owner)
    context.ledger.visit_batch(id, "cancel")
    return context.look("batch", id, owner)


@router.post("/v1/batches/{id}/retry", response_model=Batch)
def retry_batch(id: str, context: Shared, owner: Owner) -> Any:
    """Queues the failed and canceled jobs again."""
    batch = context.desk.find("batch", id, owner)
    context.reserve.require()
    context.ledger.visit_batch(id, "retry")
    context.desk.bell.ring(batch["lane"])
    return context.look("batch", id, owner)


@router.delete("/v1/batches/{id}", status_code=204)
def delete_batch(id: str, context: Shared, owner: Owner) -> None:
    """Cancels and forgets the batch. Its outputs stay."""
    context.desk.find("batch", id, owner)
    context.ledger.visit_batch(id, "cancel")
    if not erase(context.ledger, context.store, "batch", id):
        raise ConflictError("batch: one of its jobs is just publishing its output. Try again shortly.")
