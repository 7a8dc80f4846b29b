"""Swaps the strict stand-in under stand_in/ for CuPy, in this process or in a child."""

import os
import sys
from contextlib import contextmanager
from pathlib import Path

from hofz.kernels import choose_backend
from hofz.kernels.cuda.probe import probe

FOLDER = Path(__file__).with_name("stand_in")


def environment(build_folder):
    return {"PYTHONPATH": f"{FOLDER}{os.pathsep}{FOLDER.parent}", "STAND_IN_BUILD": str(build_folder)}


def _take_modules():
    import hofz.kernels.cuda as package

    names = [
        name for name in sys.modules if name.split(".")[0] in ("cupy", "cupyx") or name.startswith("hofz.kernels.cuda.")
    ]
    taken = {name: sys.modules.pop(name) for name in names if not name.endswith(".probe")}
    for name in taken:
        vars(package).pop(name.rpartition(".")[2], None)
    probe.cache_clear()
    choose_backend.cache_clear()
    return taken


@contextmanager
def installed(build_folder):
    real = _take_modules()
    sys.path.insert(0, str(FOLDER))
    try:
        import cupy

        cupy.device.build_folder = build_folder
        try:
            yield cupy
        finally:
            cupy.device.close()
    finally:
        sys.path.remove(str(FOLDER))
        _take_modules()
        sys.modules.update({name: module for name, module in real.items() if not name.startswith("hofz")})
