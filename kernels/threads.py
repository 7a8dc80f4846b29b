"""How many threads this process may use, and a pool that spreads GIL-free kernels over them.

Numba's own threading layers are avoided: `workqueue` aborts when two threads enter it, and OpenMP kills forked
children.
"""

from __future__ import annotations

import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from pathlib import Path
from typing import TypeVar

from hofz.kernels.errors import SpecError

T = TypeVar("T")
_WORK_PER_THREAD = 100_000  # samples; below this, waking a thread costs more than it saves


def cgroup_quota(root: Path = Path("/sys/fs/cgroup"), membership: Path = Path("/proc/self/cgroup")) -> float:
    """The CPUs that the container's quota allows, from cgroup v2 or v1; infinite without one."""

    def words(path: Path) -> list[str]:
        try:
            return path.read_text().split()
        except OSError:
            return []

    own = Path(next((line[3:] for line in words(membership) if line.startswith("0::")), "/").lstrip("/"))
    limits = [words(root / folder / "cpu.max") for folder in (own, *own.parents)]
    limits.append(words(root / "cpu/cpu.cfs_quota_us") + words(root / "cpu/cpu.cfs_period_us"))
    return min(
        (int(pair[0]) / int(pair[1]) for pair in limits if len(pair) == 2 and pair[0].isdigit()), default=math.inf
    )


_quota = cache(cgroup_quota)


def usable_cpus() -> int:
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(1, math.ceil(min(allowed, _quota())))


def thread_count() -> int:
    setting = os.environ.get("HOFZ_THREADS")
    if not setting:
        return usable_cpus()
    if not setting.isdigit() or int(setting) < 1:
        raise SpecError(f"HOFZ_THREADS: {setting!r} is not a whole number of at least 1.")
    return int(setting)


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(max(os.cpu_count() or 1, 4), thread_name_prefix="hofz-kernel")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def threads_for(work: int) -> int:
    return 1 if work < 2 * _WORK_PER_THREAD else min(thread_count(), work // _WORK_PER_THREAD)


def spread(task: Callable[[int, int], T], items: int, work: int) -> list[T]:
    """Calls task(first, last) on shares of range(items), one a thread. `work` is the total in samples."""
    shares = min(threads_for(work), items)
    if shares <= 1:
        return [task(0, items)]
    cuts = [items * share // shares for share in range(shares + 1)]
    others = [_pool().submit(task, cuts[share], cuts[share + 1]) for share in range(1, shares)]
    try:
        own = task(0, cuts[1])
    finally:
        wait(others)
    return [own, *(other.result() for other in others)]
