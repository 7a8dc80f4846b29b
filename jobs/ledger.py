"""The ledger in Redis: the truth about every job, batch, upload and worker. Its logic is in ledger.lua."""

from __future__ import annotations

import hashlib
import json
import secrets
from collections.abc import Iterator
from dataclasses import dataclass
from importlib.resources import files
from typing import Any, Literal

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from hofz.errors import HofzError, SpecError
from hofz.jobs.settings import Settings

FORMAT_VERSION = 1
ENDED_CHANNEL = "hofz:ended"
ADOPTED_KEY = "hofz:unacked_adopted"  # set while none of hofz's messages can be in Celery's shared keys
Record = dict[str, str]
Kind = Literal["job", "batch", "file"]
RedisError = redis.RedisError


def new_id() -> str:
    return secrets.token_hex(12)


def submission_key(owner: str | None, key: str) -> str:
    """What an idempotency key is filed under."""
    return hashlib.sha256(f"{owner}\0{key}".encode(errors="replace")).hexdigest()


def _record(flat: list[str]) -> Record:
    return dict(zip(flat[::2], flat[1::2], strict=True))


def _flat(arguments: dict[str, Any]) -> list[Any]:
    given = ((name, value) for name, value in arguments.items() if value is not None and value is not False)
    return [part for name, value in given for part in (name, 1 if value is True else value)]


def connect(url: str) -> Any:
    try:
        return redis.Redis.from_url(
            url.replace("redis+socket://", "unix://").replace("virtual_host=", "db="),
            decode_responses=True,
            encoding_errors="surrogateescape",
            protocol=2,
            socket_connect_timeout=1,
            socket_timeout=2,
            # One retry, for connections that died with an earlier Redis. Every operation may be repeated.
            retry=Retry(NoBackoff(), 1, supported_errors=(redis.ConnectionError,)),
        )
    except ValueError:  # without its text, which may quote a part of the password
        raise SpecError("a Redis URL is malformed. Write it as redis://user:password@host:6379/0.") from None


@dataclass(frozen=True)
class Claim:
    jobs: list[Record]  # several if they are a pack of one batch
    request: str
    busy_workers: int  # on the same host, this one included


class Ledger:
    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.redis = connect(settings.redis)
        self._script = self.redis.register_script(files("hofz.jobs").joinpath("ledger.lua").read_text())

    def call(self, operation: str, **arguments: Any) -> Any:
        flat = [operation, *_flat(arguments)]
        try:
            return self._script(args=flat)
        except redis.ResponseError as error:
            deletes = arguments.get("action", operation) in ("cancel", "erase")
            if not (deletes and "NOREPLICAS" in str(error) and self._is_embedded()):
                raise
        # The supervisor has made it read-only, to keep the last of the disk for deleting.
        together = self.redis.pipeline()
        together.config_set("min-replicas-to-write", 0)
        self._script(args=flat, client=together)
        together.config_set("min-replicas-to-write", 1)
        return together.execute()[1]

    def _is_embedded(self) -> bool:
        folder = str((self.settings.data_dir / "ledger").resolve())
        return self.settings.redis.startswith("redis+socket://") and self.redis.config_get("dir") == {"dir": folder}

    def call_each(self, operation: str, calls: list[dict[str, Any]]) -> list[Any]:
        """Several calls for one run of the script, and one sync of Redis's log."""
        flat: list[Any] = ["each", operation]
        for arguments in calls:
            run = _flat(arguments)
            flat += [len(run), *run]
        return list(self._script(args=flat)) if calls else []

    def check_version(self) -> None:
        if not self.redis.exists("hofz:version"):
            self.redis.pipeline().set("hofz:version", FORMAT_VERSION, nx=True).set(ADOPTED_KEY, 1).execute()
        if (found := int(self.redis.get("hofz:version"))) > FORMAT_VERSION:
            raise HofzError(f"the ledger has format {found}; this release reads up to {FORMAT_VERSION}. Upgrade hofz.")

    def get(self, kind: Kind, id: str) -> Record | None:
        return self.redis.hgetall(f"hofz:{kind}:{id}") or None if ":" not in id else None

    def text(self, kind: Kind, id: str, part: Literal["request", "result"]) -> str | None:
        found: str | None = self.redis.get(f"hofz:{kind}:{id}:{part}")
        return found

    def page(self, kind: Kind, owner: str, before: int | None, most: int) -> tuple[list[Record], int | None]:
        """An owner's jobs or batches, newest first, and where the next page starts."""
        top = "+inf" if before is None else f"({before}"
        found = self.redis.zrevrangebyscore(f"hofz:list:{kind}:{owner}", top, "-inf", 0, most + 1, withscores=True)
        pipeline = self.redis.pipeline(transaction=False)
        for id, _ in found[:most]:
            pipeline.hgetall(f"hofz:{kind}:{id}")
        following = int(found[most - 1][1]) if len(found) > most else None
        return [record for record in pipeline.execute() if record], following

    def stage_files(self, batch: str, pairs: list[tuple[str, str]]) -> None:
        for first in range(0, len(pairs), 10_000):
            names = [name for pair in pairs[first : first + 10_000] for name in pair]
            self.redis.pipeline().rpush(f"hofz:batch:{batch}:files", *names).expire(
                f"hofz:batch:{batch}:files", 600
            ).execute()

    def batch_sources(self, batch: str) -> list[str]:
        names: list[str] = []
        while part := self.redis.lrange(f"hofz:batch:{batch}:files", 2 * len(names), 2 * len(names) + 19_999):
            names += part[::2]
        return names

    def batch_jobs(self, batch: str, first: int, most: int, status: str | None) -> tuple[list[Record], int | None]:
        found: list[Record] = []
        while first >= 0 and len(found) < most:
            first, more = self.call(
                "visit", id=batch, action="list", first=first, most=most - len(found), status=status
            )
            found += map(_record, more)
        return found, None if first < 0 else first

    def visit_batch(self, batch: str, action: Literal["cancel", "retry", "erase"]) -> None:
        first = 0
        while first >= 0:
            first, _ = self.call("visit", id=batch, action=action, first=first)

    def claim(self, worker: str, host: str, lanes: str, token: str, **preferences: Any) -> Claim | None:
        """`holding` names a continuous batch to go on with; `packing` a batch of which to take `pack` files.

        Asking again with the same token gives the same jobs.
        """
        lease = self.settings.lease_seconds
        found = self.call("claim", worker=worker, host=host, lanes=lanes, token=token, lease=lease, **preferences)
        return found and Claim(json.loads(found[0]), found[1], found[2])

    def commit(self, endings: list[tuple[Record, dict[str, Any]]]) -> list[bool]:
        """Ends each job with its `status` and fields, if it is still this attempt's.

        The status "lost" gives a job back instead, "returned" does so without counting the attempt, and "deferred"
        also lets it wait out an outage.
        """
        shared = {"max_attempts": self.settings.max_attempts, "outage_seconds": self.settings.outage_seconds}
        calls = [{"id": job["id"], "token": job["token"], **shared, **fields} for job, fields in endings]
        return list(map(bool, self.call_each("commit", calls)))

    def drain_worker(self, worker: str) -> None:
        self.call("drain_worker", worker=worker, seconds=int(self.settings.drain_seconds) + 60)

    def forget_worker(self, worker: str) -> None:
        self.call("forget_worker", worker=worker, max_attempts=self.settings.max_attempts)

    def workers(self) -> list[dict[str, Any]]:
        return sorted(map(json.loads, self.call("workers")), key=lambda about: about["name"])

    def reconcile(self) -> dict[str, int]:
        return dict(zip(("any", "cuda"), self.call("reconcile", max_attempts=self.settings.max_attempts), strict=True))

    def due(self, box: str, again: float, most: int = 100) -> Iterator[tuple[str, Record]]:
        """The jobs and batches whose ending someone has yet to be told. They come again unless settled."""
        for member in self.call("due", box=box, again=again, most=most):
            kind, id = member.split(":")
            if record := self.get(kind, id) or (box == "celery" and self.redis.hgetall(f"hofz:deleted:{id}")):
                yield member, record
            else:
                self.settle(box, member)

    def owes(self, box: str, member: str) -> bool:
        return self.redis.zscore(f"hofz:outbox:{box}", member) is not None

    def settle(self, box: str, member: str) -> None:
        self.redis.zrem(f"hofz:outbox:{box}", member)
