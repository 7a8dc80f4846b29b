"""One claimed job, from the ledger's record to the fields of its commit."""

from __future__ import annotations

import json
import os
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import httpx

from hofz.jobs import storage
from hofz.jobs.ledger import Record
from hofz.jobs.outputs import Outcome, Placement
from hofz.jobs.requests import FilterJob, JobRequest
from hofz.jobs.store import STORED, Deployment, Store
from hofz.kernels.errors import StorageError
from hofz.kernels.protocol import Backend
from hofz.workers import runner
from hofz.workers.meter import Meter
from hofz.workers.series import Series

_INLINE_BYTES = 1 << 18  # a larger JSON result is a file, to keep Redis small
_REPORTED_TAPS = 4096


@dataclass
class Attempt:
    """Its phases run in order: `stage`, `sync`, `publish`, `settle`. Only from `publish` on can anything be seen."""

    job: Record
    request: JobRequest
    deployment: Deployment
    backend: Backend
    meter: Meter
    stack: ExitStack  # of temporary files
    series: Series | None = None
    placement: Placement | None = None

    def stage(self) -> None:
        job = self.job
        self.meter.reserve = self.deployment.access.reserve
        if "target" in job and "earlier_token" in job:
            storage.discard_staging(os.path.realpath(job["target"]), job["earlier_token"])
        locations = {"input": job["source"]} if "source" in job else json.loads(job["sources"])
        ending = runner.result_ending(self.request, locations.get("input"))
        name = (Path(locations["input"]).stem if "input" in locations else self.request.kind) + ending
        name = name.replace(".sigmf-data", ".sigmf")
        self.result = job.get("target") or f"{STORED}results/{job['id']}/{job['token']}/{name}"
        store, self.remote = self.deployment.store, False
        if store is None:
            store, self.remote = Store(self.stack.enter_context(storage.scratch())), True
            self._download(store, locations)
        sources, self.target = {name: store.path(each) for name, each in locations.items()}, store.path(self.result)
        stored = {store.path(each) for each in (*locations.values(), self.result) if each.startswith(STORED)}
        if ending == runner.JSON and "target" not in job:
            self.outcome = self._as_json(sources, stored)
        else:
            self.outcome = self._as_file(sources, stored)

    def sync(self) -> None:
        if self.placement:
            self.placement.sync()

    def publish(self) -> None:
        if self.placement:
            self.placement.publish()

    def settle(self, synced: set[str]) -> dict[str, Any]:
        """Gives the fields of the commit."""
        if self.placement:
            self.placement.settle(synced)
        elif len(self.outcome.inline or b"") <= _INLINE_BYTES:
            return self._fields(None) | {"inline": self.outcome.inline}
        else:
            self._write_json(Path(self.target))
        if self.remote and "target" not in self.job:
            self._upload(Path(self.target).parent)
        uri = self.job.get("target") or os.path.join(self.deployment.data_dir, self.result.removeprefix(STORED))
        place = {"result": self.result, "uri": uri, "skipped": self.outcome.skipped}
        return self._fields(storage.identity(self.target)) | place

    def _as_json(self, sources: dict[str, str], stored: set[str]) -> Outcome:
        paths = {
            name: Path(uri) if uri in stored else storage.fetch(uri, self.deployment.access, self.stack)
            for name, uri in sources.items()
        }
        return runner.run(self.request, paths, None, self.backend, self.meter)

    def _write_json(self, target: Path) -> None:
        with storage.explained(target.name, "written"):
            self.meter.reserve.require(len(self.outcome.inline or b""), at=target)
            storage.make_folders(target.parent)
            target.write_bytes(self.outcome.inline or b"")
            storage.sync(target)
            storage.sync(target.parent)

    def _as_file(self, sources: dict[str, str], stored: set[str]) -> Outcome:
        def produce(inputs: Callable[[], dict[str, Path]], staged: Path) -> Outcome:
            if self.series and isinstance(self.request, FilterJob):
                return self.series.write(int(self.job["index"]), self.request, staged, self.meter)
            return runner.run(self.request, inputs(), staged, self.backend, self.meter)

        series, access = self.series.identity if self.series else None, self.deployment.access
        self.placement = Placement(self.request, sources, self.target, access, frozenset(stored), series)
        return self.placement.stage(produce, self.job["token"], self.stack)

    def _fields(self, file: dict[str, Any] | None) -> dict[str, Any]:
        outcome = self.outcome
        reports = [plan.report(_REPORTED_TAPS) for plan in outcome.designs[:1]] or outcome.reports
        summary = {
            "backend": outcome.backend,
            "warnings": outcome.warnings[:100],
            "clipped": outcome.clipped,
            "bytes": file and file["size"],
            "seconds": {phase: round(seconds, 6) for phase, seconds in self.meter.seconds.items()},
            "filter": reports[0] if reports else None,
        }
        if "batch" in self.job and reports:  # a million copies of the taps would fill Redis; the provenance has them
            summary["filter"] = reports[0] | {
                "stages": [stage | ({"taps": None} if "taps" in stage else {}) for stage in reports[0]["stages"]]
            }
        times = {f"seconds:{phase}": seconds for phase, seconds in self.meter.seconds.items()}
        return {"outcome": json.dumps(summary), "samples": self.meter.samples, **times}

    def _gateway(self) -> httpx.Client:
        """For a worker that does not see the gateway's data folder. The attempt's token is its credential."""
        if not self.deployment.gateway_url:
            raise StorageError("this worker cannot see the gateway's data folder. Mount it, or set HOFZ_GATEWAY_URL.")
        base = f"{self.deployment.gateway_url.rstrip('/')}/v1/attempts/{self.job['id']}/"
        return httpx.Client(base_url=base, headers={"Hofz-Token": self.job["token"]}, timeout=120)

    def _download(self, store: Store, locations: dict[str, str]) -> None:
        for name, location in locations.items():
            if location.startswith(STORED):
                (path := Path(store.path(location))).parent.mkdir(parents=True, exist_ok=True)
                with self._gateway() as gateway, gateway.stream("GET", name) as response, path.open("wb") as file:
                    for chunk in response.raise_for_status().iter_bytes(1 << 20):
                        self.meter.check()
                        file.write(chunk)

    def _upload(self, folder: Path) -> None:
        with self._gateway() as gateway:
            for path in filter(Path.is_file, folder.iterdir()):
                with path.open("rb") as file:
                    gateway.put("result", params={"name": path.name}, content=file).raise_for_status()
