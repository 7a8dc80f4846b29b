"""The hidden folder in which the finished parts of one job wait to be joined."""

from __future__ import annotations

import os
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from hofz.engine.files import s3, storage
from hofz.errors import StorageError

_MARKER = "open"  # S3 has no folders, so this object stands for one that has not been discarded
_MOST_KEPT_OPEN = 128


def parts_folder(target: str, name: str) -> str:
    """Beside the target. `name` keeps one plan's parts apart from another's."""
    return f"{target.rpartition('/')[0]}/.hofz-parts-{name}"


def make_folder(folder: str) -> None:
    with storage.explained(folder, "written"):
        if storage.is_s3(folder):
            s3.write(f"{folder}/{_MARKER}", b"")
        else:
            storage.make_folders(Path(folder))


def discard_parts(folder: str) -> None:
    """It may be called again."""
    if not storage.is_s3(folder):
        shutil.rmtree(folder, ignore_errors=True)
        return
    s3.remove(f"{folder}/{_MARKER}")
    for name in list(s3.keys_below(folder)):
        s3.remove(f"{folder}/{name}")


def keep_space(folder: str, stack: ExitStack) -> None:
    """Makes `discard_parts` quick: freeing large files takes a while, and is put off until the stack closes."""
    if storage.is_s3(folder):
        return
    with suppress(OSError):
        for name in os.listdir(folder)[:_MOST_KEPT_OPEN]:
            stack.callback(os.close, os.open(os.path.join(folder, name), os.O_RDONLY))


@contextmanager
def new_part(folder: str, name: str) -> Iterator[BinaryIO]:
    """A file that is durable once the block ends, and gone if that fails. A discarded folder is not made again."""
    uri = f"{folder}/{name}"
    try:
        with storage.explained(uri, "written"):
            yield from _new_object(folder, name) if storage.is_s3(folder) else _new_file(Path(uri))
    except BaseException:
        with suppress(OSError):
            storage.remove(uri)
        raise


def _new_file(path: Path) -> Iterator[BinaryIO]:
    path.unlink(missing_ok=True)
    # Appending, so that a file which someone cuts short stays short, and gets no hole.
    with path.open("ab") as file, storage.syncing(path):
        yield file
        file.flush()
        os.fsync(file.fileno())  # not by its name: that a part's file is lost is for the joining to find
    storage.sync(path.parent)


def _new_object(folder: str, name: str) -> Iterator[BinaryIO]:
    with storage.scratch() as scratch:
        with (scratch / name).open("wb") as file:
            yield file
        s3.upload(scratch / name, f"{folder}/{name}")
    if s3.stat(f"{folder}/{_MARKER}") is None:
        raise StorageError(f"{folder}: was removed while a part was being made.")
