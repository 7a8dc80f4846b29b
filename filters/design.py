"""A design: the stages of a list of steps at one sample rate, and what can be said about them without a signal."""

from __future__ import annotations

import math
import operator
import re
from dataclasses import asdict, dataclass, replace
from functools import cached_property, lru_cache, reduce
from itertools import accumulate
from numbers import Real
from typing import Any

import numpy as np

from hofz.filters.coefficients import Mean, Recursive, Taps, sections_of
from hofz.filters.compile import compile_step
from hofz.filters.fields import to_json
from hofz.filters.roots import MAX_DEGREE, REFINED_DEGREE, degree_to_solve, roots
from hofz.filters.stage import Count, Stage
from hofz.filters.steps import MAX_FACTOR, MAX_TAPS, Step, parse_steps
from hofz.kernels.errors import SpecError
from hofz.kernels.protocol import Host


@dataclass(frozen=True, eq=False, repr=False)
class Design:
    """The filter that a list of steps applies. Coefficients, poles and zeros are those of one pass."""

    steps: tuple[Step, ...]
    fs: float | None
    stages: tuple[Stage, ...]

    def __repr__(self) -> str:
        return f"Design({', '.join(stage.op for stage in self.stages)}, fs={self.fs})"

    def _repr_png_(self) -> bytes:
        from hofz.filters.plots import design_figure, png

        return png(design_figure(self))

    @property
    def warnings(self) -> list[str]:
        return [_located(index, note) for index, stage in enumerate(self.stages) for note in stage.warnings]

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

    def require_runnable(self) -> Design:
        for index, stage in enumerate(self.stages):
            if stage.refusal:
                raise SpecError(_located(index, stage.refusal))
        return self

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
    def taps(self) -> Host | None:
        """The taps of the whole chain; None if it has feedback or more than one rate."""
        return None if self._recursive or not self.one_rate else self.ba[0]

    @property
    def sos(self) -> Host | None:
        """The chain as second-order sections; None if it has no feedback, or a part too long to factor."""
        ratios = [ratio for stage in self.stages for ratio in stage.coefficients.ratios]
        if not self._recursive or not self.one_rate or any(len(b) > 4 * REFINED_DEGREE for b, _ in ratios):
            return None
        return np.vstack([sections_of(b, a) for b, a in ratios])

    @property
    def ba(self) -> tuple[Host, Host]:
        """The chain multiplied out. At high orders this form loses accuracy and may turn unstable: prefer `sos`."""
        from scipy import signal

        if not self.one_rate:
            raise SpecError("steps: a chain that resamples has no single transfer function. See its stages.")
        ratios = [(b / stage.up, a) for stage in self.stages for b, a in stage.coefficients.ratios]
        b, a = (reduce(signal.convolve, parts).copy() for parts in zip(*ratios, strict=True))
        while self._recursive and min(len(b), len(a)) > 1 and b[-1] == a[-1] == 0:
            b, a = b[:-1], a[:-1]
        return b, a

    @property
    def zeros(self) -> Host:
        """The zeros of H(z) other than 0 and infinity."""
        numerators = [b for stage in self.stages for b, _ in stage.coefficients.ratios]
        if (degree := max(map(degree_to_solve, numerators))) > 4 * MAX_DEGREE:
            raise SpecError(f"steps: {degree:,} zeros are too many to find; the limit is {4 * MAX_DEGREE:,}.")
        return np.concatenate([roots(b) for b in numerators])

    @property
    def poles(self) -> Host:
        """The poles of H(z) other than 0."""
        return np.concatenate([np.empty(0, complex), *(part.poles for part in self._recursive)])

    @property
    def gain(self) -> complex | float:
        """k in H(z) = k z^-d prod(1 - zero/z) / prod(1 - pole/z)."""
        first = [b[np.argmax(b != 0)].item() for stage in self.stages for b, _ in stage.coefficients.ratios]
        return math.prod(first, start=1.0) / self.rate_ratio[0]

    def impulse_response(self, n: int = 256) -> Host:
        """The first n outputs for an impulse. With zero or centred phase, n outputs around it, the impulse at n//2."""
        return self._response_to(n, step=False)

    def step_response(self, n: int = 256) -> Host:
        """As `impulse_response`, for a unit step."""
        return self._response_to(n, step=True)

    @property
    def causal(self) -> bool:
        return all(stage.phase == "causal" for stage in self.stages)

    def _response_to(self, n: int, step: bool) -> Host:
        from hofz.filters.chain import filter_whole
        from hofz.kernels import get_backend

        if not isinstance(n, int | np.integer) or not 1 <= n <= MAX_TAPS:
            raise SpecError(f"n: {n!r} is not a whole number from 1 to {MAX_TAPS:,}.")
        up, down = self.rate_ratio
        at_rest = Design(
            self.steps, self.fs, tuple(replace(s, edges="none", fit=None, shortest_stretch=1) for s in self.stages)
        )
        reach = 0 if self.causal else min(-(-n * down // up) + (self.edge_samples or n) * 3, MAX_TAPS // -(-up // down))
        reach = -(-reach // down) * down if down <= MAX_TAPS else reach
        x = np.zeros((1, 2 * reach or n))
        x[0, reach : None if step else reach + 1] = 1
        first = max(0, reach * up // down - (0 if self.causal else n // 2))
        with np.errstate(all="ignore"):
            return np.asarray(filter_whole(at_rest, get_backend("numpy"), x, x.dtype)[0, first : first + n])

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
    def cutoff_gain_db(self) -> dict[float, float]:
        """The gain of the whole chain, as applied, at each cutoff frequency."""
        from hofz.filters.response import Response

        marks = sorted({hz for stage in self.stages for hz in stage.cutoffs_hz})
        return dict(zip(marks, Response.at(self, marks).magnitude_db.tolist(), strict=True)) if marks else {}

    @property
    def delay_samples(self) -> float:
        """The group delay, as applied, where the chain passes best, in input samples."""
        return self._delay[1]

    @cached_property
    def _delay(self) -> tuple[float, float]:
        from hofz.filters.response import Response

        fs, marks = self.fs or 1.0, sorted(hz for stage in self.stages for hz in stage.cutoffs_hz)
        middles = np.sqrt(np.multiply(marks[1:], marks[:-1]))
        candidates = Response.at(self, np.concatenate([[0], middles, np.linspace(fs / 2, 0, 16, endpoint=False)]))
        level = np.nan_to_num(candidates.magnitude_db, nan=-np.inf, posinf=-np.inf)
        best = float(candidates.freqs_hz[np.argmax(level >= level.max() - 1.5)])
        return best, float(Response.at(self, [best]).group_delay[0])

    def report(self, max_taps: int = MAX_TAPS) -> dict[str, Any]:
        """The filter really applied, as JSON. Longer taps than `max_taps` are only counted.

        `delay_samples` counts input samples and `edge_samples` outputs; `delay_s` and `edge_s` are both in seconds.
        """
        delay_hz, delay = self._delay
        return {
            "fs": self.fs,
            "output_fs": self.output_fs,
            "stable": self.stable,
            "stages": [_stage_report(stage, max_taps) for stage in self.stages],
            "cutoffs": [{"freq_hz": hz, "gain_db": to_json(max(db, -400))} for hz, db in self.cutoff_gain_db.items()],
            "delay_samples": to_json(delay),
            "delay_s": to_json(delay / self.fs) if self.fs else None,
            "delay_at_hz": delay_hz,
            "edge_samples": self.edge_samples,
            "edge_s": self.edge_samples / self.output_fs if self.output_fs and self.edge_samples is not None else None,
            "warnings": self.warnings,
        }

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
        amplification = math.prod(
            max(1.0, s.coefficients.peak_gain / s.up) for s in self.running_stages for _ in range(s.passes)
        )
        return amplification > 2 or len(passes) + 2 * sum(isinstance(part, Taps) for part in passes) > 8

    @cached_property
    def removes_offset_late(self) -> bool:
        """Whether a pass removes an offset that earlier ones let through, and float32 between them would round."""
        if len(self.running_stages) == 1 and self.running_stages[0].passes == 1:
            return False
        gains = [s.coefficients.dc_gain / s.up for s in self.running_stages for _ in range(s.passes)]
        *between, final = accumulate(gains, operator.mul)
        return any(gain > max(10 * final, 1e-6) for gain in between)


def _stage_report(stage: Stage, max_taps: int) -> dict[str, Any]:
    part = stage.coefficients
    report: dict[str, Any] = {"op": stage.op, "phase": stage.phase, "edges": stage.edges, "order": part.order}
    if isinstance(part, Mean):
        report["window"] = part.window
    elif isinstance(part, Taps):
        report["taps"] = to_json(part.taps / stage.up) if part.order < max_taps else None
    elif part.sos is not None:
        report["sos"] = to_json(part.sos)
    elif part.order < max_taps:
        report |= {"b": to_json(part.b[0]), "a": to_json(part.a[0])}
    if isinstance(part, Recursive):
        report |= asdict(stage.accuracy) if stage.accuracy else {"rounding_noise": None, "gain_error": None}
    if stage.op == "resample":
        report |= _resampler_report(stage)
    if stage.phase == "zero":
        report["pad_samples"] = stage.pad
    return report


def _resampler_report(stage: Stage) -> dict[str, Any]:
    """Without a sample rate, Hz are cycles a sample of the stage's input."""
    found, nyquist = stage.resampler_quality, (stage.fs or 1.0) * min(stage.up / stage.down, 1) / 2
    return {
        "up": stage.up,
        "down": stage.down,
        "quality": stage.quality,
        "passband_hz": found.passband * nyquist,
        "worst_alias_db": found.worst_alias_db and to_json(max(found.worst_alias_db, -400)),
        "worst_alias_at_hz": found.worst_alias_at and found.worst_alias_at * nyquist,
    }


def _located(index: int, message: str) -> str:
    return f"steps[{index}]{'.' if re.match(r'[a-z_]+: ', message) else ': '}{message}"


def checked_rate(fs: Any) -> float | None:
    if fs is not None and (isinstance(fs, bool) or not isinstance(fs, Real) or not 1e-30 <= float(fs) <= 1e30):
        raise SpecError(f"fs: {fs!r} is not a positive number of samples a second.")
    return None if fs is None else float(fs)


def design(steps: Any, fs: float | None = None) -> Design:
    """The filter that `steps` apply at the sample rate `fs`.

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
                stages.append(stage := compile_step(step, rate))
        except SpecError as error:
            raise SpecError(_located(index, str(error))) from None
        except (ValueError, ArithmeticError, RuntimeError) as error:  # numerical failures inside SciPy and NumPy
            raise SpecError(
                _located(index, f"this {step.op} cannot be designed ({error}). Check its values.")
            ) from error
        rate, growth = rate and rate * stage.up / stage.down, growth * stage.up / stage.down
        if not isinstance(stage.coefficients, Mean):  # a high-quality resampler counts half, so that any ratio fits
            taps += stage.coefficients.order // (2 if stage.quality == "high" else 1)
        if growth > MAX_FACTOR:
            raise SpecError(_located(index, f"the rate grows {growth:,.0f} times in all; the limit is {MAX_FACTOR:,}."))
        if taps > 2 * MAX_TAPS:
            raise SpecError(_located(index, f"the steps have {taps:,} taps in all; the limit is {2 * MAX_TAPS:,}."))
    return Design(steps, fs, tuple(stages))
