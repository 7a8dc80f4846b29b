"""A design: the stages of a list of steps at one sample rate, and what can be said about them without a signal."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from numbers import Real
from typing import Any

import numpy as np

from hofz.errors import SpecError
from hofz.filters.analysis.transfer import TransferFunction
from hofz.filters.designing.cautions import REFUSED_ERROR, with_cautions
from hofz.filters.designing.coefficients import Mean
from hofz.filters.designing.limits import MAX_FACTOR, MAX_TAPS
from hofz.filters.designing.plan import located
from hofz.filters.designing.stage import Stage
from hofz.filters.steps import Step, parse_steps


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Design(TransferFunction):
    """The filter that a list of steps applies. Coefficients, poles and zeros are those of one pass."""

    steps: tuple[Step, ...]

    def __init__(self, steps: tuple[Step, ...], fs: float | None, stages: tuple[Stage, ...]) -> None:
        super().__init__(fs, stages)
        object.__setattr__(self, "steps", steps)  # as the class is frozen

    def __repr__(self) -> str:
        return f"Design({', '.join(stage.op for stage in self.stages)}, fs={self.fs})"

    def _repr_png_(self) -> bytes:
        from hofz.filters.analysis.figures import png
        from hofz.filters.analysis.plots import design_figure

        return png(design_figure(self))

    def require_runnable(self) -> Design:
        for index, stage in enumerate(self.stages):
            if stage.refusal:
                raise SpecError(located(index, stage.refusal))
        if self.amplified_rounding > REFUSED_ERROR:
            raise SpecError(self._amplified_rounding_note)
        return self


def checked_rate(fs: Any) -> float | None:
    if fs is not None and (isinstance(fs, bool) or not isinstance(fs, Real) or not 1e-30 <= float(fs) <= 1e30):
        raise SpecError(f"fs: {fs!r} is not a positive number of samples a second.")
    return None if fs is None else float(fs)


def design(steps: Any, fs: float | None = None) -> Design:
    """The filter that `steps` apply at the sample rate `fs`.

    Args:
        steps: a list of steps, or one, such as `{"op": "lowpass", "cutoff_hz": 40}`.
        fs: the sample rate in Hz, if a step speaks of Hz or seconds.

    >>> design([{"op": "lowpass", "cutoff_hz": 40}], fs=1000).sos.shape
    (2, 6)
    """
    return cached_design(parse_steps(steps), checked_rate(fs))


@lru_cache(16)
def cached_design(steps: tuple[Step, ...], fs: float | None) -> Design:
    stages: list[Stage] = []
    rate, growth, taps = fs, 1.0, 0
    for index, step in enumerate(steps):
        try:
            with np.errstate(all="ignore"):
                stages.append(stage := with_cautions(step.stage(rate)))
        except SpecError as error:
            raise SpecError(located(index, str(error))) from None
        except (ValueError, ArithmeticError, RuntimeError) as error:  # numerical failures inside SciPy and NumPy
            raise SpecError(
                located(index, f"this {step.op} cannot be designed ({error}). Check its values.")
            ) from error
        rate, growth = rate and rate * stage.up / stage.down, growth * stage.up / stage.down
        if not isinstance(stage.coefficients, Mean):  # a high-quality resampler counts half, so that any ratio fits
            taps += stage.coefficients.order // (2 if stage.quality == "high" else 1)
        if growth > MAX_FACTOR:
            raise SpecError(located(index, f"the rate grows {growth:,.0f} times in all; the limit is {MAX_FACTOR:,}."))
        if taps > 2 * MAX_TAPS:
            raise SpecError(located(index, f"the steps have {taps:,} taps in all; the limit is {2 * MAX_TAPS:,}."))
    return Design(steps, fs, tuple(stages))
