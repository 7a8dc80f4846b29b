"""Legal values at the edge of what a formula allows."""

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

import hofz


@pytest.mark.parametrize("nudge", [0, 1e-15, -1e-9])
@pytest.mark.parametrize("stages", [1, 2, 3])
def test_an_analog_zero_at_twice_the_rate_is_a_delay(stages, nudge):
    b, a = np.poly([128 * (1 + nudge)] * stages) * (-1) ** stages, np.poly([-128] * stages)
    y = hofz.filter([1.0, 2, 3, 4], [{"op": "analog", "b": b, "a": a}], 64)
    assert_allclose(y, np.r_[np.zeros(stages), 1, 2, 3][:4], atol=1e-7)


@pytest.mark.parametrize("a", [[1, -200], [1, -199, -200], [1, -400, 40_000], [1, -200 * (1 + 1e-15)]])
def test_an_analog_pole_at_twice_the_rate_is_unstable(a):
    with pytest.raises(hofz.SpecError, match="unstable"):
        hofz.filter([1.0, 2], [{"op": "analog", "b": [1], "a": a}], 100)


@pytest.mark.parametrize("fs", [1e-12, 1e-6, 1, 1e9])
@pytest.mark.parametrize(("order", "band"), [(2, "lowpass"), (16, "lowpass"), (9, "highpass"), (10, "bandpass")])
def test_analog_coefficients_may_be_of_any_size(fs, order, band):
    b, a = signal.butter(order, np.array([0.3, 0.9]) * fs if band == "bandpass" else 0.6 * fs, band, analog=True)
    turns = np.array([0.01, 0.06, 0.1, 0.3])
    with mpmath.workdps(50):
        points = [2j * fs * mpmath.tan(mpmath.pi * turn) for turn in turns]
        want = [
            complex(mpmath.polyval(list(b[::-1]), s, asc=True) / mpmath.polyval(list(a[::-1]), s, asc=True))
            for s in points
        ]
    assert_allclose(hofz.response([{"op": "analog", "b": b, "a": a}], fs, freqs_hz=turns * fs).h, want, atol=1e-11)


def exact_delay(b, a, turn):
    def of(polynomial):
        terms = [mpmath.mpc(c) * mpmath.expjpi(-2 * k * mpmath.mpf(turn)) for k, c in enumerate(polynomial)]
        return (mpmath.fsum(k * term for k, term in enumerate(terms)) / mpmath.fsum(terms)).real

    with mpmath.workdps(60):
        return float(of(b) - of(a))


B, A = signal.butter(6, 0.01)
TURNED = np.exp(0.002j * np.arange(7))


@pytest.mark.parametrize(
    "step",
    [
        {"b": np.r_[np.zeros(40), B], "a": A},
        {"b": np.r_[np.zeros(5000), B], "a": A},
        {"b": B, "a": A, "zi": np.zeros(6)},
        {"b": B * TURNED, "a": A * TURNED},
        {"b": signal.firwin(101, 0.2), "a": A},
        {"b": np.poly([0.999] * 4), "a": [1]},
        {"b": B, "a": np.convolve(signal.butter(4, 0.01)[1], [1, *[0] * 50, 0.5])},
    ],
)
def test_the_group_delay_of_a_ratio_that_is_not_factored(backend, step):
    turns = [0, 0.001, 0.005, 0.03, 0.3]
    got = hofz.response([{"op": "tf", **step}], 1, freqs_hz=turns, backend=backend).group_delay
    assert_allclose(got, [exact_delay(step["b"], step["a"], turn) for turn in turns], rtol=1e-6)


def test_the_group_delay_at_a_repeated_zero_on_the_circle_is_its_limit():
    taps = np.convolve(np.convolve([1, -1.3, 1], [1, -1.3, 1]), [1, 0.3])
    at = np.arccos(0.65) / (2 * np.pi)
    got = hofz.response([{"op": "fir", "taps": taps}], 1, freqs_hz=[at]).group_delay
    assert got[0] == pytest.approx(2 + exact_delay([1, 0.3], [1], at), abs=1e-6)


@pytest.mark.parametrize(("m", "w"), [(4, None), (300, np.exp(-0.01j)), (300, 1.00001 * np.exp(-0.01j)), (5, 1.0001j)])
@pytest.mark.parametrize("record", ["padded", "decaying", "delayed", "silent"])
def test_the_chirp_z_transform_where_powers_overflow_and_terms_do_not(backend, record, m, w):
    a = {"decaying": 0.504, "delayed": 1.4}.get(record, 0.8)
    x = {
        "padded": np.r_[np.linspace(1, 3, 150), np.zeros(300_000)],
        "decaying": np.ldexp(1.0, 300 - np.arange(1300)),
        "delayed": np.r_[np.zeros(2400), np.full(150, 1e200)],
        "silent": np.zeros(5000),
    }[record]
    z = a * np.clongdouble(np.exp(-2j * np.pi / m) if w is None else w) ** -np.arange(m)
    want = np.polyval(x[:5000][::-1], 1 / z)
    for got in (hofz.czt(x, m, w, a, backend=backend), hofz.ztransform(x, z, backend=backend)):
        assert_allclose(got, want, atol=1e-9 * abs(want).max(), rtol=1e-9)


@pytest.mark.parametrize("edges", ["standard", "settle"])
def test_a_stretch_too_short_for_a_derivative_has_none(backend, edges):
    x = np.arange(30.0) ** 2
    x[[1, 4, 8, 27]] = np.nan  # stretches of 1, 2, 3, 18 and 2
    for derivative, too_short in ((0, []), (1, [0]), (2, [0, 2, 3, 28, 29])):
        steps = [{"op": "savgol", "window": 3, "degree": 2, "derivative": derivative, "edges": edges}]
        stream = hofz.Stream(steps, backend=backend)
        one_by_one = np.concatenate([*map(stream.process, np.split(x, 30)), stream.flush()])
        for y in (hofz.filter(x, steps, backend=backend), one_by_one):
            assert np.flatnonzero(np.isnan(y) & ~np.isnan(x)).tolist() == too_short
            assert y[6] == pytest.approx([36, 12, 2][derivative])
        assert np.isnan(hofz.filter([1.0], steps, backend=backend)[0]) == bool(derivative)


def notch(**fields):
    return [{"op": "notch", "freq_hz": 50, **fields}]


def test_notches_of_one_width_at_every_harmonic():
    for fs in (1000, 1000.0001, 901):
        got = hofz.design(notch(width_hz=2, harmonics="all"), fs).sos
        assert_allclose(got, [np.hstack(signal.iirnotch(50 * k, 25 * k, fs)) for k in range(1, 10)], atol=1e-14)
    edges = hofz.response(notch(width_hz=0.1), 1000, freqs_hz=[49.95, 50.05]).magnitude_db
    assert_allclose(edges, -3.01, atol=0.01)


@pytest.mark.filterwarnings("error")
def test_hundreds_of_harmonics_go_and_what_lies_between_stays(backend):
    fs = 26_000
    t = np.arange(fs // 2) / fs
    buzz, wanted = np.sign(np.sin(2 * np.pi * 50 * t + 1e-3)), np.sin(2 * np.pi * 10_025 * t)
    steps = notch(width_hz=10, harmonics="all")
    y = hofz.filter((buzz + wanted).astype("f4"), steps, fs, backend=backend)
    (h,) = hofz.response(steps, fs, freqs_hz=[10_025]).h
    assert len(hofz.design(steps, fs).sos) == 259 and abs(h) > 0.8
    assert_allclose(y[-999:], (h * np.exp(2j * np.pi * 10_025 * t)).imag[-999:], atol=1e-3)


def test_harmonics_that_eat_the_band_between_them_are_warned_of():
    (note,) = hofz.design(notch(harmonics=60), 8000).warnings
    worst = -hofz.response(notch(harmonics=60), 8000, freqs_hz=np.arange(75, 3000, 50)).magnitude_db.min()
    assert f"{worst:.1f} dB" in note and "width_hz" in note
    assert not hofz.design(notch(harmonics=9, phase="zero"), 1000).warnings


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"q": 5, "width_hz": 1}, "width_hz: give either"),
        ({"width_hz": 5e5}, "width_hz: 500000 Hz is not below"),
        ({"harmonics": "many"}, "harmonics: 'many' is not a whole number from 1 to 256, or \"all\""),
        ({"harmonics": "all"}, "harmonics: 9,999 lie below half the sample rate; the limit is 2,048"),
    ],
)
def test_bad_notches_name_their_field(fields, words):
    with pytest.raises(hofz.SpecError, match=words):
        hofz.design(notch(**fields), 1e6)
