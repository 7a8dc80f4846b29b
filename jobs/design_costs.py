"""What designing a list of steps will cost, told from their fields alone.

The factors were measured on one core of a 2-core x86 machine. They are right to within a few times, which is enough to
tell a millisecond from a minute.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction

from hofz.filters import steps
from hofz.filters.notches import harmonic_count
from hofz.filters.resampler import anti_alias_length
from hofz.filters.roots import MAX_DEGREE, REFINED_DEGREE, degree_to_solve
from hofz.kernels.budget import require_memory
from hofz.kernels.errors import SpecError

MAX_SECONDS = 120  # of a job's designs, which cannot be canceled half way
_QUICK_SECONDS = 0.25
_LEAST_SECONDS = 1e-3
_WORKING_BYTES_PER_TAP = 130  # the FFTs that check a design


@dataclass(frozen=True)
class DesignCost:
    seconds: float = 0
    taps: int = 0
    kept_bytes: int = 0  # for as long as the design lives
    working_bytes: int = 0  # while one step is designed

    def __add__(self, other: DesignCost) -> DesignCost:
        return DesignCost(
            self.seconds + other.seconds,
            self.taps + other.taps,
            self.kept_bytes + other.kept_bytes,
            max(self.working_bytes, other.working_bytes),
        )

    @property
    def is_quick(self) -> bool:
        """Whether a process that serves others may do it."""
        return self.seconds <= _QUICK_SECONDS

    def require_affordable(self, field: str = "steps", most_seconds: float = MAX_SECONDS) -> None:
        remedy = "Use fewer steps or taps, or method window in place of remez and firls."
        if self.seconds > most_seconds:
            raise SpecError(
                f"{field}: designing would take about {self.seconds:,.0f} s; the limit is {most_seconds:g} s. {remedy}"
            )
        require_memory(self.kept_bytes + self.working_bytes, f"{field}: designing {self.taps:,} taps", remedy)


def _taps(count: int, seconds: float) -> DesignCost:
    return DesignCost(seconds, count, 16 * count, _WORKING_BYTES_PER_TAP * count)


def _band(step: steps.Band, fs: float) -> DesignCost:
    if step.method in steps.IIR_METHODS:
        searched = step.transition_hz and not step.order
        if step.method == "bessel":  # its poles are found by iteration
            return DesignCost(1.1 if searched else 2e-5 * (step.order or 4) ** 2)
        return DesignCost(0.1 if searched else 0)
    width = step.transition_hz
    widths = width if isinstance(width, tuple) else (width,) * (2 if isinstance(step, steps.TwoEdges) else 1)
    shares = [each / fs for each in widths if each]
    count, tries = step.num_taps or 0, 1
    if not count:  # Kaiser's estimate, which is then raised until the mask is met
        ripple_db = -20 * math.log10(math.tanh((step.ripple_db or 1) * math.log(10) / 40))
        stop_db = step.attenuation_db or 60
        decibels = (ripple_db + stop_db) / 2 - 13 if step.method == "remez" else max(ripple_db, stop_db) - 8
        count, tries = int(max(decibels, 1) / (14.36 * min(shares))), 4
    if count > (steps.MAX_TAPS if step.method == "window" else steps.MAX_SOLVED_TAPS):
        return DesignCost()  # it is refused at once
    if step.method == "remez":
        density = min(max(0.25 / max(1 - 2 * sum(shares), 1e-9), 1), 64)  # narrow bands need a finer grid
        return _taps(count, tries * density * 1e-7 * count**2)
    if step.method == "firls":
        return _taps(count, tries * 4e-8 * count**2) + DesignCost(working_bytes=48 * (count // 2) ** 2)
    return _taps(count, tries * 1e-6 * count)


def _transfer_function(step: steps.Tf) -> DesignCost:
    size, degree = max(len(step.b), len(step.a)), degree_to_solve(step.a)
    # Eigenvalues of the companion matrix; or for short ones, roots refined in exact arithmetic.
    solving = 5e-9 * degree**3 if degree <= MAX_DEGREE else 0
    refining = 1.5e-4 * min(size if size <= REFINED_DEGREE + 1 else degree, REFINED_DEGREE) ** 2 if degree else 0
    return _taps(size, solving + refining + 5e-7 * size)


def _step(step: steps.Step, fs: float | None) -> DesignCost:
    match step:
        case steps.OneEdge() | steps.TwoEdges() if fs:
            return _band(step, fs)
        case steps.Tf():
            return _transfer_function(step)
        case steps.Fir():
            return _taps(len(step.taps), 2e-7 * len(step.taps))
        case steps.FromResponse():
            count = len(step.h) if step.h is not None else step.num_taps or 0
            return _taps(count, 6e-7 * count)
        case steps.Savgol():
            cells = step.window * (step.degree + 1)
            return DesignCost(2e-8 * cells * (step.degree + 1), step.window, 16 * cells, 32 * cells)
        case steps.Resample():
            if step.taps is not None:
                return _taps(len(step.taps), 5e-7 * len(step.taps))
            count = anti_alias_length(*_ratio(step, fs), step.quality)
            return DesignCost(2e-7 * count, count, 16 * count, 16 * count)  # they are made in pieces
        case steps.Zpk():
            return DesignCost(2.5e-6 * max(len(step.zeros), len(step.poles)) ** 2)
        case steps.Analog():
            return DesignCost(1e-4 * (len(step.b) ** 2 + len(step.a) ** 2))
        case steps.Sos():
            return DesignCost(4e-4 * len(step.sos))
        case steps.Notch() if fs:
            return DesignCost(8e-4 * min(harmonic_count(step, fs), steps.MAX_ALL_HARMONICS))
        case steps.Rc():
            return DesignCost(1e-3 * step.stages)
    return DesignCost()


def _ratio(step: steps.Resample, fs: float | None) -> tuple[int, int]:
    exact = Fraction(step.to_hz) / Fraction(fs) if step.to_hz and fs else Fraction(step.up, step.down)
    small = min(exact, 1 / exact).limit_denominator(steps.MAX_FACTOR) or Fraction(1)
    return (small if exact < 1 else 1 / small).as_integer_ratio()


def design_cost(chain: Iterable[steps.Step], fs: float | None) -> DesignCost:
    """Without a rate, the steps that need one count as free: designing stops at the first of them."""
    total = DesignCost()
    for step in chain:
        total += _step(step, fs) + DesignCost(_LEAST_SECONDS)
        if fs and isinstance(step, steps.Resample):
            up, down = _ratio(step, fs)
            fs = min(max(fs * up / down, 1e-200), 1e200)
    return total
