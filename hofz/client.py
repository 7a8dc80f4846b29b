"""The HTTP client."""

from __future__ import annotations

import json
import os
import tempfile
import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

import httpx

from hofz.defaults import LAST_AXIS
from hofz.errors import HofzError, SpecError, StorageError

ENDED = ("succeeded", "failed", "canceled")
_PASSING = (429, 502, 503, 504)
PathLike = str | os.PathLike[str]
Progress = Callable[[float], None]


class TransportError(HofzError, ConnectionError):
    """The service could not be reached."""


class ServiceError(HofzError):
    """The service answered with an error."""

    def __init__(self, message: str, status: int = 0) -> None:
        super().__init__(message)
        self.status = status


class RefusedError(ServiceError, SpecError):
    """The service found the request invalid."""


class JobError(HofzError):
    """A job failed or was canceled; `job` is its record."""

    def __init__(self, job: Record) -> None:
        super().__init__(job["error"]["detail"] if job["error"] else f"job {job['id']} was {job['status']}.")
        self.job = job


class Record(dict[str, Any]):
    """A job or batch as the service gives it. Its fields are also attributes."""

    def __getattr__(self, name: str) -> Any:
        try:
            return self[name]
        except KeyError:
            raise AttributeError(name) from None


def _plain(value: Any) -> Any:
    """JSON for the arrays, complex numbers, steps and paths inside a request."""
    from hofz.filters.steps import dump_steps
    from hofz.filters.steps.base import BaseStep
    from hofz.filters.steps.fields import to_json

    if isinstance(value, BaseStep):
        return dump_steps([value])[0]
    if isinstance(value, Mapping):
        return {name: _plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple) and not all(isinstance(item, int | float | complex) for item in value):
        return [_plain(item) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return to_json(value) if isinstance(value, list | tuple | complex) or hasattr(value, "dtype") else value


class Client:
    """Talks to a gateway. Calls are retried for `retry_seconds`; a repeated submission never makes a second job.

    >>> with Client("http://127.0.0.1:8000") as client:  # doctest: +SKIP
    ...     client.filter("noisy.wav", [{"op": "lowpass", "cutoff_hz": 1000}], output="clean.wav")
    """

    def __init__(
        self, url: str, api_key: str | None = None, *, timeout: float = 120, retry_seconds: float = 15
    ) -> None:
        if not url.startswith(("http://", "https://")):
            raise SpecError(f"server: {url!r} must start with http:// or https://.")
        headers = {"Authorization": f"Bearer {api_key}"} if api_key else {}
        try:
            self._http = httpx.Client(base_url=url, headers=headers, timeout=httpx.Timeout(timeout, connect=5))
        except (httpx.InvalidURL, UnicodeError):
            raise SpecError("server: the URL or the API key is malformed.") from None
        self._retry_seconds, self._reached = retry_seconds, False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._http.close()

    def _retrying(self, call: Callable[[], httpx.Response], position: Callable[[], int] = lambda: 0) -> httpx.Response:
        """`position` tells how far a transfer has got. Each try that gets further than any before renews the time."""
        deadline, pause, furthest = None, 0.1, 0
        while True:
            try:
                response = call()
                self._reached = True
                if response.is_success:
                    return response
                failure: HofzError = _failure(response)
                if response.status_code not in _PASSING:
                    raise failure
                if (asked := response.headers.get("Retry-After", "")).isdecimal():  # a proxy may give a date
                    pause = max(pause, int(asked) / 2)
            except httpx.TransportError as error:
                address = self._http.base_url.netloc.decode()
                failure = TransportError(
                    f"cannot reach the service at {address}: {error or type(error).__name__}. Is it running?"
                )
                if position() > furthest:
                    deadline, pause, furthest = None, 0.1, position()
            # An address that has never answered is more likely wrong than restarting.
            deadline = deadline or time.monotonic() + min(
                self._retry_seconds, self._retry_seconds if self._reached else 5
            )
            if time.monotonic() + pause > deadline:
                raise failure
            time.sleep(pause)
            pause = min(2 * pause, 2)

    def _json(self, method: str, path: str, body: Any = None, key: str | None = None, **query: Any) -> Record:
        content = None if body is None else json.dumps(_plain(body)).encode()
        headers = {"Content-Type": "application/json", "Idempotency-Key": key or uuid.uuid4().hex}
        query = {name: value for name, value in query.items() if value}
        response = self._retrying(
            lambda: self._http.request(method, path, content=content, headers=headers, params=query)
        )
        return Record(response.json() if response.content else {})

    def upload(self, path: PathLike, progress: Progress = lambda _: None) -> str:
        """Sends a file, and gives its id."""
        path = Path(path)
        if not path.is_file():
            raise StorageError(f"{path}: does not exist, or is no file.")

        size, name, sent = path.stat().st_size, path.name.encode(errors="replace").decode(), 0

        def chunks() -> Iterator[bytes]:
            nonlocal sent
            with path.open("rb") as file:
                while chunk := file.read(1 << 20):
                    yield chunk
                    sent = file.tell()
                    progress(sent / size)

        def send() -> httpx.Response:
            headers = {"Content-Length": str(size)}
            return self._http.post("/v1/files", content=chunks(), params={"name": name}, headers=headers)

        return str(self._retrying(send, lambda: sent).json()["id"])

    def submit(
        self,
        request: Mapping[str, Any] | None = None,
        *,
        wait: float = 0,
        idempotency_key: str | None = None,
        **fields: Any,
    ) -> Record:
        """Submits a job, given as its JSON or as keywords."""
        return self._json("POST", "/v1/jobs", {**(request or {}), **fields}, idempotency_key, wait=min(wait, 60))

    def job(self, id: str, wait: float = 0) -> Record:
        """The job, after waiting up to `wait` seconds for its end."""
        return self._waited(f"/v1/jobs/{id}", wait)

    def _waited(self, path: str, seconds: float, progress: Progress | None = None) -> Record:
        deadline = time.monotonic() + seconds
        while True:
            left = max(deadline - time.monotonic(), 0)
            record = self._json("GET", path, wait=min(left, 0.5 if progress else 30))
            if progress:
                progress(record["progress"])
            if record["status"] in ENDED or time.monotonic() >= deadline:
                return record

    def wait(self, record: Mapping[str, Any], progress: Progress | None = None) -> Record:
        """A job or batch once it has ended, however that was."""
        return self._waited(f"/v1/{'batches' if 'counts' in record else 'jobs'}/{record['id']}", float("inf"), progress)

    def jobs(self, batch: str | None = None, status: str | None = None) -> Iterator[Record]:
        """All jobs, newest first; or those of a batch, in order."""
        return self._pages(f"/v1/batches/{batch}/jobs" if batch else "/v1/jobs", status=status)

    def batches(self) -> Iterator[Record]:
        return self._pages("/v1/batches")

    def _pages(self, path: str, **query: Any) -> Iterator[Record]:
        page = Record(next=0)
        while page["next"] is not None:
            page = self._json("GET", path, cursor=page["next"], limit=500, **query)
            yield from map(Record, page["items"])

    def result(self, id: str) -> Record:
        """A JSON result."""
        return self._json("GET", f"/v1/jobs/{id}/result")

    def provenance(self, id: str) -> Record:
        return self._json("GET", f"/v1/jobs/{id}/provenance")

    def download(self, id: str, path: PathLike, progress: Progress = lambda _: None) -> Path:
        """Saves a job's result. The file appears whole, and a broken transfer resumes."""
        path = Path(path)
        partial = path.with_name(f".hofz-{uuid.uuid4().hex[:12]}.tmp")
        same_file: dict[str, str] = {}  # so that a result that was replaced meanwhile comes whole

        def fetch() -> httpx.Response:
            headers = {"Accept-Encoding": "identity"}  # a Range counts the bytes as they are sent
            if file.tell():
                headers |= {"Range": f"bytes={file.tell()}-", **same_file}
            with self._http.stream("GET", f"/v1/jobs/{id}/result", headers=headers) as response:
                if not response.is_success:
                    response.read()
                    return response
                if response.status_code != 206:
                    file.truncate(file.seek(0))
                if "ETag" in response.headers:
                    same_file["If-Range"] = response.headers["ETag"]
                size = file.tell() + int(response.headers.get("Content-Length", 1 << 60))
                for chunk in response.iter_bytes():
                    file.write(chunk)
                    progress(file.tell() / size)
                return response

        try:
            with partial.open("wb") as file:
                self._retrying(fetch, file.tell)
            return partial.replace(path)
        except OSError as error:
            raise (
                error if isinstance(error, HofzError) else StorageError(f"{path}: cannot be written: {error.strerror}.")
            ) from None
        finally:
            partial.unlink(missing_ok=True)

    def cancel(self, id: str) -> Record:
        return self._either(id, "POST", "/cancel")

    def delete(self, id: str) -> None:
        self._either(id, "DELETE")

    def status(self, id: str) -> Record:
        """The job or the batch of that id."""
        return self._either(id, "GET")

    def _either(self, id: str, method: str, action: str = "") -> Record:
        try:
            return self._json(method, f"/v1/jobs/{id}{action}")
        except ServiceError as error:
            if error.status == 404:
                with suppress(ServiceError):
                    return self._json(method, f"/v1/batches/{id}{action}")
            raise

    def retry(self, id: str) -> Record:
        """Queues a batch's failed and canceled jobs again; or submits such a job again, as a new one."""
        return self._either(id, "POST", "/retry")

    def workers(self) -> list[Record]:
        return list(map(Record, self._json("GET", "/v1/workers")["items"]))

    def design(self, steps: Any, fs: float | None = None, **grid: Any) -> Record:
        return self._json("POST", "/v1/design", {"steps": steps, "fs": fs, **grid})

    def batch(
        self,
        input: Any,
        steps: Any = None,
        output: Any = None,
        *,
        wait: bool = True,
        progress: Progress | None = None,
        idempotency_key: str | None = None,
        **fields: Any,
    ) -> Record:
        """Filters globs or folders that the service can see into the folder `output`. `input` may be the whole JSON.

        The batch's `counts` tell how it went; `jobs(batch.id, "failed")` gives the reasons.
        """
        request = dict(input) if steps is None else {
            "input": input if isinstance(input, Mapping) else {"glob": input},
            "steps": steps,
            "output": output if isinstance(output, Mapping) else {"dir": output},
        }  # fmt: skip
        batch = self._json("POST", "/v1/batches", request | fields, idempotency_key)
        return self.wait(batch, progress) if wait and "id" in batch else batch

    def run(
        self, request: Mapping[str, Any], files: Mapping[str, Path], target: Path, progress: Progress | None = None
    ) -> Record:
        """Uploads a job's input files, runs it, saves its result and clears up. Gives the result's provenance."""
        report, uploads, job = progress or (lambda _: None), dict[str, str](), None
        try:
            for name, path in files.items():
                uploads[name] = self.upload(path, lambda share: report(share / 4))
            inputs = {name: {**request.get(name, {}), "file": id} for name, id in uploads.items()}
            job = self.submit({**request, **inputs}, wait=0.5)
            if job["status"] not in ENDED:
                job = self.wait(job, progress and (lambda share: report(1 / 4 + share / 2)))
            if job["status"] != "succeeded":
                raise JobError(job)
            self.download(job["id"], target, lambda share: report(3 / 4 + share / 4))
            return self.provenance(job["id"])
        finally:
            self._clear_up(job, uploads.values())

    def _clear_up(self, job: Record | None, uploads: Iterable[str]) -> None:
        """Frees the service's disk; the job stays, as a record. What cannot be freed at once expires."""
        calls = [("POST", f"/v1/jobs/{job['id']}/cancel")] if job and job["status"] not in ENDED else []
        calls += [("DELETE", f"/v1/jobs/{job['id']}/result")] if job else []
        calls += [("DELETE", f"/v1/files/{id}") for id in uploads]
        for method, path in calls:
            with suppress(httpx.HTTPError):
                self._http.request(method, path, timeout=5)

    def filter(
        self,
        x: Any,
        steps: Any,
        fs: float | None = None,
        *,
        output: PathLike | None = None,
        axis: int = LAST_AXIS,
        backend: str = "auto",
        gaps: str = "split",
        overwrite: bool = False,
        progress: Progress | None = None,
        **read_options: Any,
    ) -> Any:
        """Filters an array, or a file, on the service.

        With `output`, the result is saved there, in the format of its ending, and the path is returned. Else it is an
        array: shaped as the array that was given, or (channels, samples) for a file. Time runs along an array's
        `axis`, by default the last.
        """
        import warnings

        import numpy as np

        from hofz.errors import HofzWarning
        from hofz.filters.steps import parse_steps
        from hofz.inputs import Layout, as_signal, warn_of_short_axis
        from hofz.transfers import run_remotely

        with tempfile.TemporaryDirectory() as folder:
            layout, options = None, read_options | ({} if fs is None else {"fs": fs})
            if not isinstance(x, str | os.PathLike):
                signal = as_signal(x)
                warn_of_short_axis(x, signal.shape, axis)
                layout, x, options = Layout(signal, axis), Path(folder, "array.npy"), options | {"time_axis": 1}
                np.save(x, layout.rows)
            target = Path(folder, "result.npy") if output is None else Path(output)
            request = {
                "input": options,
                "steps": parse_steps(steps),
                "backend": backend,
                "gaps": gaps,
                "output": {"overwrite": overwrite},
            }
            for note in run_remotely(
                self, _plain(request), {"input": os.fspath(x)}, os.fspath(target), progress
            ).warnings:
                warnings.warn(note, HofzWarning, stacklevel=2)
            return target if output is not None else layout.restore(np.load(target)) if layout else np.load(target)


def _failure(response: httpx.Response) -> ServiceError:
    try:
        detail = response.json()["detail"]
    except (ValueError, KeyError, TypeError):
        detail = f"the service answered {response.status_code} {response.reason_phrase}."
    return (RefusedError if response.status_code == 422 else ServiceError)(detail, response.status_code)
