"""Files on disk or in S3: who may touch which, what identifies one, and how a new one appears whole."""

from __future__ import annotations

import contextlib
import errno
import hashlib
import os
import shutil
import stat
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import field
from functools import lru_cache
from pathlib import Path
from typing import Any

from hofz.engine.files import folders, s3
from hofz.engine.files.failures import DiskFullError
from hofz.engine.files.reserve import Reserve
from hofz.errors import AccessError, HofzError, StorageError
from hofz.formats.recognition import is_folder_recording
from hofz.formats.scratch import scratch as scratch
from hofz.formats.scratch import sweep as sweep
from hofz.formats.scratch import working_folder
from hofz.records import frozen

_SAMPLED = 1 << 16
_SYNC_PERIOD_S = 0.05


def is_s3(uri: str) -> bool:
    return uri.startswith(s3.SCHEME)


@contextmanager
def explained(uri: str | Path, action: str) -> Iterator[None]:
    """Words the failures of local files. Those of S3 come worded."""
    try:
        yield
    except HofzError:
        raise
    except OSError as error:
        code = errno.ENOENT if isinstance(error, FileNotFoundError) else error.errno
        cause = os.strerror(code) if code else str(error)
        if is_s3(str(uri)):
            cause += f" (in the temporary folder {tempfile.gettempdir()}, which TMPDIR sets)"
        kind = DiskFullError if code in (errno.ENOSPC, errno.EDQUOT) else StorageError
        raise kind(f"{uri}: cannot be {action}: {cause}.") from error


def real_path(path: str) -> str:
    """As `os.path.realpath`, but several times as fast for a plain absolute path without links, as most are."""
    if not path.startswith("/") or "//" in path or os.path.normpath(path) != path:
        return os.path.realpath(path)
    rest = path
    while rest:
        try:
            if stat.S_ISLNK(os.lstat(rest).st_mode):
                return os.path.realpath(path)
        except OSError:  # realpath too takes what it cannot see for no link
            pass
        rest = rest.rpartition("/")[0]
    return path


@frozen
class Access:
    """The folders and buckets that may be used. None allows all: a local run has the user's own rights."""

    roots: tuple[str, ...] | None = None
    buckets: tuple[str, ...] | None = None
    hidden: tuple[str, ...] = ()  # the service's own store, even if it lies under a root
    reserve: Reserve = field(default_factory=Reserve)

    def check(self, uri: str) -> str:
        """The location with links resolved, if it is allowed."""
        if is_s3(uri):
            key = uri.removeprefix(s3.SCHEME)
            plain = not {"..", "."} & set(key.split("/"))  # some servers and proxies resolve these
            listed = any(inside(key, bucket.removeprefix(s3.SCHEME)) for bucket in self.buckets or ())
            if self.buckets is not None and not (plain and listed):
                raise AccessError(f"{uri}: is outside the allowed buckets. The operator lists them in HOFZ_BUCKETS.")
            return uri.rstrip("/") if folders.has_folder_ending(uri) else uri
        path = uri.removeprefix("file://")
        if "://" in path:
            raise AccessError(f"{uri}: only paths and s3:// are supported.")
        real = real_path(path)
        allowed = self.roots is None or (path.startswith("/") and _inside_any(real, self.roots))
        if not allowed or _inside_any(real, self.hidden):
            raise AccessError(
                f"{uri}: is not an absolute path inside the service's roots. Upload the file, or serve with --root."
            )
        return real

    def allows(self, uri: str) -> bool:
        try:
            self.check(uri)
        except AccessError:
            return False
        return True


def inside(path: str, folder: str) -> bool:
    return (path + "/").startswith(folder.rstrip("/") + "/")


def _inside_any(path: str, folders: tuple[str, ...]) -> bool:
    return (path + "/").startswith(_prefixes(folders))


@lru_cache(16)
def _prefixes(folders: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(folder.rstrip("/") + "/" for folder in folders)


def identity(uri: str, content: bool = False) -> dict[str, Any] | None:
    """What changes when the file does; None if there is no file. `content` adds a hash of a local one's ends."""
    if is_s3(uri):
        stored = s3.stat(uri)
        if stored is None and folders.has_folder_ending(uri):
            return folders.s3_identity(uri)
        return stored.identity if stored else None
    try:
        status = os.stat(uri)
    except (FileNotFoundError, NotADirectoryError):
        return None
    except OSError:
        with explained(uri, "read"):
            raise
    if stat.S_ISDIR(status.st_mode) and is_folder_recording(uri):
        with explained(uri, "listed"):
            return folders.local_identity(uri)
    if not stat.S_ISREG(status.st_mode):
        raise StorageError(f"{uri}: is a folder or a device, not a file.")
    found: dict[str, Any] = {"size": status.st_size, "mtime_ns": status.st_mtime_ns}
    if content:
        with explained(uri, "read"), open(uri, "rb", buffering=0) as file:
            ends = file.read(_SAMPLED) + os.pread(file.fileno(), _SAMPLED, max(status.st_size - _SAMPLED, _SAMPLED))
        found["ends_sha256"] = hashlib.sha256(ends).hexdigest()
    return found


def read_bytes(uri: str) -> bytes | None:
    if is_s3(uri):
        return s3.read(uri)
    try:
        with open(uri, "rb", buffering=0) as file:
            return file.read()
    except (FileNotFoundError, NotADirectoryError):
        return None
    except OSError:
        with explained(uri, "read"):
            raise


def sync(path: str | Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


@contextmanager
def syncing(path: Path) -> Iterator[None]:
    """Keeps flushing a growing file, so that the disk works during the filtering and not after it."""
    done = threading.Event()
    failures: list[OSError] = []

    def flush() -> None:
        spent = 0.0
        # A long sync shows that the disk is what the job waits for, so it gets no rest.
        while not done.wait(max(_SYNC_PERIOD_S - spent, 0)):
            start = time.monotonic()
            try:
                sync(path)
            except FileNotFoundError:
                pass
            except OSError as error:  # the system reports a failed write only once
                failures.append(error)
            spent = time.monotonic() - start

    thread = threading.Thread(target=flush, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
    if failures:
        raise failures[0]


def make_folders(folder: Path) -> None:
    """Makes the folder and its parents, so that they outlast a power cut."""
    if not folder.is_dir():
        make_folders(folder.parent)
        folder.mkdir(exist_ok=True)
        sync(folder.parent)


@lru_cache(64)  # the files of a pack ask twice
def staging_path(target: str, token: str) -> Path:
    """Where an attempt builds a local output: beside it, so that a rename publishes it."""
    folder, name = os.path.split(target)
    digest = hashlib.sha256(os.fsencode(name)).hexdigest()[:12]
    return Path(os.path.join(folder, f".hofz-{digest}-{token[:12]}.tmp"))


def upload_note(target: str, token: str) -> str:
    """The object beside a target on S3 that lists an attempt's multipart uploads."""
    return f"{target.rpartition('/')[0]}/{staging_path(target, token).name}"


def discard_staging(target: str, token: str) -> None:
    """Also fences off a stalled attempt: it has nothing left to rename, or to complete."""
    if not is_s3(target):
        shutil.rmtree(staging_path(real_path(target), token), ignore_errors=True)
        return
    from hofz.engine.files.uploads import abort_noted

    with contextlib.suppress(StorageError, ValueError):  # what stays costs only room
        abort_noted(upload_note(target, token), target)


def staging(target: str, token: str) -> contextlib.AbstractContextManager[Path]:
    if is_s3(target):
        return scratch()
    folder = staging_path(target, token)
    if not os.path.isdir(target.rpartition("/")[0]):
        make_folders(folder.parent)
    return working_folder(folder)


def publish(files: list[Path], folder: str) -> None:
    """Moves staged files into a folder, in order."""
    for path in files:
        if is_s3(folder):
            s3.upload(path, f"{folder}/{path.name}")
        else:
            os.replace(path, os.path.join(folder, path.name))


def remove(uri: str) -> None:
    if is_s3(uri):
        s3.remove(uri)
    else:
        Path(uri).unlink(missing_ok=True)
