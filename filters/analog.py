"""Analog prototypes, H(s), through the bilinear transform s = scale (z - 1)/(z + 1)."""

from __future__ import annotations

import math

import numpy as np

from hofz.filters.bands import below_nyquist
from hofz.filters.coefficients import Recursive, sections_from_roots
from hofz.filters.roots import roots
from hofz.filters.rounding import LogGain, analog_log_gain, with_log_gain
from hofz.filters.steps import MAX_ORDER, Analog, Rc
from hofz.kernels.errors import SpecError
from hofz.kernels.protocol import Host


def design_analog(step: Analog, fs: float) -> tuple[Recursive, LogGain | None]:
    if not step.b.any():
        return Recursive.from_sos(np.array([[0.0, 0, 0, 1, 0, 0]])), None
    scale = 2 * fs
    if step.prewarp_hz:
        turns = below_nyquist("prewarp_hz", step.prewarp_hz, fs) / fs
        scale = 2 * math.pi * step.prewarp_hz / math.tan(math.pi * turns)
    b, a = np.trim_zeros(step.b, "f"), np.trim_zeros(step.a, "f")
    log_factor = math.log(abs(b[0])) - math.log(abs(a[0]))
    return _bilinear(_roots_in_s(b), _roots_in_s(a), log_factor, np.sign(b[0]) * np.sign(a[0]), scale)


def design_rc(step: Rc, fs: float) -> tuple[Recursive, LogGain]:
    poles = np.full(step.stages, -1 / step.tau_s)
    return _bilinear(np.empty(0), poles, -step.stages * math.log(step.tau_s), 1.0, 2 * fs)


def _roots_in_s(polynomial: Host) -> Host:
    """All roots, those at 0 too. They are sought in units that bring them near 1, as s may be 1e-7 or 1e10."""
    nonzero = np.trim_zeros(polynomial, "b")
    degree, exponents = len(nonzero) - 1, np.frexp(nonzero)[1]
    unit = round((exponents[-1] - exponents[0]) / max(degree, 1))  # the roots' geometric mean is about 2^unit
    scaled = np.ldexp(nonzero, -unit * np.arange(degree + 1) - exponents[0])
    found = roots(scaled, refine_up_to=MAX_ORDER) * 2.0**unit
    return np.pad(found, (0, len(polynomial) - 1 - len(found)))


def _bilinear(zeros: Host, poles: Host, log_factor: float, sign: float, scale: float) -> tuple[Recursive, LogGain]:
    """H(s) = sign exp(log_factor) prod(s - zero) / prod(s - pole).

    Each s - r becomes ((scale - r) - (scale + r)/z) / (1 + 1/z): a root at (scale + r)/(scale - r) with the factor
    scale - r; or, for r = scale, a delay with the factor -2 scale.
    """
    if (poles == scale).any():
        raise SpecError(
            f"a: the filter is unstable: H(s) has a pole at s = {scale:g}, which the bilinear transform sends to "
            "infinity. Every pole of H(s) needs a negative real part: check the signs of a."
        )
    delays = zeros == scale
    log_factors = np.log(np.where(delays, -2 * scale, scale - zeros) + 0j).sum() - np.log(scale - poles + 0j).sum()
    size = max(len(zeros), len(poles))

    def mapped(finite: Host, count: int) -> Host:
        return np.pad((scale + finite) / (scale - finite), (0, size - count), constant_values=-1)

    sos = sections_from_roots(mapped(zeros[~delays], len(zeros)), mapped(poles, len(poles)), 1.0, int(delays.sum()))
    sos[0, :3] *= sign * np.sign(math.cos(log_factors.imag))
    cascade = with_log_gain(Recursive.from_sos(sos), log_factor + log_factors.real)
    return cascade, lambda tangents: analog_log_gain(zeros, poles, log_factor, 1j * scale * tangents)
