"""Steps: what was asked for. The same JSON in Python, the CLI, REST and Celery."""

from __future__ import annotations

import reprlib
from collections.abc import Hashable, Mapping
from functools import cache
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import (
    BaseModel,
    Discriminator,
    Field,
    Tag,
    TypeAdapter,
    ValidationError,
    ValidatorFunctionWrapHandler,
    WrapValidator,
    model_validator,
)

from hofz.filters.fields import Model, Positive, Whole, numbers, validated
from hofz.kernels.protocol import Host

MAX_STEPS = 64
MAX_TAPS = 1 << 22
MAX_ORDER = 64
MAX_SECTIONS = 256
MAX_ALL_HARMONICS = 2048
MAX_FEEDBACK = 1 << 17
MAX_WINDOW = 1 << 24
MAX_FACTOR = 100_000
MAX_SOLVED_TAPS = 4097  # remez and firls solve a system of this size

Phase = Literal["causal", "zero", "centered"]
Edges = Literal["standard", "settle", "matlab", "none"]
Gaps = Literal["split", "interpolate", "error"]
IIR_METHODS = ("butter", "cheby1", "cheby2", "ellip", "bessel")

_TAPS, _REAL_TAPS = numbers(MAX_TAPS), numbers(MAX_TAPS, real=True)
_FEEDBACK, _ROOTS = numbers(MAX_FEEDBACK), numbers(2 * MAX_SECTIONS, 0)
_SECTIONS, _ANALOG = numbers(MAX_SECTIONS, columns=6), numbers(MAX_ORDER + 1, real=True)
_GAIN, _CURVE = numbers(1), numbers(1 << 16, 2, real=True)
Taps = Annotated[Host, *_TAPS]
RealTaps = Annotated[Host, *_REAL_TAPS]
Feedback = Annotated[Host, *_FEEDBACK]
Roots = Annotated[Host, *_ROOTS]
Rows = Annotated[Host, *_SECTIONS]
Polynomial = Annotated[Host, *_ANALOG]
Gain = Annotated[Host, *_GAIN]
Curve = Annotated[Host, *_CURVE]
TapCount = Annotated[int, Field(ge=1, le=MAX_TAPS), Whole]
Order = Annotated[int, Field(ge=1, le=MAX_ORDER), Whole]
Factor = Annotated[int, Field(ge=1, le=MAX_FACTOR), Whole]
Decibels = Annotated[float, Field(ge=1e-6, le=300), Whole]


def _count_or_all(value: Any, check: ValidatorFunctionWrapHandler) -> Any:
    """One message in place of one for each member of the union."""
    try:
        return check(value)
    except ValidationError:
        raise ValueError(f'{reprlib.repr(value)} is not a whole number from 1 to {MAX_SECTIONS}, or "all"') from None


Harmonics = Annotated[
    Annotated[int, Field(ge=1, le=MAX_SECTIONS), Whole] | Literal["all"], WrapValidator(_count_or_all)
]


class BaseStep(Model):
    edges: Edges = "standard"

    def _key(self) -> Hashable:
        return tuple((v.dtype.char, v.tobytes()) if isinstance(v, np.ndarray) else v for v in self.__dict__.values())

    def __hash__(self) -> int:
        return hash(self._key())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, BaseStep) and self._key() == other._key()


class FilterStep(BaseStep):
    phase: Phase = "causal"


class Fir(FilterStep):
    op: Literal["fir"]
    taps: Taps


class Tf(FilterStep):
    op: Literal["tf"]
    b: Taps
    a: Feedback
    zi: Feedback | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        order = max(len(self.b), len(self.a)) - 1
        if self.a[0] == 0:
            raise ValueError(".a: a[0] must not be 0")
        if self.zi is not None and len(self.zi) != order:
            raise ValueError(f".zi: has {len(self.zi)} values, but max(len(b), len(a)) - 1 is {order}")
        if self.zi is not None and (self.phase != "causal" or self.edges == "settle"):
            raise ValueError(".zi: a given state needs phase causal, and edges other than settle")
        return self


class Sos(FilterStep):
    op: Literal["sos"]
    sos: Rows

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.sos[:, 3].all():
            raise ValueError(f".sos: a0, the fourth number of row {np.argmin(self.sos[:, 3] != 0)}, must not be 0")
        return self


class Zpk(FilterStep):
    op: Literal["zpk"]
    zeros: Roots
    poles: Roots
    gain: Gain


class MovingMean(FilterStep):
    op: Literal["moving_mean"]
    window: Annotated[int, Field(ge=1, le=MAX_WINDOW), Whole]


class Band(FilterStep):
    method: Literal["butter", "cheby1", "cheby2", "ellip", "bessel", "window", "remez", "firls"] = "butter"
    order: Order | None = None
    num_taps: TapCount | None = None
    ripple_db: Decibels | None = None
    attenuation_db: Decibels | None = None
    transition_hz: Positive | tuple[Positive, Positive] | None = None

    @model_validator(mode="after")
    def _check_method(self) -> Self:
        recursive = self.method in IIR_METHODS
        if recursive and self.num_taps:
            raise ValueError(f".num_taps: {self.method} takes an order. For an FIR filter, set method to window")
        if not recursive and self.order:
            raise ValueError(f".order: {self.method} takes num_taps, not an order")
        if not recursive and not self.num_taps and not self.transition_hz:
            raise ValueError(f".num_taps: {self.method} needs num_taps or transition_hz")
        for field, users, example in (
            ("ripple_db", ("cheby1", "ellip"), 1),
            ("attenuation_db", ("cheby2", "ellip"), 60),
        ):
            if self.transition_hz or not recursive or (getattr(self, field) is not None) == (self.method in users):
                continue
            if self.method in users:
                raise ValueError(f".{field}: {self.method} needs it, for example {example}")
            raise ValueError(f".{field}: has no effect on {self.method} without transition_hz")
        if self.ripple_db and self.attenuation_db and self.ripple_db >= self.attenuation_db:
            raise ValueError(f".attenuation_db: {self.attenuation_db:g} dB must exceed ripple_db")
        return self


class OneEdge(Band):
    op: Literal["lowpass", "highpass"]
    cutoff_hz: Positive

    @model_validator(mode="after")
    def _check(self) -> Self:
        if isinstance(self.transition_hz, tuple):
            raise ValueError(f".transition_hz: a {self.op} has one transition band; give one width")
        return self


class TwoEdges(Band):
    op: Literal["bandpass", "bandstop"]
    low_hz: Positive
    high_hz: Positive

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.low_hz >= self.high_hz:
            raise ValueError(f".low_hz: {self.low_hz:g} Hz is not below high_hz ({self.high_hz:g} Hz)")
        return self


class Notch(FilterStep):
    op: Literal["notch"]
    freq_hz: Positive
    q: Positive = 30
    width_hz: Positive | None = Field(None, description="between the -3 dB points of every notch, in place of q")
    harmonics: Harmonics = 1

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.width_hz and "q" in self.model_fields_set:
            raise ValueError(".width_hz: give either q or width_hz")
        return self


class Savgol(FilterStep):
    op: Literal["savgol"]
    phase: Phase = "centered"
    window: Annotated[int, Field(ge=1, le=1 << 17), Whole]
    degree: Annotated[int, Field(ge=0, le=32), Whole]
    derivative: Annotated[int, Field(ge=0, le=32), Whole] = 0

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.window % 2 == 0:
            raise ValueError(f".window: {self.window} has no middle sample. Use {self.window + 1}")
        if self.degree >= self.window:
            raise ValueError(f".degree: {self.degree} must be below the window ({self.window})")
        if self.derivative > self.degree:
            raise ValueError(f".derivative: {self.derivative} exceeds the degree, so every output would be 0")
        return self


class FromResponse(FilterStep):
    op: Literal["from_response"]
    h: Taps | None = None
    freqs_hz: Curve | None = None
    gains: Curve | None = None
    num_taps: TapCount | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        given = [field is not None for field in (self.freqs_hz, self.gains, self.num_taps)]
        if any(given) if self.h is not None else not all(given):
            raise ValueError("give either h, or all of freqs_hz, gains and num_taps")
        if self.freqs_hz is not None and self.gains is not None:
            if len(self.freqs_hz) != len(self.gains):
                raise ValueError(f".gains: has {len(self.gains)} values for {len(self.freqs_hz)} frequencies")
            if self.freqs_hz[0] < 0 or (np.diff(self.freqs_hz) < 0).any():
                raise ValueError(".freqs_hz: must rise, from 0 or above")
        return self


class Analog(FilterStep):
    op: Literal["analog"]
    b: Polynomial
    a: Polynomial
    prewarp_hz: Positive | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.a.any():
            raise ValueError(".a: must not be all 0")
        return self


class Rc(FilterStep):
    op: Literal["rc"]
    tau_s: Positive
    stages: Order = 1


class Resample(BaseStep):
    op: Literal["resample"]
    to_hz: Positive | None = None
    up: Factor = 1
    down: Factor = 1
    quality: Literal["standard", "high"] = "standard"
    taps: RealTaps | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.to_hz and (self.up, self.down) != (1, 1):
            raise ValueError(".to_hz: give either to_hz, or up and down")
        if not self.to_hz and not self.model_fields_set & {"up", "down"}:
            raise ValueError("resample needs to_hz, or up and down")
        if self.taps is not None and self.quality != "standard":
            raise ValueError(".quality: chooses the taps, so give either it or taps")
        return self


def _tag(step: Any) -> str | None:
    op = step.get("op") if isinstance(step, Mapping) else getattr(step, "op", None)
    return f"<{op}>" if isinstance(op, str) else None


Step = Annotated[
    Annotated[Fir, Tag("<fir>")]
    | Annotated[Tf, Tag("<tf>")]
    | Annotated[Sos, Tag("<sos>")]
    | Annotated[Zpk, Tag("<zpk>")]
    | Annotated[MovingMean, Tag("<moving_mean>")]
    | Annotated[OneEdge, Tag("<lowpass>")]
    | Annotated[OneEdge, Tag("<highpass>")]
    | Annotated[TwoEdges, Tag("<bandpass>")]
    | Annotated[TwoEdges, Tag("<bandstop>")]
    | Annotated[Notch, Tag("<notch>")]
    | Annotated[Savgol, Tag("<savgol>")]
    | Annotated[FromResponse, Tag("<from_response>")]
    | Annotated[Analog, Tag("<analog>")]
    | Annotated[Rc, Tag("<rc>")]
    | Annotated[Resample, Tag("<resample>")],
    Discriminator(_tag),
]
Steps = Annotated[list[Step], Field(min_length=1, max_length=MAX_STEPS)]


@cache
def _adapter() -> TypeAdapter[list[Step]]:
    return TypeAdapter(Steps)


def parse_steps(steps: Any) -> tuple[Step, ...]:
    """Checks a list of steps, or one step."""
    checked = validated(_adapter(), [steps] if isinstance(steps, Mapping | BaseModel) else steps, "steps")
    return tuple(checked)


def dump_steps(steps: Any) -> list[dict[str, Any]]:
    return [{"op": step.op} | step.model_dump(mode="json", exclude_unset=True, exclude_none=True) for step in steps]
