"""What a gateway tells the others on its Redis, and its workers. Gateways must agree on the data folder."""

from __future__ import annotations

import json
import socket
from typing import Any

from hofz.jobs.ledger import Ledger
from hofz.jobs.settings import SHARED_SETTINGS, Settings
from hofz.jobs.store import Deployment

PRESENCE_SECONDS = 4  # how long a gateway that has died still counts as running
_PRESENCE, _SETTINGS = "hofz:gateway", "hofz:settings"


def rival(ledger: Ledger, deployment: Deployment) -> str | None:
    """Notes that this gateway runs, unless one with another data folder does: then it says so."""
    own = {"store_id": deployment.store_id, "host": socket.gethostname(), "data_dir": deployment.data_dir}
    if ledger.redis.set(_PRESENCE, json.dumps(own), nx=True, ex=PRESENCE_SECONDS):
        return None
    found = json.loads(ledger.redis.get(_PRESENCE) or "null") or own
    if found["store_id"] == own["store_id"]:
        ledger.redis.expire(_PRESENCE, PRESENCE_SECONDS)
        return None
    return (
        f"another gateway uses this Redis with a different data folder ({found['data_dir']} on {found['host']}), "
        f"so each would fail the other's jobs. Mount that folder as {deployment.data_dir}, or use another database."
    )


def changed_folder(ledger: Ledger, deployment: Deployment) -> str | None:
    """A warning, if the gateway before this one had another data folder."""
    earlier = json.loads(ledger.redis.get("hofz:deployment") or "null")
    if not earlier or earlier["store_id"] == deployment.store_id:
        return None
    return (
        f"this Redis was last used with a different data folder ({earlier['data_dir']}). "
        f"Its uploads and results are not in {deployment.data_dir}; if that is a share, is it mounted?"
    )


def share_settings(ledger: Ledger, replace: bool = True) -> None:
    variables = ledger.settings.environment()
    shared = {name: variables.get(f"HOFZ_{name.upper()}") for name in SHARED_SETTINGS}
    ledger.redis.set(_SETTINGS, json.dumps(shared), nx=not replace)


def with_shared_settings(own: Settings, ledger: Ledger) -> Settings:
    shared: dict[str, Any] = json.loads(ledger.redis.get(_SETTINGS) or "{}")
    taken = {name: shared.get(name) for name in SHARED_SETTINGS}
    return Settings.load(**taken | {name: getattr(own, name) for name in own.model_fields_set})
