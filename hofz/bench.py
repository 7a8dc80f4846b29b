"""The benchmark behind `hofz bench`: hofz and SciPy take turns in one run, and their results are compared."""

from __future__ import annotations

import os
import platform
import statistics
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy
from scipy import signal

import hofz
from hofz.filters.design import cached_design
from hofz.kernels import get_backend
from hofz.kernels.protocol import Host
from hofz.kernels.threads import thread_count

FS = 48_000


@dataclass(frozen=True)
class Case:
    name: str
    peer_name: str
    data: Callable[[], Host]
    ours: Callable[[Host, str], Host]  # (data, back end)
    peer: Callable[[Any, Any], Any]  # (a scipy.signal, data)
    comparable: bool = True  # not where SciPy's answer is all NaN
    axis: int = -1
    repeat: int = 1


def cases(samples: int, cliffs: bool) -> list[Case]:
    def noise(channels: int = 1, dtype: Any = np.float32, n: int = samples) -> Callable[[], Host]:
        return lambda: np.random.default_rng(0).standard_normal((channels, n // channels), dtype)

    def filtering(step: dict[str, Any], axis: int = -1) -> Callable[[Host, str], Host]:
        return lambda x, backend: hofz.filter(x, [step], FS, axis, backend)

    def iir(name: str, data: Callable[[], Host], axis: int = -1, repeat: int = 1, **changes: Any) -> Case:
        step = {"op": "lowpass", "cutoff_hz": 4000, "order": 8, **changes}
        function = "sosfiltfilt" if step.get("phase") == "zero" else "sosfilt"

        def peer(module: Any, x: Any) -> Any:
            sos = signal.butter(step["order"], step["cutoff_hz"], step["op"], fs=FS, output="sos")
            return getattr(module, function)(_beside(x, sos), x, axis)

        return Case(name, function, data, filtering(step, axis), peer, "gap" not in name, axis, repeat)

    def fir(count: int, data: Callable[[], Host] | None = None, note: str = "", axis: int = -1) -> Case:
        taps = signal.firwin(count, 0.2)

        def peer(module: Any, x: Any) -> Any:
            full = module.oaconvolve(x, _beside(x, np.expand_dims(taps, axis + 1).astype(x.dtype)), axes=axis)
            return full[: x.shape[0], : x.shape[1]]

        ours = filtering({"op": "fir", "taps": taps}, axis)
        return Case(f"FIR of {count:,} taps{note}", "oaconvolve", data or noise(), ours, peer, "gap" not in note, axis)

    def gappy() -> Host:
        x = noise()()
        x[:, 999::1000] = np.nan
        return x

    def fading() -> Host:
        x = noise(64)()
        x[:, 1000:] = 0
        return x

    def interleaved(channels: int) -> Callable[[], Host]:
        return lambda: noise()().reshape(-1, channels)

    if cliffs:
        return [
            *(iir(f"order-8 IIR, {count:,} channels", noise(count)) for count in (2, 3, 1000)),
            *(iir(f"order-8 IIR, {count} interleaved channels", interleaved(count), 0) for count in (2, 64)),
            fir(255, interleaved(2), ", 2 interleaved channels", 0),
            fir(255, noise(1000), ", 1,000 channels"),
            iir("1 Hz high-pass, order 4", noise(), op="highpass", cutoff_hz=1, order=4),
            iir("order-8 IIR, a gap every 1,000 samples", gappy),
            iir("the same gaps, zero phase", gappy, phase="zero"),
            fir(255, gappy, ", the same gaps"),
            iir("order-8 IIR, silence after a burst", fading),
            iir("order-8 IIR, 1,000 samples, with design", noise(n=1000), repeat=200),
            iir("order-8 IIR, ten times the samples", noise(64, n=10 * samples)),
        ]

    decimator, response_taps = signal.firwin(201, 0.1, window=("kaiser", 5.0)), signal.firwin(255, 0.2)
    lowpass, points = [{"op": "lowpass", "cutoff_hz": 4000, "order": 8}], samples // 4

    def sections_peer(module: Any, freqs: Any) -> Any:
        sos = _beside(freqs, signal.butter(8, 4000, fs=FS, output="sos"))
        return module.freqz_sos(sos, points if len(freqs) == points else freqs, fs=FS)[1]

    return [
        iir("order-8 IIR, 64 channels", noise(64)),
        iir("order-8 IIR, one channel", noise()),
        iir("order-8 IIR, zero phase, 64 channels", noise(64), phase="zero"),
        *map(fir, (31, 255, 4095, 65535)),
        fir(255, noise(dtype=np.float64), ", float64"),
        Case(
            "decimate by 10, 201 taps",
            "resample_poly",
            noise(),
            filtering({"op": "resample", "down": 10, "taps": decimator, "edges": "none"}),
            lambda module, x: module.resample_poly(x, 1, 10, axis=-1, window=_beside(x, decimator.astype(x.dtype))),
        ),
        Case(
            f"response of order-8 sections, {points:,} points",
            "freqz_sos",
            lambda: np.arange(points) * (FS / 2 / points),
            lambda _, backend: hofz.response(lowpass, FS, points, backend=backend).h,
            sections_peer,
        ),
        Case(
            f"response of 255 taps, {samples // 32:,} log-spaced points",
            "freqz",
            lambda: np.geomspace(1, FS / 2, samples // 32),
            lambda f, backend: hofz.response([{"op": "fir", "taps": response_taps}], FS, freqs_hz=f, backend=backend).h,
            lambda module, f: module.freqz(_beside(f, response_taps), worN=f, fs=FS)[1],
        ),
    ]


def _beside(x: Any, coefficients: Host) -> Any:
    """The coefficients on the device that x is on."""
    return coefficients if isinstance(x, np.ndarray) else get_backend("cuda").xp.asarray(coefficients)


@contextmanager
def _one_thread() -> Iterator[None]:
    before = os.environ.get("HOFZ_THREADS", "")
    os.environ["HOFZ_THREADS"] = "1"
    try:
        yield
    finally:
        os.environ["HOFZ_THREADS"] = before


def measure(case: Case, backend: str, rounds: int) -> dict[str, Any]:
    """Median ratios of each rival's time to that of hofz."""
    x, threads = case.data(), thread_count()
    # SciPy on all cores gets equal shares and need not join them, which flatters it on a single channel.
    channel_axis = 0 if case.axis == -1 else 1
    shares = np.array_split(x, threads, channel_axis if x.ndim == 2 and x.shape[channel_axis] >= threads else case.axis)
    pool = ThreadPoolExecutor(threads)

    def alone() -> None:
        with _one_thread():
            case.ours(x, backend)

    rivals: dict[str, Callable[[], Any]] = {
        "hofz": lambda: case.ours(x, backend),
        "scipy": lambda: case.peer(signal, x),
        "scipy_all_cores": lambda: list(pool.map(lambda share: case.peer(signal, share), shares)),
        "one_thread": alone,
    }
    ours, theirs = rivals["hofz"](), rivals["scipy"]()
    difference = float(abs(ours - theirs).max() / abs(x if x.ndim == 2 else ours).max()) if case.comparable else None
    rivals["copy"] = (x if x.ndim == 2 else ours).copy
    del theirs
    if get_backend(backend).name == "cuda":
        import cupyx.scipy.signal

        rivals["cupyx"] = lambda: case.peer(cupyx.scipy.signal, get_backend("cuda").xp.asarray(x)).get()
        rivals["cupyx"]()
    times: dict[str, list[float]] = {name: [] for name in rivals}
    for _ in range(rounds):
        for name, call in rivals.items():
            start = time.perf_counter()
            for _ in range(case.repeat):
                cached_design.cache_clear()  # designing is part of the work
                call()
            times[name].append((time.perf_counter() - start) / case.repeat)
    pool.shutdown()

    def ratio(slower: str, faster: str = "hofz") -> float:
        return statistics.median(a / b for a, b in zip(times[slower], times[faster], strict=True))

    return {
        "work": case.name,
        "peer": case.peer_name,
        "seconds": statistics.median(times["hofz"]),
        "one_thread": ratio("scipy", "one_thread"),
        "difference": difference,
        **{name: ratio(name) for name in times if name not in ("hofz", "one_thread")},
    }


def hardware(backend: str) -> str:
    info = Path("/proc/cpuinfo")
    names = (
        [line.partition(":")[2].strip() for line in info.read_text().splitlines() if "model name" in line]
        if info.exists()
        else []
    )
    return (
        f"{names[0] if names else platform.machine()}, {thread_count()} threads; hofz {hofz.__version__} on "
        f"{get_backend(backend).name}, SciPy {scipy.__version__}, NumPy {np.__version__}"
    )


def table(rows: Iterator[dict[str, Any]], gpu: bool) -> Iterator[str]:
    """Markdown, a line at a time."""
    ratios = {"scipy": "SciPy", "scipy_all_cores": "SciPy on all cores", "one_thread": "SciPy, hofz on one thread"}
    ratios |= {"copy": "a copy"} | ({"cupyx": "cupyx"} if gpu else {})
    yield "| work | peer | hofz, ms | " + " | ".join(f"vs {title}" for title in ratios.values()) + " | difference |"
    yield "|---|---|" + "--:|" * (len(ratios) + 2)
    for row in rows:
        cells = [f"{row[name]:.{1 if row[name] >= 1 else 2}f}x" for name in ratios]
        difference = "n/a" if row["difference"] is None else f"{row['difference']:.0e}"
        yield f"| {row['work']} | `{row['peer']}` | {row['seconds'] * 1e3:.3g} | {' | '.join(cells)} | {difference} |"
