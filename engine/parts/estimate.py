"""How many parts a job is worth. Its work is estimated by timing an excerpt of the very file, on the back end."""

from __future__ import annotations

import math
import time

from hofz.engine.parts.plan import FULL_PART, MAX_PARTS, TAPER, PartSize, Plan, Whole
from hofz.engine.parts.segments import segments_of, total_size
from hofz.engine.streams.context import StreamContext
from hofz.engine.streams.ranges import Group
from hofz.records import frozen

_TRIAL_SAMPLES = 1 << 20  # over all channels
_SHORT_TRIAL_SAMPLES = 1 << 17
_TELLING_SECONDS = 0.01  # from which the cost of starting a chain hardly shows in a trial
_TRIAL_SHARE = 1 / 64  # of a group, at the most
_SHORTEST_PART = 2  # times the margins that it reads as well
# To write a byte of a part, sync it and read it again.
_DISK_SECONDS = 2e-9
_S3_SECONDS = 2e-8
_LARGEST_S3_PART = 256 << 20  # bytes; it is built in scratch


@frozen
class Seconds:
    """What a job is estimated to take."""

    work: float  # on the back end that plans it
    slowest_work: float  # on the slowest that may take a part
    opening: float  # of the input, which every part spends again


def _wanted(groups: list[Group], size: PartSize, seconds: float) -> int:
    if size.samples:
        return math.ceil(sum(group.samples for group in groups) / size.samples)
    return int(seconds / size.seconds)


def is_small(groups: list[Group], size: PartSize, seconds: float) -> bool:
    return _wanted(groups, size, seconds) < 2


def plan_parts(groups: list[Group], size: PartSize, seconds: Seconds, on_s3: bool, in_place: bool) -> Plan | Whole:
    total = sum(group.samples for group in groups)
    most = min(sum(group.cut_at(group.length) for group in groups), MAX_PARTS)
    wanted = _wanted(groups, size, seconds.slowest_work)
    if refusal := next(filter(None, (group.refusal for group in groups)), None):
        return Whole(refusal)
    if most < 2:
        return Whole("it has only one window, and parts hold whole windows.")
    if size.samples:
        return Plan(min(wanted, most))

    stored_bytes = total_size(segments_of(groups, Plan(1)))
    if not in_place and seconds.work < stored_bytes * (_S3_SECONDS if on_s3 else _DISK_SECONDS):
        return Whole("storing its parts would take longer than computing them.")
    if seconds.opening > size.seconds / 2:
        return Whole(f"opening the input takes {seconds.opening:.1f} s, which every part would spend again.")
    margin = max(group.channels * min(group.margins.total, group.length) for group in groups)
    most = min(most, int(total / max(_SHORTEST_PART * margin, 1)))
    if most < 2:
        return Whole("its outputs depend on inputs so far away that each part would repeat most of the work.")
    if on_s3:
        wanted = max(wanted, math.ceil(stored_bytes / _LARGEST_S3_PART))
    workers = max(min(size.workers, wanted), 1)
    parts = min(math.ceil(wanted / workers) * workers, most)
    smallest_pays = parts * FULL_PART <= most and seconds.opening <= size.seconds / FULL_PART / 2
    if workers > 1 and smallest_pays:
        return Plan(parts + (len(TAPER) - 1) * workers, tapered_for=workers)
    return Plan(parts)


def work_seconds(groups: list[Group], size: PartSize, context: StreamContext) -> float:
    """Of one thread. It may be too high where it is less than two parts, and is 0 where `size` needs no estimate."""
    group = max(groups, key=lambda each: each.samples)
    longest = int(group.length * _TRIAL_SHARE)
    if not longest or size.samples:
        return 0.0
    middle = group.length // 2
    total = sum(each.samples for each in groups)
    estimate = math.inf

    def try_out(samples: int) -> float:
        """Gives the seconds that it took."""
        nonlocal estimate
        length = int(min(max(samples // group.channels, 4 * group.margins.total, 1), longest))
        start = time.process_time()
        group.try_out(range(middle, middle + length), context)
        spent = time.process_time() - start
        estimate = min(estimate, spent * total / (group.channels * length))
        return spent

    # No part can start meanwhile, so the trials are as short as will do.
    for samples in (_SHORT_TRIAL_SAMPLES, _TRIAL_SAMPLES):
        try_out(samples)  # the first run may load kernels, or compile them
        if estimate < 2 * size.seconds or try_out(samples) >= _TELLING_SECONDS:
            break
    return estimate
