"""A stage: the coefficients of one step, and how they are applied."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, TypeVar

import numpy as np

from hofz.filters.designing.anti_alias import ResamplerQuality
from hofz.filters.designing.coefficients import Coefficients, Recursive
from hofz.filters.designing.ordering import for_low_noise
from hofz.filters.designing.rounding import Accuracy, LogGain
from hofz.filters.designing.savgol import PolynomialFit
from hofz.kernels.protocol import Host

Phase = Literal["causal", "zero", "centered"]
Edges = Literal["standard", "settle", "matlab", "none"]

MAX_SETTLE_PAD = 1 << 22
SETTLED = 1e-9
_REFLECTIONS = 16
Count = TypeVar("Count", int, Host)


@dataclass(frozen=True, eq=False)
class Stage:
    op: str
    coefficients: Coefficients
    phase: Phase = "causal"
    edges: Edges = "standard"
    fs: float | None = None  # of its input
    order: int = 0  # as it counts for padding
    up: int = 1
    down: int = 1
    fit: PolynomialFit | None = None  # Savitzky-Golay's treatment of the ends
    cutoffs_hz: tuple[float, ...] = ()
    warnings: tuple[str, ...] = ()
    refusal: str | None = None  # why it can be looked at, but not run
    ideal: LogGain | None = None  # the gain that a cascade would have without rounding
    quality: str | None = None  # of a resampler whose taps were designed
    shortest_stretch: int = 1  # a shorter one has no value: one sample has no slope

    @cached_property
    def accuracy(self) -> Accuracy | None:
        """Of a stable filter with feedback, as applied."""
        if not isinstance(self.coefficients, Recursive) or not self.coefficients.stable:
            return None
        with np.errstate(all="ignore"):
            once = Accuracy.of(self.coefficients, self.ideal)
        return Accuracy(self.passes * once.rounding_noise, self.passes * once.gain_error)

    @cached_property
    def resampler_quality(self) -> ResamplerQuality:
        assert not isinstance(self.coefficients, Recursive)
        return ResamplerQuality.of(self.coefficients.taps, max(self.up, self.down), designed=bool(self.quality))

    @property
    def passes(self) -> int:
        return 2 if self.phase == "zero" else 1

    @property
    def peak_gain(self) -> float:
        """Of one pass."""
        return 1.0 if self.quality else self.coefficients.peak_gain / self.up

    @property
    def advance(self) -> int:
        """The delay that centring removes, in samples at the rate of the taps."""
        return self.coefficients.order // 2 if self.phase == "centered" else 0

    @property
    def pad(self) -> int:
        """The odd extension at each end for zero phase, where the record is long enough."""
        if self.edges == "none":
            return 0
        if self.edges == "matlab":
            return 3 * self.order
        standard = 3 * (self.order + 1)
        if self.edges == "standard":
            return standard
        return max(standard, int(min(self.coefficients.decay(SETTLED), MAX_SETTLE_PAD)))

    def pad_for(self, samples: Count) -> Host:
        return np.asarray(np.minimum(self.pad, (_REFLECTIONS if self.edges == "settle" else 1) * (samples - 1)))

    def output_length(self, samples: Count) -> Count:
        return -(-samples * self.up // self.down)

    @property
    def edge_samples(self) -> int | None:
        """How many outputs at an end depend on what lies beyond it (by over 0.1% for IIR). None: all of them."""
        part = self.coefficients
        reach = part.tight_decay(1e-3) if isinstance(part, Recursive) else part.order
        if reach == math.inf:
            return None
        return math.ceil((reach - self.advance) / self.down)

    def joined(self, later: Stage) -> Stage | None:
        """Both as one cascade, if that gives the same result in one pass."""
        first, second = self.coefficients, later.coefficients
        if not (isinstance(first, Recursive) and isinstance(second, Recursive)):
            return None
        plain = all(c.real_sections is not None and c.state is None and c.stable for c in (first, second))
        if not plain or len(first.a) + len(second.a) > 64:
            return None
        if self.phase != "causal" or (later.phase, later.edges) != (self.phase, self.edges):
            return None
        both = Recursive(np.vstack([first.b, second.b]), np.vstack([first.a, second.a]))
        return Stage("sos", for_low_noise(both), edges=self.edges, fs=self.fs)
