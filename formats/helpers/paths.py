"""Paths of files on disk, and those that only stand for one."""

from __future__ import annotations

from pathlib import Path


def is_on_disk(path: Path) -> bool:
    """A subclass of `Path` stands for a file elsewhere, which only its own `open` reaches."""
    return type(path) is type(Path())
