"""Each cascade is right, or says that it is not. HOFZ_TEST_DESIGNS sets how many of each kind the sweep draws."""

import os
import warnings

import numpy as np
import prototypes
import pytest
from numpy.testing import assert_allclose
from scipy import signal

import hofz

DESIGNS = int(os.environ.get("HOFZ_TEST_DESIGNS", 6))
METHODS = ["butter", "cheby1", "cheby2", "ellip", "bessel"]
BANDS = ["lowpass", "highpass", "bandpass", "bandstop"]
PROMISED = 1e-6  # without a warning


def random_step(rng, method, op):
    """Any order, and cutoffs from 1e-7 of the rate to as near Nyquist, in bands from 1e-5 wide to all of it."""
    step = {"op": op, "method": method, "order": int(rng.choice([rng.integers(1, 13), rng.integers(1, 65)]))}
    if method in ("cheby1", "ellip"):
        step["ripple_db"] = 10 ** rng.uniform(-2, 0.5)
    if method in ("cheby2", "ellip"):
        step["attenuation_db"] = rng.uniform(20, 140)
    low = 0.49 * 10 ** rng.choice([rng.uniform(-7, 0), rng.uniform(-3, 0)])
    high = min(low * (1 + 10 ** rng.uniform(-5, 3)), rng.uniform(low, 0.5))
    low, high = (0.5 - high, 0.5 - low) if rng.random() < 0.2 else (low, high)
    return step | ({"cutoff_hz": low} if op in ("lowpass", "highpass") else {"low_hz": low, "high_hz": high})


def probes(rng, edges, samples):
    """A constant, noise, a tone of short period, and tones at and between the edges."""
    n = np.arange(samples)
    tones = [np.cos(2 * np.pi * freq * n) for freq in (0.25, edges[0], np.mean(edges) * 0.99)]
    return np.array([np.full(samples, 0.7), rng.uniform(-1, 1, samples), *tones])


def long_double(sos, x):
    return signal.sosfilt(np.asarray(sos, np.longdouble), np.asarray(x, np.longdouble))


@pytest.mark.parametrize("op", BANDS)
@pytest.mark.parametrize("method", METHODS)
def test_each_design_is_right_or_says_that_it_is_not(method, op):
    rng, silent = np.random.default_rng([METHODS.index(method), BANDS.index(op)]), 0
    for _ in range(DESIGNS):
        step = random_step(rng, method, op)
        try:
            design = hofz.design([step], 1).require_runnable()
        except hofz.SpecError as refusal:
            assert "float64" in str(refusal), step
            continue
        (stage,), edges = design.report()["stages"], [step[name] for name in step if name.endswith("_hz")]
        offsets = np.geomspace(1e-6, 1, 8) * np.array([[1], [-1]]) * min(edges[0], 0.5 - edges[-1]) * 0.9
        freqs = np.concatenate([edges, np.add.outer(edges, offsets).ravel(), rng.uniform(0, 0.5, 4)])
        gain = abs(hofz.response([step], 1, freqs_hz=freqs).h)
        gain_error = abs(gain - prototypes.gains(step, freqs)).max()
        x = probes(rng, edges, 12_000)
        with warnings.catch_warnings(action="ignore"):
            noise = float(abs(hofz.filter(x, [step], 1) - long_double(design.sos, x)).max())
        assert noise <= stage["rounding_noise"] + 1e-14, step
        assert gain_error <= 2 * stage["gain_error"] + stage["rounding_noise"] + 1e-11, step
        if not design.warnings:
            silent += 1
            assert max(noise, gain_error) < PROMISED, step
    assert silent


def steady_tone(steps, period, samples, backend):
    """The amplitude of the tone that comes out, and the largest error beside it."""
    x = np.sin(2 * np.pi * (np.arange(samples) % period) / period * (7 if period == 20 else 1))
    spectrum = np.fft.rfft(hofz.filter(x, steps, 1000, backend=backend)[-2000:])
    tone = abs(spectrum).argmax()
    amplitude, spectrum[tone] = abs(spectrum[tone]) / 1000, 0
    return amplitude, abs(np.fft.irfft(spectrum)).max()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", ["design", "sos", "zpk"])
def test_a_wide_band_stop_passes_a_tone_in_any_form(backend, form):
    zeros, poles, gain = signal.butter(30, [5, 200], "bandstop", fs=1000, output="zpk")
    step = {
        "design": {"op": "bandstop", "low_hz": 5, "high_hz": 200, "transition_hz": [2, 60]},
        "sos": {"op": "sos", "sos": signal.zpk2sos(zeros, poles, gain)},
        "zpk": {"op": "zpk", "zeros": zeros, "poles": poles, "gain": gain},
    }[form]
    assert_allclose(steady_tone([step], 20, 30_000, backend), (1, 0), atol=1e-9)


@pytest.mark.filterwarnings("error")
def test_a_sharp_chebyshev_adds_no_noise():
    step = {"op": "lowpass", "cutoff_hz": 40, "method": "cheby1", "transition_hz": 0.4}
    assert steady_tone([step], 100, 1_000_000, "cpu")[1] < 1e-9


def test_a_cascade_in_two_steps_is_joined_and_ordered_or_else_refused():
    halves = [
        {"op": "sos", "sos": half}
        for half in np.split(signal.butter(30, [5, 200], "bandstop", fs=1000, output="sos"), 2)
    ]
    assert not hofz.design(halves).warnings
    assert_allclose(steady_tone(halves, 20, 30_000, "cpu"), (1, 0), atol=1e-9)
    for apart in ([half | {"phase": "zero"} for half in halves], [halves[0], {"op": "fir", "taps": [1]}, halves[1]]):
        with pytest.raises(hofz.SpecError, match="float64 cannot hold this chain"):
            hofz.filter([1.0], apart)
    louder = [{"op": "fir", "taps": [1e9, -1e9]}, {"op": "lowpass", "cutoff_hz": 1, "phase": "zero"}]
    assert not hofz.design(louder, 1000).warnings


def test_complex_sections_are_ordered_too(rng):
    zeros, poles, gain = signal.butter(20, [0.01, 0.4], "bandstop", output="zpk")
    turn, x = np.exp(0.3j), rng.standard_normal(3000)
    carrier, real = turn ** np.arange(3000), {"op": "zpk", "zeros": zeros, "poles": poles, "gain": gain}
    turned = hofz.filter(x * carrier, [real | {"zeros": zeros * turn, "poles": poles * turn}])
    assert_allclose(turned / carrier, hofz.filter(x, [real]), atol=1e-9)


@pytest.mark.filterwarnings("error")
def test_a_gain_too_small_for_one_section_is_shared_out():
    step = {"op": "lowpass", "cutoff_hz": 2e-4, "order": 64, "phase": "zero"}  # its gain is 1e-205
    assert_allclose(hofz.filter(np.full(300, 1e-150), [step], 1), 1e-150, rtol=1e-7)


@pytest.mark.parametrize(
    "step",
    [
        {"op": "lowpass", "cutoff_hz": 0.01},
        {"op": "highpass", "cutoff_hz": 0.05, "order": 2},
        {"op": "rc", "tau_s": 3, "stages": 2},
        {"op": "analog", "b": [1], "a": [1, 1.4, 1]},
        {"op": "notch", "freq_hz": 1},
        {"op": "zpk", "zeros": [], "poles": [1 - 1e-7, 1 - 2e-7], "gain": 2e-14},
        dict(zip("ba", signal.butter(6, 0.01), strict=True), op="tf", zi=[0] * 6),
    ],
)
def test_poles_that_float64_cannot_hold_are_warned_of(step):
    with pytest.warns(hofz.HofzWarning, match="float64 cannot hold"):
        hofz.filter([1.0], [step], 1e6)
    assert hofz.design([step], 1e6).report()["stages"][0]["rounding_noise"] > PROMISED


@pytest.mark.parametrize(("order", "attenuation_db"), [(20, 40), (33, 60), (34, 60), (54, 90)])
def test_a_very_sharp_elliptic_filter_has_its_gain_at_the_cutoff(order, attenuation_db):
    step = {"op": "lowpass", "method": "ellip", "cutoff_hz": 0.2, "ripple_db": 0.1}
    step |= {"order": order, "attenuation_db": attenuation_db}
    freqs = 0.2 + np.array([-0.1, -1e-4, -1e-7, -1e-10, 0, 1e-7, 0.1])
    assert_allclose(abs(hofz.response([step], 1, freqs_hz=freqs).h), prototypes.gains(step, freqs), atol=1e-6)


def test_the_stated_gain_error_is_the_real_one():
    step, freqs = {"op": "lowpass", "cutoff_hz": 1e-8, "order": 4, "method": "butter"}, np.geomspace(1e-10, 1e-7, 300)
    gain = abs(hofz.response([step], 1, freqs_hz=freqs).h)
    stated = hofz.design([step], 1).report()["stages"][0]["gain_error"]
    assert stated == pytest.approx(abs(gain - prototypes.gains(step, freqs)).max(), rel=0.1)
    assert stated > 1e-3 and gain[0] == pytest.approx(1, abs=1e-5)


def test_a_filter_that_rounding_would_swamp_can_be_looked_at_but_not_run():
    step = {"op": "sos", "sos": [[1e-15, 0, 0, 1, -2 + 2.0**-26, 1 - 2.0**-26 + 2.0**-53]] * 2}
    assert hofz.design([step]).stable
    with pytest.raises(hofz.SpecError, match="float64 cannot hold"):
        hofz.filter([1.0], [step])


@pytest.mark.parametrize(
    ("step", "fs"),
    [
        ({"op": "highpass", "cutoff_hz": 0.01, "phase": "zero"}, 1000),
        ({"op": "highpass", "cutoff_hz": 0.5, "phase": "zero"}, 48_000),
        ({"op": "bandpass", "low_hz": 0.5, "high_hz": 300, "order": 8, "phase": "zero"}, 30_000),
        ({"op": "notch", "freq_hz": 50, "width_hz": 1, "harmonics": "all"}, 48_000),
        ({"op": "sos", "sos": [[0, 0, 0, 1, -0.5, 0], [1, 1, 0, 1, -0.5, 0]]}, 1),
    ],
)
def test_everyday_designs_draw_no_warning(step, fs):
    assert not hofz.design([step], fs).warnings
