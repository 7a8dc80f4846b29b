"""The gateway's background work: reconciling the ledger, expiry, and sweeping up after dead processes."""

from __future__ import annotations

import logging
import os
import threading
from collections.abc import Callable

from hofz.jobs import logs, storage
from hofz.jobs.desk import Desk
from hofz.jobs.ledger import Kind, Ledger, RedisError
from hofz.jobs.store import Store


def repeat(task: Callable[[], object], seconds: float, stopping: threading.Event) -> None:
    def loop() -> None:
        while True:
            try:
                task()
            except RedisError:
                pass  # routes report it, and the next round tries again
            except Exception:
                logs.event("upkeep.failed", logging.ERROR, trace=True)
            if stopping.wait(seconds):
                return

    threading.Thread(target=loop, daemon=True).start()


def erase(ledger: Ledger, store: Store, kind: Kind, id: str, expired: bool = False) -> bool:
    """False if it is still needed. It stays on the expiry list until its files are gone, so a crash leaves none."""
    if (
        kind == "batch"
        and "ending" in (ledger.get(kind, id) or {})
        and not (expired and ledger.owes("webhook", f"batch:{id}"))
    ):
        ledger.visit_batch(id, "erase")
    if not ledger.call("erase", kind=kind, id=id, expired=expired):
        return False
    store.remove(kind, id)
    ledger.redis.zrem("hofz:expiry", f"{kind}:{id}")
    return True


def reconcile(desk: Desk) -> None:
    desk.deployment.share(desk.ledger)
    desk.bell.reconcile(desk.ledger)


def sweep(ledger: Ledger, store: Store) -> None:
    while entry := ledger.redis.lindex("hofz:litter", 0):
        id, token, target = entry.split(" ", 2)
        store.remove("job", id, token)
        if target and not storage.is_s3(target):
            storage.discard_staging(os.path.realpath(target), token)
        ledger.redis.lrem("hofz:litter", 1, entry)
    while members := ledger.call("expired"):
        for kind, id in (member.split(":") for member in members):
            erase(ledger, store, kind, id, expired=True)
    storage.sweep(store.scratch)
