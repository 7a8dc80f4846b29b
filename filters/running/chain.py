"""A running chain: a design's stages one after another, on a whole record or block by block."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import accumulate
from operator import mul
from typing import Literal, TypeVar, get_args

import numpy as np
from numpy.typing import DTypeLike

from hofz.errors import SpecError
from hofz.filters.designing.plan import Plan
from hofz.filters.designing.sample_types import output_dtype, widened
from hofz.filters.designing.stage import InstantStage, Stage
from hofz.filters.running.deferred import DeferredChecks
from hofz.filters.running.gap_marks import GapMarks
from hofz.filters.running.gaps import input_dtype, runner_for
from hofz.filters.running.instant import Instant
from hofz.filters.running.links import InputBlock, Links, interpolator_for, refuse_gaps
from hofz.filters.running.runner import End, LinearRunner
from hofz.filters.running.spool import SpoolStorage
from hofz.filters.running.transfers import fetched, sent
from hofz.kernels.blocks import SHORTEST_BLOCK, sliced
from hofz.kernels.integers import ceil_div
from hofz.kernels.protocol import Array, Backend, Host

Gaps = Literal["split", "interpolate", "error"]
T = TypeVar("T")

_MOST_HELD_BLOCKS = 3
_SMALLEST_BLOCK = 1 << 12
_BUS_BLOCK_BYTES = 32 << 20  # a file job has about a dozen blocks under way, which must fit the pinned ring
_GLANCE = 1 << 14  # samples searched for a gap before a record is taken to have none
_OFFSET_PLACES = 16
_OFFSET_SAMPLES = 16
_OFFSET_RATIO = 100  # from here on, float32 would cost the signal on top two of its seven digits


def _working_dtype(
    plan: Plan, backend: Backend, dtype: DTypeLike, gaps: str, has_offset: Callable[[], bool]
) -> np.dtype:
    """The type in which the first stage gets the samples. Its precision holds through all stages."""
    narrowest = output_dtype(dtype)
    if narrowest == widened(narrowest):
        return narrowest
    if backend.xp is not np and not plan.linear:  # CuPy's own float32 kernels take all below 1e-38 for 0
        return widened(narrowest)
    if plan.needs_float64 or (plan.removes_offset_late(gaps == "interpolate") and has_offset()):
        return widened(narrowest)
    return narrowest


def _has_offset(backend: Backend, x: Array) -> bool:
    """Whether some channel stands far higher than it moves from sample to sample, judged at a few places."""
    places = np.linspace(0, max(x.shape[1] - _OFFSET_SAMPLES, 0), _OFFSET_PLACES).astype(int)
    columns = np.minimum(places[:, None] + np.arange(_OFFSET_SAMPLES), x.shape[1] - 1)
    looks = x[:, columns] if isinstance(x, np.ndarray) else backend.to_host(x[:, backend.xp.asarray(columns)])
    with np.errstate(all="ignore"):
        level = abs(looks).mean(axis=2)
        movement = abs(np.diff(looks)).mean(axis=2)
    return not np.isfinite(level).any(axis=1).all() or bool((level > _OFFSET_RATIO * movement).any())


def check_gaps(gaps: str) -> None:
    if gaps not in get_args(Gaps):
        raise SpecError(f"gaps: {gaps!r} is not one of {', '.join(get_args(Gaps))}.")


def filter_whole(plan: Plan, backend: Backend, x: Array, dtype: DTypeLike, gaps: str = "split") -> Array:
    """Filters (channels, samples) of any layout. The result is on the back end."""
    result_dtype = plan.output_dtype(dtype, len(x) or None)
    if not x.size:
        nothing: Array = backend.xp.empty((len(x), plan.output_length(x.shape[1])), result_dtype)
        return nothing
    x = backend.rows(x, _working_dtype(plan, backend, dtype, gaps, partial(_has_offset, backend, x)))
    if gaps == "error":
        refuse_gaps(backend, x, 0)
    store = SpoolStorage(backend, streaming=False)
    for section in plan.sections:
        x = _whole_section(section, store, x, gaps)
    return backend.rows(x, result_dtype)


def _whole_section(section: Plan, store: SpoolStorage, given: Array, gaps: str) -> Array:
    x = given
    interpolator = interpolator_for(section, store, len(x), gaps)
    if interpolator:
        (x,) = interpolator.feed(x, last=True)
    may_have_gaps = interpolator is not None
    for stage in section.running_stages:
        x, found_gap = _whole_stage(stage, store, x)
        may_have_gaps |= found_gap
    if interpolator:
        x = interpolator.restored(x)
    if may_have_gaps and section.lowers_rate:
        marks = GapMarks(store, len(x), section.output_length)
        marks.note(given)
        x = marks.marked_to_the_end(x)
    return x


def _whole_stage(stage: Stage, store: SpoolStorage, x: Array) -> tuple[Array, bool]:
    """Its output, and whether it had to work around a gap."""
    backend = store.backend
    if isinstance(stage, InstantStage):
        (y,) = Instant(stage, store).feed(x, last=True)
        return y, False
    x = backend.rows(x, input_dtype(stage, x.dtype))
    runner = runner_for(stage, store)
    # Searching a long record for gaps costs a pass over memory. A linear filter's result shows them for less.
    if isinstance(runner, LinearRunner) and x.size > _GLANCE:
        if backend.all_finite(x[0, :_GLANCE]):
            with np.errstate(invalid="ignore", over="ignore"):
                (y,) = runner.feed(x, End.RECORD)
            if not runner.may_have_met_gap(x, y):
                return y, False
    elif backend.all_finite(x):
        with np.errstate(invalid="ignore", over="ignore"):
            (y,) = runner.feed(x, End.RECORD)
        return y, False
    return runner.whole(x), True


class Chain:
    """Filters (channels, samples) blocks. It may keep the blocks that it is fed, which must then stay unchanged."""

    def __init__(
        self,
        plan: Plan,
        backend: Backend,
        channels: int,
        dtype: DTypeLike,
        gaps: str = "split",
        *,
        origin: int = 0,
        block_samples: int | None = None,
    ) -> None:
        """
        Args:
            origin: where in the record it starts, by which it names a gap that it refuses.
            block_samples: how large its blocks are, if not as the back end likes them.
        """
        self.backend = backend
        self.dtype = plan.output_dtype(dtype, channels)
        self.work_dtype = _working_dtype(plan, backend, dtype, gaps, has_offset=lambda: True)  # one may yet come
        self._store = SpoolStorage(backend, streaming=True, block_samples=block_samples)
        links = Links(plan, self._store, channels, gaps, (self.work_dtype, self.dtype), origin)
        self._checked = DeferredChecks(links, backend)
        rates = list(accumulate((stage.up / stage.down for stage in plan.running_stages), mul, initial=1.0))
        self._growth = max(rates)
        held_blocks = sum(min(rate, 1) for rate in rates[:-1])  # each stage holds its input while the next works
        self._shrinking = max(held_blocks / _MOST_HELD_BLOCKS, 1)  # of the host's blocks, so that memory stays the same
        self.block_length = self._block_length(channels, np.dtype(dtype), plan.rate_ratio[1])

    def _block_length(self, channels: int, given: np.dtype, down: int) -> int:
        """That in which it is best fed. On a device, each stage then has outputs of one shape, which fit a block."""
        if not self._store.on_device:
            return max(int(self._store.block_samples / self._shrinking) // channels, SHORTEST_BLOCK)
        samples = min(self._store.block_samples, _BUS_BLOCK_BYTES // given.itemsize)
        length = max(int(samples / self._growth) // channels, SHORTEST_BLOCK)
        return length - length % down or length

    @property
    def position(self) -> int:
        """In the record, after the samples that the stages have begun to take."""
        return self._checked.links.position

    def feed(self, x: Array) -> Iterator[Array]:
        """The outputs that x completes."""
        return self._outputs([InputBlock.of(x)])

    def flush(self) -> Iterator[Array]:
        return self._checked.links.flush()

    def run(self, blocks: Iterable[Array | InputBlock]) -> Iterator[Array]:
        """All the outputs. On a device, those of a block come once the next has been started."""
        yield from self._outputs(each if isinstance(each, InputBlock) else InputBlock.of(each) for each in blocks)
        yield from self.flush()

    def stream(self, blocks: Iterable[Host]) -> Iterator[Host]:
        """Host blocks in, host blocks out; in between the signal stays on the back end."""
        backend = self.backend
        with backend.guard():
            for output in fetched(backend, self.run(sent(backend, block, self.work_dtype) for block in blocks)):
                yield output.values

    def _outputs(self, blocks: Iterable[InputBlock]) -> Iterator[Array]:
        if self.backend.defers_checks:
            return self._checked.run(piece for block in blocks for piece in self._pieces(block))
        if self._shrinking > 1:
            blocks = (piece for block in blocks for piece in self._shortened(block))
        return (y for block in blocks for y in self._checked.links.feed(block))

    def _shortened(self, block: InputBlock) -> Iterator[InputBlock]:
        """A reader may give more than it was asked for, such as whole chunks of its file."""
        x = block.values()
        length = ceil_div(x.shape[1], max(x.shape[1] // self.block_length, 1))
        return (InputBlock.of(piece, block.is_gapless) for piece in sliced(x, max(length, 1)))

    def _pieces(self, block: InputBlock) -> Iterator[InputBlock]:
        """Cut so that no stage makes more than a block of each, since the outputs wait for their checks."""
        if self._growth == 1 or block.size * self._growth <= self._store.block_samples:
            yield block
        else:
            yield from (InputBlock.of(piece, block.is_gapless) for piece in sliced(block.values(), self.block_length))


def with_smaller_blocks(backend: Backend, attempt: Callable[[int], T]) -> T:
    """Calls attempt(samples in a block), and again with a quarter of that for as long as memory runs out."""
    samples = backend.block_samples()
    while True:
        try:
            return attempt(samples)
        except MemoryError:
            if samples <= _SMALLEST_BLOCK:
                raise
        samples //= 4
        backend.release_memory()  # only now: the exception's frames held the arrays
