"""A notch and its harmonics: SciPy's `iirnotch` at each frequency."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from hofz.filters.bands import below_nyquist
from hofz.filters.coefficients import Recursive
from hofz.filters.rounding import log_magnitude
from hofz.filters.steps import MAX_ALL_HARMONICS, Notch
from hofz.kernels.errors import SpecError
from hofz.kernels.protocol import Host

_NYQUIST_MARGIN = 1e-3  # of the fundamental: a rate worked out from time stamps can lie just above a multiple
_EATEN_DB = 2


def harmonic_count(step: Notch, fs: float) -> int:
    if step.harmonics == "all":
        return max(math.floor(fs / 2 / step.freq_hz - _NYQUIST_MARGIN), 1)
    return step.harmonics


@dataclass(frozen=True)
class Notches:
    freqs_hz: Host
    widths_hz: Host  # between the -3 dB points
    fs: float

    @classmethod
    def of(cls, step: Notch, fs: float) -> Notches:
        below_nyquist("freq_hz", step.freq_hz, fs)
        count = harmonic_count(step, fs)
        if count > MAX_ALL_HARMONICS:
            raise SpecError(
                f"harmonics: {count:,} lie below half the sample rate; the limit is {MAX_ALL_HARMONICS:,}. "
                "Give their number, or resample first."
            )
        freqs_hz = step.freq_hz * np.arange(1, count + 1)
        below_nyquist("harmonics", freqs_hz[-1], fs)
        widths_hz = np.full(count, step.width_hz) if step.width_hz else freqs_hz / step.q
        if widths_hz[-1] >= fs / 2 and step.width_hz:
            raise SpecError(f"width_hz: {step.width_hz:g} Hz is not below half the sample rate ({fs / 2:g} Hz).")
        if widths_hz[-1] >= fs / 2:
            raise SpecError(f"q: {step.q:g} makes the notch wider than half the sample rate ({fs / 2:g} Hz). Raise it.")
        return cls(freqs_hz, widths_hz, fs)

    @property
    def cascade(self) -> Recursive:
        gain = 1 / (1 + np.tan(np.pi * self.widths_hz / self.fs))
        middle = -2 * np.cos(2 * np.pi * self.freqs_hz / self.fs) * gain
        return Recursive.from_sos(np.stack([gain, middle, gain, np.ones_like(gain), middle, 2 * gain - 1], axis=1))

    def log_gain(self, tangents: Host) -> Host:
        """Each is (s^2 + c^2) / (s^2 + w (1 + c^2) s + c^2) at s = jt; c and w are the tangents of centre and width."""
        centres, widths = (np.tan(np.pi * hz / self.fs)[:, None] for hz in (self.freqs_hz, self.widths_hz))
        above = (centres - tangents) * (centres + tangents)
        return np.asarray(log_magnitude(above / np.hypot(above, widths * (1 + centres**2) * tangents)).sum(axis=0))

    def warnings(self, passes: int) -> list[str]:
        """Whether the notches also remove what lies between them."""
        between_hz = (self.freqs_hz[1:] + self.freqs_hz[:-1]) / 2
        loss_db = -20 / math.log(10) * passes * self.log_gain(np.tan(np.pi * between_hz / self.fs))
        if not (loss_db > _EATEN_DB).any():
            return []
        widens = "With q, each notch is wider than the one before. " if np.ptp(self.widths_hz) else ""
        return [
            f"harmonics: the notches eat the band between them: from {between_hz[np.argmax(loss_db > _EATEN_DB)]:g} Hz "
            f"it is over {_EATEN_DB} dB down, and {loss_db.max():.1f} dB at {between_hz[loss_db.argmax()]:g} Hz. "
            f"{widens}Give a narrow width_hz, such as {self.freqs_hz[0] / 50:.2g}, or fewer harmonics."
        ]
