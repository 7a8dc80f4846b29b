"""A running chain: a design's stages one after another, on a whole record or block by block."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, Literal, TypeVar, get_args

import numpy as np

from hofz.errors import SpecError
from hofz.filters.designing.plan import Plan
from hofz.filters.running.gap_marks import GapMarks
from hofz.filters.running.gaps import GapSplitter, filter_stretches, runner_for
from hofz.filters.running.interpolation import GapInterpolator
from hofz.filters.running.runner import End
from hofz.filters.running.spool import SpoolStorage
from hofz.kernels.protocol import Array, Backend, Host

Gaps = Literal["split", "interpolate", "error"]
T = TypeVar("T")
_SMALLEST_BLOCK = 1 << 12
_GLANCE = 1 << 14  # samples searched for a gap before a record is taken to have none
_OFFSET_PLACES, _OFFSET_SAMPLES = 16, 16
_OFFSET_RATIO = 100  # from here on, float32 would cost the signal on top two of its seven digits


def output_dtype(dtype: Any, complex_filter: bool = False) -> np.dtype:
    """float32 and complex64 stay narrow; all else becomes float64 or complex128."""
    dtype = np.dtype(dtype)
    narrow = (dtype.kind, dtype.itemsize) in (("f", 2), ("f", 4), ("c", 8))
    if complex_filter or dtype.kind == "c":
        return np.dtype(np.complex64 if narrow else np.complex128)
    return np.dtype(np.float32 if narrow else np.float64)


def _dtypes(design: Plan, dtype: Any, gaps: str, has_offset: Callable[[], bool]) -> tuple[np.dtype, np.dtype]:
    """The type between stages, and that of the output."""
    out = output_dtype(dtype, design.is_complex)
    if out.char not in "fF":
        return out, out
    widen = design.needs_float64 or (design.removes_offset_late(gaps == "interpolate") and has_offset())
    return np.result_type(out, float) if widen else out, out


def _has_offset(backend: Backend, x: Array) -> bool:
    """Whether some channel stands far higher than it moves from sample to sample, judged at a few places."""
    places = np.linspace(0, max(x.shape[1] - _OFFSET_SAMPLES, 0), _OFFSET_PLACES).astype(int)
    columns = np.minimum(places[:, None] + np.arange(_OFFSET_SAMPLES), x.shape[1] - 1)
    looks = x[:, columns] if isinstance(x, np.ndarray) else backend.to_host(x[:, backend.xp.asarray(columns)])
    with np.errstate(all="ignore"):
        level, movement = abs(looks).mean(axis=2), abs(np.diff(looks)).mean(axis=2)
    return not np.isfinite(level).any(axis=1).all() or bool((level > _OFFSET_RATIO * movement).any())


def check_gaps(gaps: str) -> None:
    if gaps not in get_args(Gaps):
        raise SpecError(f"gaps: {gaps!r} is not one of {', '.join(get_args(Gaps))}.")


def _refuse_gaps(backend: Backend, x: Array, position: int) -> None:
    if x.size and not backend.all_finite(x):
        sample, channel = np.argwhere(~np.isfinite(backend.to_host(x)).T)[0]
        raise SpecError(
            f"gaps: channel {channel} has a gap (NaN, infinity or a missing value) at sample {position + sample}. "
            "Use gaps split or interpolate."
        )


def filter_whole(design: Plan, backend: Backend, x: Array, dtype: Any, gaps: str = "split") -> Array:
    """Filters (channels, samples) of any layout. The result is on the back end."""
    if not x.size:
        return backend.xp.empty((len(x), design.output_length(x.shape[1])), output_dtype(dtype, design.is_complex))
    work, out = _dtypes(design, dtype, gaps, partial(_has_offset, backend, x))
    x, store = backend.rows(x, work), SpoolStorage(backend, streaming=False)
    given, met_gap = x, gaps == "interpolate"
    interpolator = GapInterpolator(store, len(x), design.output_length) if gaps == "interpolate" else None
    if interpolator:
        (x,) = interpolator.feed(x, last=True)
    elif gaps == "error":
        _refuse_gaps(backend, x, 0)
    for stage in design.running_stages:
        # Searching a long record for gaps costs a pass over memory. Filtering it and looking at the result does not.
        if backend.all_finite(x if x.size <= _GLANCE else x[0, :_GLANCE]):
            runner = runner_for(stage, store)
            with np.errstate(invalid="ignore", over="ignore"):
                (y,) = runner.feed(x, End.RECORD)
            if x.size <= _GLANCE or not runner.met_gap(x, y):
                x = y
                continue
        x, met_gap = filter_stretches(stage, store, x), True
    x = interpolator.restore(x) if interpolator else x
    if met_gap and design.lowers_rate:
        marks = GapMarks(backend, len(x), design.output_length)
        marks.note(given)
        x = marks.marked_to_the_end(x)
    return backend.rows(x, out)


class Chain:
    """Filters (channels, samples) blocks. It may keep the blocks that it is fed, which must then stay unchanged."""

    def __init__(self, design: Plan, backend: Backend, channels: int, dtype: Any, gaps: str = "split") -> None:
        self.backend, self.channels, self.gaps, self.position = backend, channels, gaps, 0
        self.work_dtype, self.dtype = _dtypes(design, dtype, gaps, has_offset=lambda: True)  # one may yet come
        store = SpoolStorage(backend, streaming=True)
        self.interpolator = GapInterpolator(store, channels, design.output_length) if gaps == "interpolate" else None
        self.stages: list[GapInterpolator | GapSplitter] = [self.interpolator] if self.interpolator else []
        self.stages += [GapSplitter(stage, store, channels) for stage in design.running_stages]
        self.marks = GapMarks(backend, channels, design.output_length) if design.lowers_rate else None

    def feed(self, x: Array) -> Iterator[Array]:
        x = self.backend.rows(x, self.work_dtype)
        if self.gaps == "error":
            _refuse_gaps(self.backend, x, self.position)
        if self.marks:
            self.marks.note(x)
        self.position += x.shape[1]
        return self._through(0, [x])

    def flush(self) -> Iterator[Array]:
        nothing = self.backend.xp.empty((self.channels, 0), self.work_dtype)
        for index, stage in enumerate(self.stages):
            yield from self._through(index + 1, stage.feed(nothing, last=True))
        if self.marks:
            yield from self.marks.flush()

    def _through(self, index: int, blocks: Iterable[Array]) -> Iterator[Array]:
        for block in blocks:
            if not block.shape[1]:
                continue
            if index < len(self.stages):
                yield from self._through(index + 1, self.stages[index].feed(block, last=False))
                continue
            y = self.backend.rows(self.interpolator.restore(block) if self.interpolator else block, self.dtype)
            yield from self.marks.mark(y) if self.marks else [y]

    def run(self, blocks: Iterable[Array]) -> Iterator[Array]:
        for block in blocks:
            yield from self.feed(block)
        yield from self.flush()

    def stream(self, blocks: Iterable[Host]) -> Iterator[Host]:
        """Host blocks in, host blocks out; in between the signal stays on the back end."""
        with self.backend.guard():
            yield from self.backend.downloads(self.run(self.backend.uploads(blocks, self.work_dtype)))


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
