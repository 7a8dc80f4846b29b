"""Compilation of kernels, cached on disk."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

_OPTIONS = {"nogil": True, "error_model": "numpy"}


def helper(function: Callable[..., Any]) -> Any:
    """Compiles a function that only kernels call."""
    return numba.njit(**_OPTIONS, no_cpython_wrapper=True, no_cfunc_wrapper=True, forceinline=True)(function)


def kernel(function: Callable[..., Any]) -> Any:
    """Compiles a function that Python calls.

    Numba caches beside the source or, if that is read-only, in the user's cache folder. It sees changes to the
    kernel's own file only: after editing a helper elsewhere, delete `__pycache__`.
    """
    try:
        return numba.njit(**_OPTIONS, cache=True)(function)
    except RuntimeError:  # neither place can be written
        folder = Path(tempfile.gettempdir()) / f"hofz-kernels-{os.getuid()}"
        try:
            folder.mkdir(mode=0o700, exist_ok=True)
            private = folder.lstat().st_uid == os.getuid() and not folder.lstat().st_mode & 0o022
        except OSError:
            private = False
        if private:  # cached code is executed, so no one else may be able to write it
            numba.config.CACHE_DIR = str(folder)
        return numba.njit(**_OPTIONS, cache=private)(function)
