"""From a step to its stage."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hofz.filters import resampler, steps
from hofz.filters.analog import design_analog, design_rc
from hofz.filters.bands import cutoffs, design_band
from hofz.filters.cautions import with_cautions
from hofz.filters.coefficients import Coefficients, Mean, Recursive, Taps, from_polynomials, sections_from_roots
from hofz.filters.notches import Notches
from hofz.filters.ordering import for_low_noise
from hofz.filters.rounding import LogGain, digital_log_gain, given_log_gain, ratio_log_gain
from hofz.filters.savgol import PolynomialFit
from hofz.filters.stage import Stage
from hofz.kernels.errors import SpecError
from hofz.kernels.protocol import Host


def compile_step(step: steps.Step, fs: float | None) -> Stage:
    """Errors and warnings start with a field of the step, if one is at fault."""
    if isinstance(step, steps.Resample):
        return _resampler(step, fs)
    notes: list[str] = []
    marks: tuple[float, ...] = ()
    ideal: LogGain | None = None
    fit = None
    coefficients: Coefficients
    match step:
        case steps.Fir():
            coefficients = Taps(step.taps)
        case steps.Tf():
            coefficients = from_polynomials(step.b, step.a, None if step.zi is None else step.zi[None])
            if isinstance(coefficients, Recursive) and len(coefficients.a) > 1:
                ideal = ratio_log_gain(step.b, step.a)
        case steps.Sos():
            coefficients, ideal = Recursive.from_sos(step.sos), given_log_gain(step.sos)
        case steps.Zpk():
            coefficients = Recursive.from_sos(sections_from_roots(step.zeros, step.poles, step.gain[0]))
            ideal = digital_log_gain(step.zeros, step.poles, step.gain[0])
        case steps.MovingMean():
            coefficients = Mean(step.window)
        case steps.OneEdge() | steps.TwoEdges():
            marks = cutoffs(step, _rate(step, fs))
            coefficients, ideal, notes = design_band(step, _rate(step, fs))
        case steps.Notch():
            notches = Notches.of(step, _rate(step, fs))
            coefficients, ideal, marks = notches.cascade, notches.log_gain, tuple(notches.freqs_hz.tolist())
            notes = notches.warnings(passes=2 if step.phase == "zero" else 1)
        case steps.Savgol():
            fit = PolynomialFit(step.window, step.degree, step.derivative)
            coefficients = Taps(fit.taps)
        case steps.FromResponse():
            coefficients = Taps(_from_response(step, fs))
        case steps.Analog():
            coefficients, ideal = design_analog(step, _rate(step, fs))
        case steps.Rc():
            coefficients, ideal = design_rc(step, _rate(step, fs))
            marks = (corner,) if (corner := 1 / (2 * np.pi * step.tau_s)) < _rate(step, fs) / 2 else ()
    if not isinstance(coefficients, Mean) and not coefficients.is_finite:
        raise SpecError("its coefficients overflow float64. Scale them.")
    if isinstance(coefficients, Recursive):
        coefficients = for_low_noise(coefficients)
    order = max(len(step.b), len(step.a)) - 1 if isinstance(step, steps.Tf) else coefficients.order
    stage = Stage(
        step.op, coefficients, step.phase, step.edges, fs, order, cutoffs_hz=marks, warnings=(*notes,), ideal=ideal
    )
    if fit and step.phase == "centered":
        stage = replace(stage, fit=fit if step.edges == "standard" else None, shortest_stretch=fit.derivative + 1)
    return with_cautions(stage)


def _rate(step: steps.Step, fs: float | None) -> float:
    if fs is None:
        raise SpecError(f"{step.op} is given in Hz or seconds, but the sample rate is not known. Give fs (--fs).")
    return fs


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


def _resampler(step: steps.Resample, fs: float | None) -> Stage:
    up, down, notes = resampler.ratio_of(step, _rate(step, fs) if step.to_hz else fs)
    if step.taps is None:
        taps, quality = Taps(resampler.anti_alias_taps(up, down, step.quality)), step.quality
    else:
        taps, quality = Taps(step.taps * up), None
        notes += resampler.given_taps_warnings(step.taps)
    return Stage(step.op, taps, "centered", step.edges, fs, taps.order, up, down, warnings=(*notes,), quality=quality)
