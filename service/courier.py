"""Delivers webhooks from the ledger's outbox, so that they outlast a restart."""

from __future__ import annotations

import json
import logging
import threading
import time

import httpx

from hofz.errors import HofzError
from hofz.jobs import logs, webhooks
from hofz.jobs.ledger import Ledger, Record
from hofz.jobs.redis_errors import reported
from hofz.jobs.settings import Settings
from hofz.jobs.views import batch_view, job_view

BACKOFF_SECONDS = (1, 2, 5, 15, 60, 300, 1800, 7200, 21_600, 43_200)
_TIMEOUT_SECONDS = 5
_AT_ONCE = 16


def post(url: str, body: bytes, headers: dict[str, str], allowed: list[str]) -> int:
    """Connects to the very address that was checked, follows no redirect, and reads no answer but the status."""
    address, *others = webhooks.checked_addresses(url, allowed)
    named = httpx.URL(url)
    headers = headers | {"Host": named.netloc.decode(), "Content-Type": "application/json"}
    with httpx.Client(trust_env=False, follow_redirects=False, timeout=_TIMEOUT_SECONDS) as client:
        while True:
            pinned, extensions = named.copy_with(host=address), {"sni_hostname": named.host}
            try:
                with client.stream("POST", pinned, content=body, headers=headers, extensions=extensions) as response:
                    return response.status_code
            except httpx.ConnectError:
                if not others:
                    raise
                address, *others = others


class Courier:
    def __init__(self, settings: Settings, ledger: Ledger) -> None:
        self.settings, self.ledger = settings, ledger
        self.threads: list[threading.Thread] = []

    def dispatch(self) -> None:
        self.threads = [thread for thread in self.threads if thread.is_alive()]
        if room := _AT_ONCE - len(self.threads):
            for member, record in self.ledger.due("webhook", again=4 * _TIMEOUT_SECONDS, most=room):
                self.threads.append(threading.Thread(target=self._deliver, args=(member, record), daemon=True))
                self.threads[-1].start()

    def _deliver(self, member: str, record: Record) -> None:
        kind, hook, tries = member.partition(":")[0], json.loads(record["webhook"]), int(record.get("deliveries", 0))
        view = (job_view if kind == "job" else batch_view)(record).model_dump(mode="json")
        secret = hook["secret"] or (self.settings.webhook_secret and self.settings.webhook_secret.get_secret_value())
        failure = None
        if view["ended_at"]:  # else a retry has opened the batch again, and its next ending will be sent
            body = json.dumps(
                {"type": f"{kind}.{view['status']}", "timestamp": view["ended_at"], "data": view}
            ).encode()
            try:
                message_id = f"msg_{record['id']}_{record['ended'].replace('.', '')}"
                headers = webhooks.signed_headers(secret or "", message_id, int(time.time()), body)
                status = post(hook["url"], body, headers, self.settings.webhook_hosts)
                failure = None if 200 <= status < 300 or status == 410 else f"HTTP {status}"
            except (HofzError, httpx.HTTPError, httpx.InvalidURL, OSError, UnicodeError) as error:
                failure = str(error) if isinstance(error, HofzError) else type(error).__name__  # a URL may be a secret
        with reported():
            if failure and tries < len(BACKOFF_SECONDS):
                self.ledger.call("postpone", box="webhook", member=member, again=BACKOFF_SECONDS[tries])
            else:
                self.ledger.settle("webhook", member)
        name = "delivered" if not failure else "failed" if tries < len(BACKOFF_SECONDS) else "abandoned"
        logs.event(f"webhook.{name}", logging.WARNING if failure else logging.INFO, id=record["id"], error=failure)
