"""The largest filters that hofz designs, and the highest frequency."""

from __future__ import annotations

from hofz.errors import SpecError

MAX_STEPS = 64
MAX_TAPS = 1 << 22
MAX_ORDER = 64
MAX_SECTIONS = 256
MAX_ALL_HARMONICS = 2048
MAX_FEEDBACK = 1 << 17
MAX_WINDOW = 1 << 24
MAX_FACTOR = 100_000
MAX_SOLVED_TAPS = 4097  # remez and firls solve a system of this size


def below_nyquist(field: str, hz: float, fs: float) -> float:
    if hz >= fs / 2:
        raise SpecError(f"{field}: {hz:g} Hz is not below half the sample rate ({fs / 2:g} Hz). Lower it, or check fs.")
    return hz
