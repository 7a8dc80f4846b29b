"""From a step to its stage."""

from __future__ import annotations

import math
from dataclasses import replace
from fractions import Fraction

import numpy as np

from hofz.filters import steps
from hofz.filters.bands import below_nyquist, cutoffs, design_band
from hofz.filters.coefficients import Coefficients, Mean, Recursive, Taps, from_polynomials, sections_from_roots
from hofz.filters.roots import roots
from hofz.filters.savgol import PolynomialFit
from hofz.filters.stage import MAX_SETTLE_PAD, SETTLED, Stage
from hofz.kernels.errors import SpecError
from hofz.kernels.protocol import Host


def compile_step(step: steps.Step, fs: float | None) -> Stage:
    """Errors and warnings start with a field of the step, if one is at fault."""
    if isinstance(step, steps.Resample):
        return _resampler(step, fs)
    notes: list[str] = []
    marks: tuple[float, ...] = ()
    fit = None
    coefficients: Coefficients
    match step:
        case steps.Fir():
            coefficients = Taps(step.taps)
        case steps.Tf():
            coefficients = from_polynomials(step.b, step.a, None if step.zi is None else step.zi[None])
        case steps.Sos():
            coefficients = Recursive.from_sos(step.sos)
        case steps.Zpk():
            coefficients = Recursive.from_sos(sections_from_roots(step.zeros, step.poles, step.gain[0]))
        case steps.MovingMean():
            coefficients = Mean(step.window)
        case steps.OneEdge() | steps.TwoEdges():
            marks = cutoffs(step, _rate(step, fs))
            coefficients, notes = design_band(step, _rate(step, fs))
        case steps.Notch():
            marks = tuple(step.freq_hz * multiple for multiple in range(1, step.harmonics + 1))
            coefficients = _notches(marks, step.q, _rate(step, fs))
        case steps.Savgol():
            fit = PolynomialFit(step.window, step.degree, step.derivative)
            coefficients = Taps(fit.taps)
        case steps.FromResponse():
            coefficients = Taps(_from_response(step, fs))
        case steps.Analog():
            coefficients = _analog(step, _rate(step, fs))
        case steps.Rc():
            coefficients = _bilinear(np.empty(0), np.full(step.stages, -1 / step.tau_s), None, 2 * _rate(step, fs))
            marks = (corner,) if (corner := 1 / (2 * math.pi * step.tau_s)) < _rate(step, fs) / 2 else ()
    if not isinstance(coefficients, Mean) and not all(
        np.isfinite(p).all() for pair in coefficients.ratios for p in pair
    ):
        raise SpecError("its coefficients overflow float64. Scale them.")
    order = max(len(step.b), len(step.a)) - 1 if isinstance(step, steps.Tf) else coefficients.order
    fit = fit if (step.phase, step.edges) == ("centered", "standard") else None
    stage = Stage(step.op, coefficients, step.phase, step.edges, fs, order, fit=fit, cutoffs_hz=marks)
    return replace(stage, warnings=(*notes, *_cautions(stage)))


def _rate(step: steps.Step, fs: float | None) -> float:
    if fs is None:
        raise SpecError(f"{step.op} is given in Hz or seconds, but the sample rate is not known. Give fs (--fs).")
    return fs


def _cautions(stage: Stage) -> list[str]:
    coefficients, found = stage.coefficients, []
    if stage.phase == "centered":
        if isinstance(coefficients, Recursive) or not coefficients.linear_phase:
            raise SpecError("phase: centered needs symmetric or antisymmetric FIR taps. Use phase zero instead.")
        if coefficients.order % 2:
            found.append("an even number of taps cannot be centred: half a sample of delay remains.")
    if isinstance(coefficients, Recursive) and coefficients.unstable:
        remedy = {
            "tf": "Rounding does this to high-order b/a: give the filter as sos or zpk, or use a design step",
            "analog": "Every pole of H(s) needs a negative real part: check the signs of a",
        }.get(stage.op, "Check the signs of the coefficients, or reflect the pole to 1/conj(p)")
        found.append(f"the filter is unstable: a pole has radius {coefficients.radius:.10g}, above 1. {remedy}.")
    elif isinstance(coefficients, Recursive) and not coefficients.stable:
        found.append("a pole lies on the unit circle: the filter never settles, and its output may grow without bound.")
    elif (stage.phase, stage.edges) == ("zero", "settle") and coefficients.decay(SETTLED) > max(
        MAX_SETTLE_PAD, stage.pad
    ):
        found.append(f"the filter needs longer to settle than the longest padding, {MAX_SETTLE_PAD:,} samples.")
    return found


def _notches(freqs_hz: tuple[float, ...], q: float, fs: float) -> Recursive:
    """SciPy's `iirnotch` at each frequency."""
    below_nyquist("freq_hz", freqs_hz[0], fs)
    below_nyquist("harmonics", freqs_hz[-1], fs)
    if freqs_hz[-1] / q >= fs / 2:
        raise SpecError(f"q: {q:g} makes the notch wider than half the sample rate ({fs / 2:g} Hz). Raise it.")
    angles = 2 * np.pi * np.array(freqs_hz) / fs
    gain, middle = 1 / (1 + np.tan(angles / q / 2)), -2 * np.cos(angles)
    return Recursive.from_sos(np.stack([gain, gain * middle, gain, np.ones_like(gain), gain * middle, 2 * gain - 1], 1))


def _from_response(step: steps.FromResponse, fs: float | None) -> Host:
    if step.h is not None:
        taps = np.fft.ifft(step.h)
        return taps if abs(taps.imag).max() > 1e-13 * abs(taps).max() else taps.real.copy()

    from scipy import signal

    assert step.freqs_hz is not None and step.gains is not None and step.num_taps
    freqs, gains, nyquist = step.freqs_hz, step.gains, _rate(step, fs) / 2
    if freqs[-1] > nyquist:
        raise SpecError(f"freqs_hz: {freqs[-1]:g} Hz is above half the sample rate ({nyquist:g} Hz). Check fs.")
    if step.num_taps % 2 == 0 and gains[-1]:
        raise SpecError(f"num_taps: an even number forces the gain to 0 at {nyquist:g} Hz. Use {step.num_taps + 1}.")
    ends = int(freqs[0] > 0), int(freqs[-1] < nyquist)  # the outer gains hold up to the ends
    freqs, gains = np.pad(freqs, ends, constant_values=(0, nyquist)), np.pad(gains, ends, "edge")
    return np.asarray(signal.firwin2(step.num_taps, freqs, gains, fs=2 * nyquist))


def _analog(step: steps.Analog, fs: float) -> Recursive:
    scale = 2 * fs
    if step.prewarp_hz:
        scale = (
            2 * math.pi * step.prewarp_hz / math.tan(math.pi * below_nyquist("prewarp_hz", step.prewarp_hz, fs) / fs)
        )
    b, a = (np.trim_zeros(part, "f") if part.any() else part[:1] for part in (step.b, step.a))
    zeros, poles = (np.pad(found := roots(part), (0, len(part) - 1 - len(found))) for part in (b, a))
    return _bilinear(zeros, poles, b[0] / a[0], scale)


def _bilinear(zeros: Host, poles: Host, gain: float | None, scale: float) -> Recursive:
    """s = scale (z - 1)/(z + 1). With no gain given, H is 1 at 0 Hz."""
    if gain is None:
        gain = float(np.prod(poles / (poles - scale)))
    else:
        gain *= np.exp(np.log(scale - zeros + 0j).sum() - np.log(scale - poles + 0j).sum()).real
    size = max(len(zeros), len(poles))
    zeros, poles = (np.pad((scale + s) / (scale - s), (0, size - len(s)), constant_values=-1) for s in (zeros, poles))
    return Recursive.from_sos(sections_from_roots(zeros, poles, gain))


def _resampler(step: steps.Resample, fs: float | None) -> Stage:
    up, down, notes = step.up, step.down, []
    if step.to_hz:
        exact = Fraction(step.to_hz) / Fraction(_rate(step, fs))
        small = min(exact, 1 / exact).limit_denominator(steps.MAX_FACTOR)
        if not small or abs(small / min(exact, 1 / exact) - 1) > 1e-5:
            raise SpecError(
                f"to_hz: {step.to_hz:g} Hz is no ratio of {fs:g} Hz with terms up to {steps.MAX_FACTOR:,}. "
                "Give up and down, or resample in two steps."
            )
        ratio = small if exact < 1 else 1 / small
        up, down = ratio.numerator, ratio.denominator
        if abs(ratio / exact - 1) > 1e-12:
            notes.append(f"to_hz: the nearest ratio, {up}/{down}, gives {_rate(step, fs) * up / down:.12g} Hz.")
    if step.taps is None:
        common = math.gcd(up, down)
        up, down = up // common, down // common
        taps = _anti_alias(up, down)
    else:
        taps = step.taps * up
        if abs(step.taps.sum() - 1) > 0.05:
            notes.append(f"taps: their gain at 0 Hz is {step.taps.sum():.4g}, not 1, so the level changes.")
        if len(taps) % 2 == 0:
            notes.append("taps: an even number cannot be centred: half a tap of delay remains.")
    return Stage(step.op, Taps(taps), "centered", step.edges, fs, len(taps) - 1, up, down, warnings=tuple(notes))


def _anti_alias(up: int, down: int) -> Host:
    """`resample_poly`'s Kaiser low-pass, with every branch scaled to sum to 1, so that a constant stays one."""
    factor = max(up, down)
    if factor == 1:
        return np.ones(1)
    taps = np.sinc(np.arange(-10 * factor, 10 * factor + 1) / factor) * np.kaiser(20 * factor + 1, 5.0)
    branch = np.arange(len(taps)) % up
    return np.asarray(taps / np.bincount(branch, taps)[branch])
