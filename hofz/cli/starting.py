"""What the command leaves out in order to start sooner. The Python API changes none of this in its host."""

from __future__ import annotations

import gc
import os
import sys

_NUMBA_SETTINGS = ".numba_config.yaml"  # in the working folder


class _OptionalImports:
    """Libraries import some packages wherever those are installed, and do well without them.

    A format's library or a plug-in that asks for such a package itself still gets it.
    """

    def __init__(self) -> None:
        # Arrow's compiled code has no frames, so it appears as its caller.
        self._refused_to: dict[str, tuple[str, ...]] = {"pandas": ("pyarrow", "hofz")}
        if not os.path.exists(_NUMBA_SETTINGS):
            self._refused_to["yaml"] = ("numba",)

    def find_spec(self, name: str, *_: object) -> None:
        if name not in self._refused_to:
            return
        frame = sys._getframe(1)
        while frame.f_back and frame.f_globals.get("__name__", "").startswith("importlib"):
            frame = frame.f_back
        if frame.f_globals.get("__name__", "").partition(".")[0] in self._refused_to[name]:
            raise ModuleNotFoundError(f"the hofz command runs without {name}", name=name)


def start_quickly() -> None:
    gc.set_threshold(250_000)  # collecting while importing would add a third to a short run
    sys.meta_path.insert(0, _OptionalImports())
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "__all__")  # it would search every installed package for them
