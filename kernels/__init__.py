"""Arrays in, arrays out: one protocol and three back ends, each imported on first use."""

from __future__ import annotations

from functools import cache
from typing import TYPE_CHECKING, Literal

from hofz.errors import BackendError, SpecError

if TYPE_CHECKING:
    from hofz.kernels.protocol import Backend

BackendName = Literal["auto", "cuda", "cpu", "numpy"]


def get_backend(name: str = "auto") -> Backend:
    return choose_backend(name)[0]


@cache
def choose_backend(name: str = "auto") -> tuple[Backend, str]:
    """The back end of that name, and the reason for the choice."""
    if name == "numpy":
        from hofz.kernels.plain import NumpyBackend

        return NumpyBackend(), "it was asked for"
    if name == "cpu":
        try:
            from hofz.kernels.cpu import CpuBackend
        except ImportError as error:
            raise BackendError(f"backend: cpu needs Numba, which did not load ({error}). Use numpy.") from error
        return CpuBackend(), "it was asked for"
    if name == "cuda":
        from hofz.kernels.cuda.probe import probe

        found = probe()
        if found.backend is None:
            raise BackendError(f"backend: cuda is not available: {found.summary}. Use auto or cpu.")
        return found.backend, found.summary
    if name != "auto":
        raise SpecError(f"backend: {name!r} is not one of auto, cuda, cpu and numpy.")

    from hofz.kernels.cuda.probe import probe

    found = probe()
    if found.backend is not None:
        return found.backend, found.summary
    try:
        return get_backend("cpu"), found.summary
    except BackendError as error:
        return get_backend("numpy"), str(error)
