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
_FIRST_LOOK = 256  # outputs; in most records these already clear every channel
_LOOKS_PER_BLOCK = 1024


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
    """Passes a track's input and output blocks through, and then says whether the start-up dwarfs the output."""

    def __init__(self, design: Plan, backend: Backend, names: Sequence[str], outputs: int) -> None:
        self.design, self.backend, self.names = design, backend, names
        self.reach = design.edge_samples or 0
        # Centred steps have a transient at the far end too, which must not count as signal.
        self.stop = outputs if design.causal else max(outputs - self.reach, outputs // 2)
        at_rest = self.reach > 0 and any(map(_starts_at_rest, design.stages))
        self.suspects = np.arange(len(names) if at_rest else 0)
        self.first_samples = self.transient = np.empty(0)
        self.position = 0
        self.peak = np.zeros(len(names))  # of the transient
        self.low, self.high = np.full((2, len(names)), np.nan)  # of the output without it
        self.restarted = np.zeros(len(names), bool)  # a gap ends the transient

    def inputs(self, blocks: Iterable[Host]) -> Iterator[Host]:
        for block in blocks:
            if not self.first_samples.size and block.size:
                self.first_samples = block[:, 0].astype(np.result_type(block.dtype, float))
            yield block

    def outputs(self, blocks: Iterable[Host]) -> Iterator[Host]:
        for block in blocks:
            if self.suspects.size and block.size:
                with np.errstate(all="ignore"):
                    self._observe(block[:, : max(self.stop - self.position, 0)])
            self.position += block.shape[1]
            yield block

    def _observe(self, block: Host) -> None:
        if not self.position:
            length = min(self.reach, 1 << self.stop.bit_length(), _LONGEST_TRANSIENT)
            self.transient = _transient(self.design, self.backend, length)
            self.peak = abs(self.first_samples) * abs(self.transient[: self.stop]).max(initial=0)
            self._compare(block, np.arange(min(block.shape[1], _FIRST_LOOK)))
        if self.suspects.size:
            stride = block.shape[1] // _LOOKS_PER_BLOCK | 1
            self._compare(block, np.arange(0, block.shape[1], stride))
        if self.position < self.reach:
            self.restarted[self.suspects] |= np.isnan(block[self.suspects, : self.reach - self.position]).any(axis=1)

    def _compare(self, block: Host, columns: Host) -> None:
        """Widens each suspect's range by these outputs, and clears those whose range has grown large enough."""
        rows, times = self.suspects, self.position + columns
        settled = block[np.ix_(rows, columns)].astype(np.result_type(block.dtype, self.transient.dtype))
        known, during = times < len(self.transient), times < self.reach
        settled[:, known] -= self.first_samples[rows, None] * self.transient[times[known]]
        settled[:, during & ~known] = np.nan
        if during.any():
            gaps = np.logical_or.accumulate(np.isnan(block[rows, : columns[during][-1] + 1]), axis=1)
            after_gap = gaps[:, columns[during]] | self.restarted[rows, None]
            settled[:, during] = np.where(after_gap, block[np.ix_(rows, columns[during])], settled[:, during])
        self.low[rows] = np.fmin(self.low[rows], np.fmin.reduce(settled.real, axis=1, initial=np.nan))
        self.high[rows] = np.fmax(self.high[rows], np.fmax.reduce(settled.real, axis=1, initial=np.nan))
        self.suspects = rows[self.peak[rows] > _DWARFS * np.nan_to_num(self._swing[rows])]

    @property
    def _swing(self) -> Host:
        return np.asarray((self.high - self.low) / 2)

    def warnings(self) -> list[str]:
        if not self.suspects.size or self.position < 2:
            return []
        worst = self.suspects[np.argmax(self.peak[self.suspects])]
        others = f" (and {len(self.suspects) - 1:,} more)" if len(self.suspects) > 1 else ""
        return [
            f"the start-up transient dwarfs the output: from rest, channel {self.names[worst]!r}{others} is off by up "
            f"to {self.peak[worst]:.3g} within its first {self.reach:,} samples, while its signal varies by about "
            f'±{self._swing[worst]:.2g}. To start in steady state, use edges: "settle" (--edges settle).'
        ]
