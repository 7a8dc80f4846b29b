"""The ratio and the anti-alias filter of a resampler, and how good that filter is."""

from __future__ import annotations

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from hofz.filters.steps import MAX_FACTOR, Resample
from hofz.kernels.errors import SpecError
from hofz.kernels.protocol import Host

PASSBAND_DB = 0.1
_TAPS_AT_ONCE = 1 << 18
_MEASURED_FACTOR = 1024


@dataclass(frozen=True)
class _WindowedSinc:
    half_length: int  # in samples at the lower rate
    beta: float  # of the Kaiser window
    cutoff: float  # the -6 dB point, over the lower Nyquist frequency


_QUALITIES = {
    "standard": _WindowedSinc(10, 5.0, 1.0),  # as SciPy's resample_poly
    "high": _WindowedSinc(75, 12.8, 0.9445),  # within 0.01 dB up to 0.9, and 120 dB down from 1 on
}


def ratio_of(step: Resample, fs: float | None) -> tuple[int, int, list[str]]:
    """Up, down, and a warning if they do not give the very rate."""
    if not step.to_hz:
        common = math.gcd(step.up, step.down) if step.taps is None else 1
        return step.up // common, step.down // common, []
    assert fs
    exact = Fraction(step.to_hz) / Fraction(fs)
    small = min(exact, 1 / exact).limit_denominator(MAX_FACTOR)
    if not small or abs(small / min(exact, 1 / exact) - 1) > 1e-5:
        raise SpecError(
            f"to_hz: {step.to_hz:g} Hz is no ratio of {fs:g} Hz with terms up to {MAX_FACTOR:,}. "
            "Give up and down, or resample in two steps."
        )
    ratio = small if exact < 1 else 1 / small
    up, down = ratio.numerator, ratio.denominator
    inexact = abs(ratio / exact - 1) > 1e-12
    return up, down, [f"to_hz: the nearest ratio, {up}/{down}, gives {fs * up / down:.12g} Hz."] if inexact else []


def anti_alias_length(up: int, down: int, quality: str) -> int:
    return 2 * _QUALITIES[quality].half_length * max(up, down) + 1


def anti_alias_taps(up: int, down: int, quality: str) -> Host:
    """A Kaiser low-pass with every branch scaled to sum to 1, so that a constant stays one."""
    factor, shape = max(up, down), _QUALITIES[quality]
    if factor == 1:
        return np.ones(1)
    middle = anti_alias_length(up, down, quality) // 2
    padded = np.zeros(-(-(2 * middle + 1) // up) * up)
    for first in range(0, middle + 1, _TAPS_AT_ONCE):  # there can be millions
        offsets = np.arange(first, min(first + _TAPS_AT_ONCE, middle + 1))
        window = np.i0(shape.beta * np.sqrt(1 - (offsets / middle) ** 2))
        padded[middle + offsets] = padded[middle - offsets] = np.sinc(shape.cutoff * offsets / factor) * window
    branches = padded.reshape(-1, up)
    branches /= branches.sum(axis=0)
    padded.flags.writeable = False
    return padded[: 2 * middle + 1]


def given_taps_warnings(taps: Host) -> list[str]:
    notes = []
    if abs(taps.sum() - 1) > 0.05:
        notes.append(f"taps: their gain at 0 Hz is {taps.sum():.4g}, not 1, so the level changes.")
    if len(taps) % 2 == 0:
        notes.append("taps: an even number cannot be centred: half a tap of delay remains.")
    return notes


@dataclass(frozen=True)
class ResamplerQuality:
    """Frequencies are shares of the lower Nyquist frequency."""

    passband: float  # up to here the gain stays within PASSBAND_DB of that at 0 Hz
    worst_alias_db: float | None  # the largest gain from 1 on; None if the rate stays
    worst_alias_at: float | None

    @classmethod
    def of(cls, taps: Host, factor: int, designed: bool) -> ResamplerQuality:
        """Measured on the taps. Designed ones sample a smooth curve, so of very many, every nth shows the same."""
        stride = max(factor // _MEASURED_FACTOR, 1) if designed else 1
        taps = taps[::stride]
        size = max(8192, min(16 << len(taps).bit_length(), 2 << max(len(taps).bit_length(), 20)))
        at_nyquist = abs(np.exp(-1j * np.pi * stride / factor * np.arange(len(taps))) @ taps)
        gain = abs(np.fft.rfft(taps, size))
        freqs = np.arange(len(gain)) * (2 * factor / stride / size)
        with np.errstate(divide="ignore", invalid="ignore"):
            level_db = 20 * np.log10(np.append(at_nyquist, gain) / (gain[0] or gain.max()))
        departs = ~(abs(level_db[1:]) <= PASSBAND_DB)
        passband = min(float(freqs[max(departs.argmax() - 1, 0)]), 1.0) if departs.any() else 1.0
        if factor == 1:
            return cls(passband, None, None)
        aliasing = np.append(True, freqs > 1)
        worst = level_db[aliasing].argmax()
        return cls(passband, float(level_db[aliasing][worst]), float(np.append(1, freqs)[aliasing][worst]))
