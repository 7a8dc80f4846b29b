"""FIR errors are small beside the local output, whatever offsets and overloads the record holds elsewhere."""

import numpy as np
import pytest
from scipy import ndimage, signal

import hofz

N = 30_000
TOLERANCE = {"f4": 1e-4, "f8": 1e-9}
each_dtype = pytest.mark.parametrize("dtype", TOLERANCE)


def assert_locally_accurate(got, want, reach=64, floor=0):
    local = ndimage.maximum_filter1d(abs(want).astype(float), 2 * reach + 1)
    excess = abs(got - want) - TOLERANCE[got.real.dtype.str[1:]] * local - floor
    assert excess.max() <= 0, (
        f"output {excess.argmax()} is {got.flat[excess.argmax()]}, not {want.flat[excess.argmax()]}"
    )


def direct(x, taps):
    return np.array([np.convolve(row, taps)[: len(row)] for row in np.atleast_2d(x).astype(np.result_type(x, float))])


@each_dtype
@pytest.mark.parametrize("num_taps", [31, 101, 301, 2001])
@pytest.mark.parametrize("overload", [1e4, 2.0**31, 9.9e37, "largest"])
def test_overloads_spoil_nothing_beyond_their_reach(real_backend, rng, dtype, num_taps, overload):
    x, taps = rng.standard_normal((3, N)).astype(dtype), signal.firwin(num_taps, 0.1)
    size = np.finfo(dtype).max / 2 if overload == "largest" else overload
    x[0, 12_345], x[1, [0, -1]], x[1, 20_000:20_100] = size, -size, size
    got, want = hofz.filter(x, [{"op": "fir", "taps": taps}], backend=real_backend), direct(x, taps)
    reached = direct(abs(x) == size, np.ones(num_taps)) > 0  # perhaps by a tap that is itself a rounding error
    after_fade_in = np.s_[:, num_taps // 2 :]
    assert_locally_accurate(got[after_fade_in], want[after_fade_in], floor=1e-15 * size * reached[after_fade_in])


@each_dtype
@pytest.mark.parametrize("num_taps", [45, 129, 1001])
def test_every_output_beyond_an_overload_is_right_wherever_blocks_begin(backend, rng, dtype, num_taps):
    x, taps = (rng.standard_normal((24, 9000)) + 5).astype(dtype), signal.firwin(num_taps, 0.3)
    want, overloaded = direct(x, taps), np.zeros(x.shape, bool)
    for row, first in zip(overloaded, rng.integers(200, 4000, len(x)), strict=True):
        row[first : first + rng.choice([1, 300])] = True
        row[np.flatnonzero(row)[-1] + num_taps + 3 :] = rng.random() < 0.5  # three clean outputs lie between
    x[overloaded] = 9.9e37
    clean = direct(overloaded, np.ones(num_taps)) == 0
    got = hofz.filter(x, [{"op": "fir", "taps": taps}], backend=backend)
    np.testing.assert_allclose(got[clean], want[clean], atol=TOLERANCE[dtype])


@each_dtype
def test_silence_stays_silent_and_a_fade_keeps_its_digits(backend, rng, dtype):
    x, taps = rng.standard_normal((2, N)), signal.firwin(501, 0.3)
    x[0, 9000:11_000] = 0
    x[1] *= np.geomspace(1, 1e-30, N)
    x = x.astype(dtype)
    assert_locally_accurate(hofz.filter(x, [{"op": "fir", "taps": taps}], backend=backend), direct(x, taps))


@each_dtype
def test_an_overload_under_taps_of_zero_adds_nothing(backend, rng, dtype):
    x, echo = rng.standard_normal((1, N)).astype(dtype), np.r_[1, np.zeros(1000), 0.5]
    x[0, 5000:5050] = 1e30
    assert_locally_accurate(hofz.convolve(x, echo, backend=backend)[:, :N], direct(x, echo))


@pytest.mark.parametrize("offset", [300, 1e4, 8e6])
@pytest.mark.parametrize(
    "steps",
    [
        [{"op": "savgol", "window": 21, "degree": 2, "derivative": 1}],
        [{"op": "savgol", "window": 301, "degree": 3, "derivative": 2}],
        [{"op": "fir", "taps": [0.3, -0.1, -0.2], "edges": "settle"}],
        [
            {
                "op": "highpass",
                "cutoff_hz": 2,
                "method": "window",
                "transition_hz": 1,
                "attenuation_db": 150,
                "phase": "zero",
            }
        ],
        [{"op": "resample", "down": 3, "taps": np.hanning(63)[1:-1] * np.sin(np.arange(-30, 31) / 4) / 15}],
        [{"op": "notch", "freq_hz": 25, "edges": "settle"}, {"op": "highpass", "cutoff_hz": 1, "phase": "zero"}],
        [{"op": "resample", "down": 2}, {"op": "savgol", "window": 9, "degree": 2, "derivative": 1}],
    ],
)
@pytest.mark.filterwarnings("ignore:.*gain at 0 Hz")
def test_an_offset_costs_float32_no_digits(backend, rng, steps, offset):
    x = (offset + np.rint(4 * np.sin(2 * np.pi * 0.04 * np.arange(9000)) + rng.standard_normal(9000))).astype("f4")
    want = hofz.filter(x.astype(float), steps, 100, backend="numpy")
    stream = hofz.Stream(steps, 100, backend=backend)
    in_blocks = np.concatenate([*map(stream.process, np.split(x, [5, 4000])), stream.flush()])
    for got in (hofz.filter(x, steps, 100, backend=backend), in_blocks):
        assert got.dtype == "f4"
        assert_locally_accurate(got, want, reach=300)


def test_an_interpolated_gap_on_an_offset(backend):
    x, steps = np.full(41, 8e6, "f4"), [{"op": "savgol", "window": 11, "degree": 2, "derivative": 1}]
    x[21:], x[16:21] = 8e6 + 1, np.nan
    want = signal.savgol_filter(np.interp(np.arange(41), [15, 21], [0, 1]), 11, 2, 1) + 0 * x
    np.testing.assert_allclose(hofz.filter(x, steps, gaps="interpolate", backend=backend), want, atol=1e-7)


@pytest.mark.parametrize("samples", [25, 60, 130, 300, 500])
def test_an_offset_in_a_short_record(backend, rng, samples):
    x = (8e6 + rng.integers(-4, 4, samples)).astype("f4")
    got = hofz.filter(x, [{"op": "savgol", "window": 21, "degree": 2, "derivative": 1}], backend=backend)
    np.testing.assert_allclose(got, signal.savgol_filter(x.astype(float) - 8e6, 21, 2, 1), atol=1e-6)


@pytest.mark.parametrize("phase", ["causal", "centered", "zero"])
def test_overloads_among_gaps_and_in_complex_signals(backend, rng, phase):
    x = (rng.standard_normal(N) + 1j * rng.standard_normal(N)).astype("c8")
    x[[7000, 25_000]], x[22_000] = 1e20, np.nan
    calm, step = np.where(abs(x) > 1e10, 0, x), {"op": "fir", "taps": signal.firwin(201, 0.2), "phase": phase}
    beyond = ~ndimage.binary_dilation(abs(x) > 1e10, iterations=201)
    got, want = (hofz.filter(each, [step], backend=backend)[beyond] for each in (x, calm))
    np.testing.assert_allclose(got, want, atol=1e-5)


@pytest.mark.parametrize("num_taps", [31, 255, 4095])
@pytest.mark.parametrize("cutoff", [0.002, 0.2])
def test_ordinary_data_is_not_computed_twice(real_backend, rng, monkeypatch, num_taps, cutoff):
    monkeypatch.setattr("hofz.filters.running.convolution._repaired", lambda *_: pytest.fail("it was doubted"))
    x = rng.standard_normal(200_000) + np.sin(np.arange(200_000) / 50)
    for dtype in TOLERANCE:
        for phase in ("causal", "centered", "zero"):
            step = {"op": "fir", "taps": signal.firwin(num_taps, cutoff), "phase": phase}
            assert hofz.filter(x.astype(dtype), [step], backend=real_backend).dtype == dtype
