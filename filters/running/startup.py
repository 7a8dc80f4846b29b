"""Notices when starting from rest spoils the beginning of an output.

A filter at rest meets the first sample as a step. The chain is linear, so that adds first sample x `transient` to what
`edges="settle"` would give, and the two can be compared without filtering the record twice.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from hofz.filters.designing.coefficients import Recursive
from hofz.filters.designing.plan import Plan
from hofz.filters.designing.stage import Stage
from hofz.filters.running.chain import filter_whole
from hofz.kernels.protocol import Backend, Host

_DWARFS = 5  # times the output's own swing
_LONGEST_TRANSIENT = 1 << 20  # samples of it that are worked out
_FIRST_INPUTS = 16
_HARDLY_EVER = 0.05
_LOOKS_PER_BLOCK = 256


def _starts_at_rest(stage: Stage) -> bool:
    """By default, that is: whoever names other edges or gives a state has chosen the start."""
    given_state = isinstance(stage.coefficients, Recursive) and stage.coefficients.state is not None
    holds_ends = stage.phase == "zero" or stage.op == "resample" or stage.fit is not None
    return stage.edges == "standard" and not given_state and not holds_ends


@lru_cache(4)
def _transient(design: Plan, backend: Backend, outputs: int) -> Host:
    """What starting from rest adds to the first outputs, for an input that starts at 1."""
    up, down = design.rate_ratio
    stages = tuple(replace(stage, edges="settle") if _starts_at_rest(stage) else stage for stage in design.stages)
    ones = np.ones((1, min(2 * outputs * down // up + 1, 4 * _LONGEST_TRANSIENT)))  # the far end stays out of reach
    from_rest, settled = (
        backend.to_host(filter_whole(each, backend, ones, ones.dtype))[0]
        for each in (design, replace(design, stages=stages))
    )
    return np.asarray(from_rest - settled)[: min(outputs, -(-len(settled) // 2))]


class StartupWatch:
    """Passes a track's input and output blocks through, and then says whether the start-up dwarfs the output.

    It does if the settled output never swings as far as the transient, and hardly ever a fifth as far.
    """

    def __init__(self, design: Plan, backend: Backend, names: Sequence[str], outputs: int, gaps: str) -> None:
        self.design, self.backend, self.names, self.splits = design, backend, names, gaps == "split"
        self.reach = design.edge_samples or 0
        # Centred steps have a transient at the far end too, which must not count as signal.
        self.stop = outputs if design.causal else max(outputs - self.reach, outputs // 2)
        at_rest = self.reach > 0 and any(map(_starts_at_rest, design.stages))
        self.suspects = np.arange(len(names) if at_rest else 0)
        self.first_samples = self.transient = np.empty(0)
        self.position = 0
        self.peak = np.zeros(len(names))  # of the transient
        self.origin = np.full(len(names), np.nan)  # the first settled output, from which swings are measured
        self.looks, self.wide_swings = np.zeros((2, len(names)))
        self.restarted = np.zeros(len(names), bool)  # a gap that splits the record ends the transient

    def inputs(self, blocks: Iterable[Host]) -> Iterator[Host]:
        for block in blocks:
            if not self.first_samples.size and block.size:
                first = block[:, 0]
                if not self.splits and not np.isfinite(first).all():  # then the first value is held back to the start
                    first = _first_finite(block)
                self.first_samples = first.astype(np.result_type(block.dtype, float))
                # Where the input soon moves by more than its first value, there is no offset to speak of.
                with np.errstate(all="ignore"):
                    moves = abs(block[:, :_FIRST_INPUTS] - self.first_samples[:, None]).max(axis=1)
                self.suspects = self.suspects[~(moves >= abs(self.first_samples))[self.suspects]]
            yield block

    def outputs(self, blocks: Iterable[Host]) -> Iterator[Host]:
        for block in blocks:
            if self.suspects.size and block.size and self.position < self.stop:
                with np.errstate(all="ignore"):
                    self._observe(block[:, : self.stop - self.position])
            self.position += block.shape[1]
            yield block

    def _observe(self, block: Host) -> None:
        if not self.position:
            length = min(self.reach, 1 << self.stop.bit_length(), _LONGEST_TRANSIENT)
            self.transient = _transient(self.design, self.backend, length)
            self.peak = abs(self.first_samples) * abs(self.transient[: self.stop]).max(initial=0)
        stride = block.shape[1] // _LOOKS_PER_BLOCK | 1
        rows, settled = self.suspects, self._settled(block, np.arange(0, block.shape[1], stride)).real
        self.origin[rows] = np.where(np.isnan(self.origin[rows]), _first_finite(settled), self.origin[rows])
        swings = abs(settled - self.origin[rows, None]) / self.peak[rows, None]
        self.looks[rows] += np.isfinite(swings).sum(axis=1)
        self.wide_swings[rows] += (swings > 1 / _DWARFS).sum(axis=1)
        self.suspects = rows[(self.peak[rows] > 0) & ~(swings > 1).any(axis=1)]

    def _settled(self, block: Host, columns: Host) -> Host:
        """These outputs of the suspects without the transient; NaN where that has not been worked out."""
        rows, times = self.suspects, self.position + columns
        outputs = block[np.ix_(rows, columns)]
        settled, known = outputs.astype(np.result_type(block.dtype, self.transient.dtype)), times < len(self.transient)
        settled[:, known] -= self.first_samples[rows, None] * self.transient[times[known]]
        settled[:, (times < self.reach) & ~known] = np.nan
        if not self.splits or self.position >= self.reach:
            return np.asarray(settled)
        gaps = np.isnan(block[rows, : self.reach - self.position])
        first_gap = np.where(self.restarted[rows], 0, np.where(gaps.any(axis=1), gaps.argmax(axis=1), block.shape[1]))
        self.restarted[rows] |= gaps.any(axis=1)
        return np.asarray(np.where(columns >= first_gap[:, None], outputs, settled))

    def warnings(self) -> list[str]:
        rows = self.suspects
        dwarfed = rows[(self.looks[rows] > 1) & (self.wide_swings[rows] < _HARDLY_EVER * self.looks[rows])]
        if not dwarfed.size:
            return []
        worst = dwarfed[np.argmax(self.peak[dwarfed])]
        others = f" (and {len(dwarfed) - 1:,} more)" if len(dwarfed) > 1 else ""
        return [
            f"the start-up transient dwarfs the output: from rest, channel {self.names[worst]!r}{others} is off by up "
            f"to {self.peak[worst]:.3g} within its first {min(self.reach, self.position):,} samples, far more than its "
            'signal varies. To start in steady state, use edges: "settle" (--edges settle).'
        ]


def _first_finite(rows: Host) -> Host:
    return np.asarray(rows[np.arange(len(rows)), np.isfinite(rows).argmax(axis=1)])
