"""`hofz serve` and `hofz worker`: starts Valkey, the gateway and workers, revives them, and stops them in order."""

from __future__ import annotations

import fcntl
import json
import os
import signal
import socket
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from types import FrameType

from pydantic import SecretStr

from hofz.errors import BackendError, HofzError, SpecError, StorageError
from hofz.jobs import logs, redis_check, shares, storage, webhooks
from hofz.jobs.broker import QUEUES
from hofz.jobs.ledger import Ledger, RedisError, new_id
from hofz.jobs.redis_errors import explain, is_full, is_refusal, report, reported
from hofz.jobs.settings import SHARED_SETTINGS, Settings, is_loopback
from hofz.jobs.store import Deployment, Store
from hofz.kernels.threads import usable_cpus
from hofz.service import gateways
from hofz.service.embedded import EmbeddedValkey
from hofz.service.processes import Child

_PYTHON = [sys.executable, "-P"]  # the working folder must not shadow any module
_CELERY = (
    "--pool prefork --pool-start-method spawn --concurrency 1 --without-gossip --without-mingle --without-heartbeat"
)
_INTERRUPT_SECONDS = 3


def _say(text: str) -> None:
    print(text, flush=True)


@contextmanager
def _unless_full() -> Iterator[None]:
    """The service has to start on a full ledger too, or nothing could be deleted."""
    try:
        yield
    except RedisError as error:
        if not is_full(error):
            raise
        report(error)


def _refuse_rival(ledger: Ledger, deployment: Deployment) -> None:
    with reported():
        if complaint := gateways.rival(ledger, deployment):
            raise HofzError(complaint)


def _environment(settings: Settings) -> dict[str, str]:
    """Celery lets these variables override its app's settings, and they may be meant for another app on the host."""
    foreign = ["CELERY_BROKER_URL", "CELERY_BROKER_READ_URL", "CELERY_BROKER_WRITE_URL"]
    if settings.result_backend:
        foreign.append("CELERY_RESULT_BACKEND")
    return settings.environment() | dict.fromkeys(foreign, "")


def _gpus(settings: Settings) -> list[str]:
    """CUDA_VISIBLE_DEVICES for each GPU's worker. Another process asks, so that this one never loads CuPy."""
    if settings.backend not in ("auto", "cuda"):
        return []
    script = "import json, hofz.kernels.cuda.probe as p; s = p.survey(); print(json.dumps([len(s.devices), s.summary]))"
    answer = subprocess.run([*_PYTHON, "-c", script], capture_output=True, check=False)
    count, reason = (
        json.loads(answer.stdout.splitlines()[-1]) if answer.returncode == 0 else (0, "asking the driver crashed")
    )
    if not count and settings.backend == "cuda":
        raise BackendError(f"backend: cuda is not available: {reason}. Use auto or cpu.")
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    return (visible.split(",") if visible else [str(index) for index in range(count)])[:count]


def _workers(settings: Settings, prefix: str) -> list[Child]:
    gpus = _gpus(settings) if settings.workers != 0 else []
    count = settings.workers if settings.workers is not None else len(gpus) or max(2, usable_cpus() // 4)
    children = []
    for index in range(count):
        name, on_gpu = f"{prefix}-{index}", index < len(gpus)
        environment = _environment(settings) | {
            "HOFZ_WORKER_NAME": name,
            "OPENBLAS_NUM_THREADS": "1",
            "C_FORCE_ROOT": "1",
        }
        environment["PYTHONWARNINGS"] = "ignore:You're running the worker with superuser"
        if gpus:  # one worker a GPU; any more run on the CPU
            environment |= {"CUDA_VISIBLE_DEVICES": gpus[index]} if on_gpu else {"HOFZ_BACKEND": "cpu"}
        queues = ",".join(QUEUES.values()) if on_gpu else QUEUES["any"]
        celery = ["-m", "celery", "--quiet", "--app", "hofz.workers.app", "worker", "--hostname", f"{name}@hofz"]
        children.append(Child(name, [*_PYTHON, *celery, "--queues", queues, *_CELERY.split()], environment))
    return children


def _listen(settings: Settings) -> tuple[socket.socket, str]:
    """The supervisor holds the socket, so connections wait while the gateway restarts."""
    host = settings.host
    if not is_loopback(host) and not settings.api_keys:
        raise SpecError(f"--host {host}: any address but loopback needs API keys. Set HOFZ_API_KEYS.")
    try:
        listener = socket.create_server(
            (host, settings.port), family=socket.AF_INET6 if ":" in host else socket.AF_INET, backlog=2048
        )
    except OSError as error:
        raise HofzError(f"cannot listen on {host}:{settings.port}: {error.strerror}. Choose another --port.") from None
    name = socket.gethostname() if host in ("0.0.0.0", "::") else f"[{host}]" if ":" in host else host
    return listener, f"http://{name}:{listener.getsockname()[1]}"


class Supervisor:
    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.signals: list[int] = []
        self.signals_heeded = 0
        self.chore: Callable[[], object] = lambda: None
        self.chore_due = 0.0
        self.valkey: EmbeddedValkey | None = None
        self.workers: list[Child] = []
        self.children: list[Child] = []
        logs.configure(settings.log_level)
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # nohup stays nohup
                signal.signal(number, self._note)

    def _note(self, number: int, _: FrameType | None) -> None:
        self.signals.append(number)

    def _until(self, done: Callable[[], object], seconds: float = float("inf")) -> bool:
        """Revives processes, and does the chore each second, until `done`, the time is over or a signal comes."""
        deadline = time.monotonic() + seconds
        while len(self.signals) == self.signals_heeded and time.monotonic() < deadline:
            for child in ([self.valkey] if self.valkey else []) + self.children:
                child.revive()
            with reported():
                if time.monotonic() > self.chore_due:
                    self.chore_due = time.monotonic() + 1
                    self.chore()
                if done():
                    return True
            time.sleep(0.05)
        return False

    def _connect(self, seconds: float) -> Ledger:
        ledger = Ledger(self.settings)
        failure: RedisError | None = None

        def checked() -> bool:
            nonlocal failure
            try:
                ledger.redis.ping()
                warnings = redis_check.check(ledger)
                with _unless_full():
                    ledger.check_version()
            except RedisError as error:
                failure = error
                if is_refusal(error):
                    raise HofzError(f"HOFZ_REDIS_URL: {explain(error)}") from None
                return False
            for warning in [] if self.valkey else warnings:
                _say(f"warning: {warning}")
            return True

        if not self._until(checked, seconds) and not self.signals:
            if self.valkey:
                raise HofzError(f"the embedded Valkey did not start. See {self.valkey.folder}/valkey.log.")
            raise HofzError(f"HOFZ_REDIS_URL: Redis does not answer there: {failure}")
        return ledger

    def _announce_gateway(self, ledger: Ledger, deployment: Deployment) -> None:
        def is_alone() -> bool:
            with _unless_full():
                if gateways.rival(ledger, deployment):
                    return False
                if warning := gateways.changed_folder(ledger, deployment):
                    _say(f"warning: {warning}")
                shares.publish(ledger, deployment.roots)
                gateways.share_settings(ledger)
                deployment.share(ledger)
            return True

        # One that has just died has to lapse first.
        while not self._until(is_alone, gateways.PRESENCE_SECONDS + 1) and not self.signals:
            _refuse_rival(ledger, deployment)

    @staticmethod
    def _stay_announced(ledger: Ledger, deployment: Deployment) -> None:
        _refuse_rival(ledger, deployment)
        gateways.share_settings(ledger, replace=False)  # in case Redis has lost them

    def _start_workers(self, ledger: Ledger, workers: list[Child]) -> None:
        names = {child.name for child in workers}
        self.workers = workers

        def forgotten() -> bool:
            with _unless_full():
                for name in names:
                    ledger.forget_worker(name)
            return True

        self._until(forgotten)
        self.children += workers
        if self.valkey and self.valkey.full:
            _say("warning: the data folder's disk is full. No job runs until results or uploads are deleted.")
            return

        def ready() -> list[tuple[str, str]]:
            return [(about["backend"], about["reason"]) for about in ledger.workers() if about["name"] in names]

        if not self._until(lambda: len(ready()) == len(names), 8) and not self.signals:
            _say("The workers are compiling their kernels, which happens once.")
        if self._until(lambda: len(ready()) == len(names)):
            for (backend, reason), count in Counter(ready()).items():
                _say(f"Back end: {backend} on {count} worker{'s' * (count > 1)}, because {reason}.")

    def _stop(self) -> None:
        """Running jobs get time to finish. One that is cut off stays in the ledger, and runs again, uncounted."""
        patience = self.settings.drain_seconds if self.signals[:1] == [signal.SIGTERM] else _INTERRUPT_SECONDS
        children, self.children = self.children, []
        self.chore, self.signals_heeded = lambda: None, len(self.signals)
        if not children:
            self.workers = []
        self._tell_ledger(Ledger.drain_worker)
        for child in children:
            child.terminate()
        self._until(lambda: not any(child.alive for child in children), patience)
        for child in children:
            child.kill()
        self.signals_heeded = len(self.signals)
        self._tell_ledger(Ledger.forget_worker)
        if valkey := self.valkey:
            self.valkey = None
            valkey.terminate()
            self._until(lambda: not valkey.alive, 30)
            valkey.kill()

    def _tell_ledger(self, operation: Callable[[Ledger, str], None]) -> None:
        """Of each worker. It waits a little, as a signal to all processes also ends the embedded server."""

        def told() -> bool:
            with _unless_full():
                for worker in self.workers:
                    operation(Ledger(self.settings), worker.name)
            return True

        self._until(told, _INTERRUPT_SECONDS)

    def _follow_gateway(self, own: Settings, ledger: Ledger) -> None:
        """Restarts the workers, each after its job, when the settings that they take from the gateway change."""
        settings = gateways.with_shared_settings(own, ledger)
        if settings.environment() != self.settings.environment():
            self.settings = settings
            logs.event("settings.changed")
            for worker in self.workers:
                own_backend = {"HOFZ_BACKEND": worker.environment["HOFZ_BACKEND"]}
                shared = {f"HOFZ_{name.upper()}": "" for name in SHARED_SETTINGS}
                worker.environment |= shared | _environment(settings) | own_backend
                worker.terminate()

    def work(self) -> None:
        own = self.settings
        try:
            ledger = self._connect(15)
            with reported():
                self.settings = gateways.with_shared_settings(own, ledger)
            if not self.signals:
                self.chore = lambda: self._follow_gateway(own, ledger)
                self._start_workers(ledger, _workers(self.settings, f"{socket.gethostname()}-{new_id()[:6]}"))
            self._until(lambda: False)
        finally:
            self._stop()

    def serve(self, on_ready: Callable[[str], None] = lambda _: None) -> None:
        settings = self.settings
        for root in settings.roots:
            if not root.is_dir() or "," in str(root.resolve()):
                raise SpecError(f"--root {root}: is not a folder, or has a comma in its path.")
        if settings.webhook_secret:
            webhooks.signing_key(settings.webhook_secret.get_secret_value())
        with ExitStack() as stack:
            listener, url = _listen(settings)
            stack.enter_context(listener)
            store, changes = (
                Store(settings.data_dir).create(),
                dict[str, object](gateway_url=settings.gateway_url or url),
            )
            prefix = f"{socket.gethostname()}-{new_id()[:6]}"
            if settings.redis_url is None:
                try:
                    fcntl.flock(
                        stack.enter_context((store.folder / "serve.lock").open("w")), fcntl.LOCK_EX | fcntl.LOCK_NB
                    )
                except BlockingIOError:
                    raise StorageError(
                        f"{store.folder}: another hofz serve is using it. Choose another --data-dir."
                    ) from None
                self.valkey = EmbeddedValkey(store.folder / "ledger")
                changes["redis_url"] = SecretStr(self.valkey.url)
                prefix = "local"  # the same names take up their jobs at once
                storage.sweep(store.scratch, older_than=0)
            settings = self.settings = settings.model_copy(update=changes)
            stack.callback(self._stop)
            with suppress(RedisError):  # where a child cannot be tied to its parent, a killed run's server lives on
                if self.valkey:
                    self.valkey.client.shutdown()
            workers, ledger = _workers(settings, prefix), self._connect(300 if self.valkey else 15)
            deployment = Deployment.of(settings)
            self._announce_gateway(ledger, deployment)
            if self.signals:
                return
            self.chore = lambda: self._stay_announced(ledger, deployment)
            command = [*_PYTHON, "-m", "hofz.service.gateway", str(listener.fileno())]
            self.children.append(Child("gateway", command, _environment(settings), (listener.fileno(),)))
            _say(f"Data: {store.folder}" + (f"\nRedis: {settings.redis}" if self.valkey else ""))
            self._start_workers(ledger, workers)
            if not self.signals:
                _say(f"hofz is serving at {url} (API: {url}/docs). Ctrl-C stops it.")
                on_ready(url.replace(socket.gethostname(), "127.0.0.1") if settings.host == "0.0.0.0" else url)
            self._until(lambda: False)
