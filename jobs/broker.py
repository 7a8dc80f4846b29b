"""Celery as gateway and workers share it.

Messages carry no work. They wake a worker, which claims jobs from the ledger, so a lost or doubled message costs
nothing, priorities are exact, and one message serves many small files.
"""

from __future__ import annotations

import logging
from typing import Any

from celery import Celery
from kombu.utils import json

from hofz.jobs import logs
from hofz.jobs.ledger import Ledger
from hofz.jobs.settings import Settings

QUEUES = {"any": "hofz", "cuda": "hofz.cuda"}
DRAIN, FILTER = "hofz.drain", "hofz.filter"


def celery_app(settings: Settings) -> Any:
    url = settings.redis.replace("unix://", "redis+socket://")
    app = Celery("hofz", broker=url, backend=url, set_as_current=False)
    app.conf.update(
        accept_content=["json"],
        result_accept_content=["json"],
        # A foreign chain's next step is sent from here. One that names no queue goes to Celery's default, as it would.
        task_routes={FILTER: {"queue": QUEUES["any"]}},
        task_acks_late=True,
        task_publish_retry=False,
        broker_connection_max_retries=None,
        broker_connection_retry_on_startup=True,
        broker_transport_options={"visibility_timeout": 60, "socket_connect_timeout": 1},
        result_expires=int(settings.retention_seconds) + 86_400,
        worker_prefetch_multiplier=1,
        worker_enable_remote_control=False,
        worker_hijack_root_logger=False,
        worker_redirect_stdouts=False,
        worker_cancel_long_running_tasks_on_connection_loss=False,
        worker_proc_alive_timeout=600,  # the first start compiles the kernels
    )
    return app


class Bell:
    def __init__(self, app: Any) -> None:
        self.app = app

    def _send(self, name: str, **options: Any) -> None:
        try:
            self.app.send_task(name, **options)
        except Exception as error:  # the ledger has the job, and the next `reconcile` sends again
            logs.event("broker.unreachable", logging.WARNING, error=type(error).__name__)

    def ring(self, lane: str, times: int = 1) -> None:
        for _ in range(times):
            self._send(DRAIN, queue=QUEUES[lane], ignore_result=True)

    def reconcile(self, ledger: Ledger) -> None:
        """Takes back dead workers' jobs, and makes up for lost messages."""
        for lane, times in ledger.reconcile().items():
            self.ring(lane, times)
        self.resume_pipelines(ledger)

    def resume_pipelines(self, ledger: Ledger) -> None:
        """Sends a foreign app's task again once its job has ended, with its chain or chord, to collect the result."""
        for _, job in ledger.due("celery", again=30):
            self._send(
                FILTER, **json.loads(job["continuation"]) | {"kwargs": {"resume": job["id"]}, "queue": QUEUES["any"]}
            )
