"""Designs against SciPy, closed forms and their own masks."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

import hofz

FS = 1000
BANDS = {
    "lowpass": {"cutoff_hz": 120},
    "highpass": {"cutoff_hz": 120},
    "bandpass": {"low_hz": 120, "high_hz": 300},
    "bandstop": {"low_hz": 120, "high_hz": 300},
}
each_band = pytest.mark.parametrize("op", BANDS)


def band(op, **more):
    return [{"op": op, **BANDS[op], **more}]


def h(steps, freqs, fs=FS):
    return hofz.response(steps, fs, freqs_hz=freqs).h


@each_band
@pytest.mark.parametrize("order", [1, 2, 3, 4, 7, 12, 25])
@pytest.mark.parametrize("fs", [610, 1000, 200_000])
def test_butterworth_is_scipys(op, order, fs):
    want = signal.butter(order, np.squeeze(list(BANDS[op].values())), op, fs=fs, output="sos")
    got, freqs = hofz.design(band(op, order=order), fs).sos, np.linspace(1, 304, 50)
    assert got.shape == want.shape
    assert_allclose(signal.freqz_sos(got, freqs, fs=fs)[1], signal.freqz_sos(want, freqs, fs=fs)[1], atol=1e-9)


@each_band
@pytest.mark.parametrize(
    ("method", "fields"),
    [
        ("cheby1", {"ripple_db": 2}),
        ("cheby2", {"attenuation_db": 45}),
        ("bessel", {}),
        ("ellip", {"ripple_db": 2, "attenuation_db": 45}),
    ],
)
def test_the_other_families_are_scipys(op, method, fields):
    want = getattr(signal, method)(5, *fields.values(), np.squeeze(list(BANDS[op].values())), op, fs=FS, output="sos")
    assert_allclose(hofz.design(band(op, method=method, order=5, **fields), FS).sos, want, atol=1e-12)


@each_band
@pytest.mark.parametrize("method", ["butter", "cheby1", "cheby2", "ellip", "window", "remez", "firls"])
def test_a_design_from_tolerances_meets_them(op, method):
    steps = band(op, method=method, transition_hz=30, ripple_db=0.5, attenuation_db=50)
    assert not hofz.design(steps, FS).warnings
    freqs = np.linspace(0.1, 499.9, 5000)
    level = 20 * np.log10(abs(h(steps, freqs)))
    passes = (np.searchsorted(list(BANDS[op].values()), freqs) % 2 == 0) == (op in ("lowpass", "bandstop"))
    distance = np.min([abs(freqs - edge) for edge in BANDS[op].values()], axis=0)
    inside = {"cheby1": 0, "ellip": 0, "cheby2": 30}.get(method, 15)  # how much of the transition lies in the pass band
    assert np.ptp(level[passes & (distance > inside)]) < 0.502
    assert level[~passes & (distance > 30 - inside)].max() < -49.99


def test_the_order_from_tolerances_is_the_least():
    steps = band("lowpass", method="ellip", transition_hz=30, ripple_db=0.5, attenuation_db=50)
    assert len(hofz.design(steps, FS).poles) == signal.ellipord(120, 150, 0.5, 50, fs=FS)[0]


def test_fir_designs_are_scipys():
    def taps(**fields):
        return hofz.design(band("lowpass", num_taps=61, **fields), FS).taps

    assert_allclose(taps(method="window"), signal.firwin(61, 120, fs=FS))
    edges = [0, 100, 140, 500]
    assert_allclose(taps(method="remez", transition_hz=40), signal.remez(61, edges, [1, 0], fs=FS))
    assert_allclose(taps(method="firls", transition_hz=40), signal.firls(61, edges, [1, 1, 0, 0], fs=FS), atol=1e-12)


def test_a_design_that_misses_its_mask_warns():
    uneven = band("bandpass", method="remez", num_taps=151, transition_hz=(5, 90))
    peak = abs(hofz.response(uneven, FS, 1 << 16).h).max()
    with pytest.warns(hofz.HofzWarning, match="misses its mask: its gain peaks at"):
        hofz.filter([1.0], uneven, FS)
    assert peak > 100
    (note,) = hofz.design(band("lowpass", order=2, transition_hz=100, attenuation_db=80), FS).warnings
    assert "dB down, not 80 dB" in note


def test_notches():
    got = hofz.design([{"op": "notch", "freq_hz": 50, "q": 12, "harmonics": 3}], FS).sos
    assert_allclose(got, [np.hstack(signal.iirnotch(50 * k, 12, FS)) for k in (1, 2, 3)])


@pytest.mark.parametrize(("window", "n"), [(5, 64), (12, 100), (1000, 4099)])
def test_the_moving_means_gain(window, n):
    m = np.arange(1, n)
    gain = abs(hofz.response([{"op": "moving_mean", "window": window}], n=n, whole=True).h)
    assert gain[0] == 1
    assert_allclose(gain[1:], abs(np.sin(window * np.pi * m / n) / (window * np.sin(np.pi * m / n))), atol=1e-12)


def test_taps_from_a_response(rng):
    wanted = rng.standard_normal(9) + 1j * rng.standard_normal(9)
    assert_allclose(hofz.response([{"op": "from_response", "h": wanted}], n=9, whole=True).h, wanted)
    real = hofz.design([{"op": "from_response", "h": [1, 1, 0, 0, 0, 0, 0, 1]}]).taps
    assert real.dtype == float
    assert_allclose(real, (1 + 2 * np.cos(np.pi * np.arange(8) / 4)) / 8, atol=1e-15)
    curve = {"op": "from_response", "freqs_hz": [100, 300], "gains": [2, 0.5], "num_taps": 201}
    assert_allclose(abs(h([curve], [20, 200, 450])), [2, 1.25, 0.5], atol=2e-3)


def test_analog_prototypes_go_through_the_bilinear_transform():
    freqs = np.array([0, 1.5, 40, 400])
    s = 2j * FS * np.tan(np.pi * freqs / FS)
    assert_allclose(h([{"op": "rc", "tau_s": 0.1, "stages": 3}], freqs), (1 + 0.1 * s) ** -3)
    resonance = {"op": "analog", "b": [-300, 0], "a": [1, 300, 4e6]}
    assert_allclose(h([resonance], freqs), -300 * s / (s * s + 300 * s + 4e6), atol=1e-14)
    assert_allclose(h([resonance | {"prewarp_hz": 1000 / np.pi}], [1000 / np.pi]), -1)


def test_the_three_forms_convert_into_each_other():
    zeros, poles, gain = signal.ellip(5, 1, 40, 0.3, output="zpk")
    (b, a), sos = signal.zpk2tf(zeros, poles, gain), signal.zpk2sos(zeros, poles, gain)
    for step in (
        {"op": "zpk", "zeros": zeros, "poles": poles, "gain": gain},
        {"op": "tf", "b": 3 * b, "a": 3 * a},
        {"op": "sos", "sos": -2 * sos},
    ):
        found = hofz.design([step])
        assert found.stable and found.taps is None and found.gain == pytest.approx(gain)
        assert_allclose(found.ba, (b, a), atol=1e-12)
        assert_allclose(np.poly(found.zeros), np.poly(zeros), atol=1e-9)
        assert_allclose(np.poly(found.poles), a, atol=1e-9)
        impulse = signal.lfilter(b, a, signal.unit_impulse(50))
        assert_allclose(signal.sosfilt(found.sos, signal.unit_impulse(50)), impulse, atol=1e-12)
        assert_allclose([found.impulse_response(50), found.step_response(50)], [impulse, impulse.cumsum()], atol=1e-12)


@pytest.mark.parametrize(
    ("step", "radius"),
    [
        ({"op": "tf", "b": [1], "a": [1, -1.5]}, "1.5"),
        ({"op": "sos", "sos": [[1, 0, 0, 1, 0, 1.0201]]}, "1.01"),
        ({"op": "zpk", "zeros": [], "poles": [1.000001j], "gain": 1}, "1.000001"),
        ({"op": "analog", "b": [1], "a": [1, -1000]}, "3"),
        (dict(zip("ba", signal.butter(6, [1, 2], "band", fs=FS), strict=True), op="tf"), "1.0"),
    ],
)
def test_a_pole_outside_the_circle_is_refused_with_its_radius(step, radius):
    assert not hofz.design([step], FS).stable
    with pytest.raises(hofz.SpecError, match=f"unstable: a pole has radius {radius}"):
        hofz.filter([1.0], [step], FS)


@pytest.mark.parametrize("a", [[1, -1], [1, -4, 6, -4, 1], [1, 0, 2, 0, 1], [1, -1, 1], [1, *[0] * 99, -1], [1, -1j]])
def test_poles_on_the_circle_run_with_a_warning(a):
    with pytest.warns(hofz.HofzWarning, match="on the unit circle"):
        y = hofz.filter(np.ones(300), [{"op": "tf", "b": [1], "a": a}])
    assert_allclose(y, signal.lfilter([1], a, np.ones(300)), rtol=1e-10, atol=1e-10)


def test_the_report_tells_what_is_really_applied(rng):
    for phase, gain_db in (("causal", -3.0103), ("zero", -6.0206)):
        report = hofz.design(band("lowpass", phase=phase), FS).report()
        assert report["cutoffs"] == [{"freq_hz": 120, "gain_db": pytest.approx(gain_db, abs=1e-4)}]
        delay = signal.group_delay(signal.butter(4, 120, fs=FS), [0], fs=FS)[1][0] * (phase == "causal")
        assert report["delay_samples"] == pytest.approx(delay)
        x, steps = rng.uniform(-1, 1, 2000), band("lowpass", phase=phase)
        differs = abs(hofz.filter(x, steps, FS)[1000:] - hofz.filter(x[1000:], steps, FS)) > 1e-3
        assert 5 < np.flatnonzero(differs).max() < report["edge_samples"] < 100
    fir = [hofz.design(band("lowpass", method="window", num_taps=41, phase=p), FS) for p in ("causal", "centered")]
    assert [(each.delay_samples, each.edge_samples) for each in fir] == [(20, 40), (0, 20)]


@pytest.mark.parametrize(
    "step",
    [
        {"op": "notch", "freq_hz": 50, "harmonics": 3},
        {"op": "highpass", "cutoff_hz": 0.1},
        {"op": "bandpass", "low_hz": 1, "high_hz": 2, "order": 6},
        {"op": "lowpass", "cutoff_hz": 99, "method": "ellip", "ripple_db": 1, "attenuation_db": 60, "order": 7},
        {"op": "rc", "tau_s": 0.1, "stages": 3},
        {"op": "tf", "b": [1, 2, 3, 4, 5], "a": [1, -0.9j]},
        {"op": "tf", "b": [1], "a": [1, *[0] * 40, 0.5]},
    ],
)
def test_the_reach_of_the_edges_is_a_close_upper_bound(step):
    found = hofz.design([step], FS)
    rest = abs(found.impulse_response(4 * found.edge_samples))[::-1].cumsum()[::-1]
    true = np.argmax(rest < 1e-3)
    assert true <= found.edge_samples < (2 if step["op"] in ("rc", "tf") else 1.3) * true


@pytest.mark.parametrize(
    ("step", "words"),
    [
        ({"op": "highpass", "cutoff_hz": 500}, r"cutoff_hz: 500 Hz is not below half the sample rate \(500 Hz\)"),
        ({"op": "bandpass", "low_hz": 9, "high_hz": 3}, "low_hz: 9 Hz is not below high_hz"),
        ({"op": "notch", "freq_hz": 50, "harmonics": 10}, "harmonics: 500 Hz"),
        ({"op": "lowpass", "cutoff_hz": 9, "method": "cheby1"}, "ripple_db: cheby1 needs it"),
        ({"op": "lowpass", "cutoff_hz": 9, "ripple_db": 1}, "ripple_db: has no effect"),
        ({"op": "lowpass", "cutoff_hz": 9, "phase": "centered"}, "phase: centered needs symmetric"),
        ({"op": "lowpass", "cutoff_hz": True}, "cutoff_hz: true is not a number"),
        ({"op": "highpass", "cutoff_hz": 9, "method": "window", "num_taps": 10}, "num_taps: .* Use 11"),
        ({"op": "tf", "b": [1], "a": [0, 1]}, r"a: a\[0\] must not be 0"),
        ({"op": "fir", "taps": [1, float("nan")]}, "taps: must not hold NaN"),
        ({"op": "savgol", "window": 4, "degree": 2}, "window: 4 has no middle"),
    ],
)
def test_a_bad_step_names_its_field(step, words):
    with pytest.raises(ValueError, match=rf"^steps\[1\]\.{words}"):
        hofz.design([{"op": "fir", "taps": [1]}, step], FS)
