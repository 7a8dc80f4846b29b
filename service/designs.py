"""`POST /v1/design`: everything about a filter that needs no signal and no job."""

from __future__ import annotations

from functools import cache
from typing import Annotated, Any

import orjson
from fastapi import APIRouter, Response
from pydantic import Field, TypeAdapter

from hofz.filters.design import design
from hofz.filters.fields import Whole
from hofz.filters.steps import Steps
from hofz.filters.summary import summary
from hofz.jobs.requests import GridFields
from hofz.kernels.errors import SpecError
from hofz.service.context import Body, parsed

router = APIRouter(tags=["design"])
MAX_POINTS = 8192


class DesignRequest(GridFields):
    steps: Steps
    n: Annotated[int, Field(ge=1, le=MAX_POINTS), Whole] = 512


@cache
def design_adapter() -> TypeAdapter[DesignRequest]:
    return TypeAdapter(DesignRequest)


@router.post("/v1/design", response_model=dict[str, Any])
def describe_design(body: Body) -> Response:
    """Coefficients, poles and zeros, a small response, impulse and step response, and warnings."""
    request, _ = parsed(body, design_adapter)
    if request.grid.n > MAX_POINTS:
        raise SpecError(
            f'freqs_hz: has {request.grid.n:,} points; the limit is {MAX_POINTS:,}. Use a job of kind "response".'
        )
    return Response(
        orjson.dumps(summary(design(request.steps, request.fs), request.grid)), media_type="application/json"
    )
