"""The stages of a list of steps at one sample rate, as running and analysing need them."""

from __future__ import annotations

import math
import operator
import re
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate

from hofz.filters.designing.coefficients import Recursive, Taps
from hofz.filters.designing.stage import Count, Stage


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    fs: float | None
    stages: tuple[Stage, ...]

    @property
    def warnings(self) -> list[str]:
        return [located(index, note) for index, stage in enumerate(self.stages) for note in stage.warnings]

    @property
    def _recursive(self) -> list[Recursive]:
        return [stage.coefficients for stage in self.stages if isinstance(stage.coefficients, Recursive)]

    @property
    def one_rate(self) -> bool:
        return len(self.stages) == 1 or all(stage.up == stage.down == 1 for stage in self.stages)

    @property
    def stable(self) -> bool:
        """Whether every pole lies strictly inside the unit circle."""
        return all(part.stable for part in self._recursive)

    @property
    def is_complex(self) -> bool:
        return any(stage.coefficients.is_complex for stage in self.stages)

    @property
    def rate_ratio(self) -> tuple[int, int]:
        return math.prod(stage.up for stage in self.stages), math.prod(stage.down for stage in self.stages)

    @property
    def lowers_rate(self) -> bool:
        return any(stage.down > stage.up for stage in self.stages)

    @property
    def output_fs(self) -> float | None:
        up, down = self.rate_ratio
        return self.fs and self.fs * up / down

    def output_length(self, samples: Count) -> Count:
        for stage in self.stages:
            samples = stage.output_length(samples)
        return samples

    @property
    def causal(self) -> bool:
        return all(stage.phase == "causal" for stage in self.stages)

    @cached_property
    def edge_samples(self) -> int | None:
        """How many outputs at an end of the record, or beside a gap, the missing samples affect. None: all."""
        total = 0
        for stage in self.stages:
            if (own := stage.edge_samples) is None:
                return None
            total = stage.output_length(total) + own
        return total

    @cached_property
    def running_stages(self) -> tuple[Stage, ...]:
        """The stages, with neighbouring cascades joined."""
        running = [self.stages[0]]
        for stage in self.stages[1:]:
            running[-1:] = [both] if (both := running[-1].joined(stage)) else [running[-1], stage]
        return tuple(running)

    @cached_property
    def needs_float64(self) -> bool:
        """Whether storing float32 between passes could break the accuracy, because later passes amplify it."""
        passes = [s.coefficients for s in self.running_stages for _ in range(s.passes)]
        if len(passes) == 1:
            return False
        amplification = math.prod(max(1.0, s.peak_gain) for s in self.running_stages for _ in range(s.passes))
        return amplification > 2 or len(passes) + 2 * sum(isinstance(part, Taps) for part in passes) > 8

    def removes_offset_late(self, input_is_rounded: bool) -> bool:
        """Whether a pass removes an offset that is still there when a value is stored, which float32 would round."""
        if len(self.running_stages) == 1 and self.running_stages[0].passes == 1 and not input_is_rounded:
            return False
        *between, final = self._dc_gains
        return any(gain > max(10 * final, 1e-6) for gain in [*between, float(input_is_rounded)])

    @cached_property
    def _dc_gains(self) -> list[float]:
        """After each pass."""
        gains = [s.coefficients.dc_gain / s.up for s in self.running_stages for _ in range(s.passes)]
        return list(accumulate(gains, operator.mul))


def located(index: int, message: str) -> str:
    """A step's message with its place in the list, such as `steps[1].cutoff_hz: ...`."""
    return f"steps[{index}]{'.' if re.match(r'[a-z_]+: ', message) else ': '}{message}"
