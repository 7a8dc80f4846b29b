"""Celery's `revoke`, as far as it shows in the result backend.

It is broadcast on a channel that all apps share, and which hofz does not join. But the caller's own workers hear it,
and mark the task as revoked.
"""

from __future__ import annotations

import json
from typing import Any

from celery import states

from hofz.jobs.ledger import Record


def is_revoked(app: Any, job: Record) -> bool:
    if "continuation" not in job:
        return False
    try:
        return bool(app.backend.get_state(json.loads(job["continuation"])["task_id"]) == states.REVOKED)
    except Exception:  # each kind of backend has errors of its own, and returning the result reports them
        return False
