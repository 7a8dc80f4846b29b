"""Inputs that other tools get wrong in silence, and the defaults that reproduce them where they are right."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

import hofz

LOWPASS = {"op": "lowpass", "cutoff_hz": 10}
SOS = signal.butter(4, 10, fs=100, output="sos")


def test_a_narrow_band_pass_keeps_its_digits():
    steps = [{"op": "bandpass", "low_hz": 1, "high_hz": 2, "order": 6}]
    assert hofz.filter(np.ones(2000), steps, 1000)[-1] == pytest.approx(-0.0890483736969, abs=1e-8)
    assert_allclose(hofz.response(steps, 1000, freqs_hz=[1, 2]).magnitude_db, -10 * np.log10(2), atol=1e-7)


def test_group_delay_where_polynomials_fail():
    narrow = hofz.response([{"op": "bandpass", "low_hz": 49, "high_hz": 51}], 5000, freqs_hz=[50])
    assert narrow.group_delay[0] == pytest.approx(2079.12954965, abs=1e-4)
    for step in ({"op": "fir", "taps": [1, 1, 1]}, {"op": "sos", "sos": [[1, 1, 1, 1, 0, 0]]}):
        assert hofz.response([step], 3, freqs_hz=[1]).group_delay[0] == pytest.approx(1)


def test_float32_with_a_low_cutoff_reaches_its_level():
    y = hofz.filter(np.full(200_000, 5, "f4"), [{"op": "lowpass", "cutoff_hz": 0.05, "order": 2}], 1000)
    assert y.dtype == "f4" and y[-1] == pytest.approx(5, rel=1e-6)


@pytest.mark.parametrize("dtype", ["u1", "i2", "i4", "i8"])
def test_integers_never_wrap(dtype):
    top = np.iinfo(dtype).max
    x = np.array([top, top, 0], dtype)
    assert_allclose(hofz.convolve(x, np.ones(2, dtype)), [top, 2.0 * top, top, 0])
    assert_allclose(hofz.filter(x, [{"op": "fir", "taps": [1, -2]}]), [top, -1.0 * top, -2.0 * top])


@pytest.mark.parametrize("n", [0, 1, 2, 15])
@pytest.mark.parametrize(
    "step",
    [
        LOWPASS | {"phase": "zero"},
        LOWPASS | {"edges": "settle"},
        LOWPASS | {"method": "window", "num_taps": 99, "phase": "zero", "edges": "matlab"},
        {"op": "savgol", "window": 31, "degree": 3},
        {"op": "resample", "up": 3, "down": 7},
    ],
)
def test_empty_and_short_records_keep_their_level(step, n):
    length = -(-3 * n // 7) if "up" in step else n
    assert_allclose(hofz.filter(np.full((2, n), 3), [step], 100), np.full((2, length), 3.0), strict=True)


@pytest.mark.parametrize("step", [LOWPASS, LOWPASS | {"phase": "zero"}, {"op": "fir", "taps": [1 / 501] * 501}])
def test_a_gap_stays_in_its_place_and_channel_and_no_dip_follows(step):
    x = np.ma.masked_equal(np.full((2, 3000), 50, "i2"), 0)
    x[1, 2000:2010] = np.ma.masked
    assert_allclose(hofz.filter(x, [step], 100)[:, 1000:], x.astype(float).filled(np.nan)[:, 1000:])


def test_gaps_can_be_bridged_or_refused():
    x = np.arange(100.0)
    want = signal.sosfilt(SOS, x)
    x[40:45] = want[40:45] = np.nan
    assert_allclose(hofz.filter(x, [LOWPASS], 100, gaps="interpolate"), want)
    with pytest.raises(hofz.HofzError, match=r"gap.*\b40\b"):
        hofz.filter(x, [LOWPASS], 100, gaps="error")


def test_zero_phase_pads_as_scipy_and_matlab_do(rng):
    x, (b, a), taps = rng.standard_normal(500), signal.butter(5, 0.2), signal.firwin(31, 0.2)
    for step, want in (
        (LOWPASS, signal.sosfiltfilt(SOS, x)),
        (LOWPASS | {"order": 3}, signal.sosfiltfilt(signal.butter(3, 0.2, output="sos"), x)),
        ({"op": "tf", "b": b, "a": a}, signal.filtfilt(b, a, x)),
        ({"op": "fir", "taps": taps}, signal.filtfilt(taps, 1, x)),
        ({"op": "tf", "b": b, "a": a, "edges": "matlab"}, signal.filtfilt(b, a, x, padlen=15)),
        (LOWPASS | {"edges": "none"}, signal.sosfilt(SOS, signal.sosfilt(SOS, x)[::-1])[::-1]),
    ):
        assert_allclose(hofz.filter(x, [step | {"phase": "zero"}], 100), want, atol=1e-11)


def test_complex_zero_phase_shifts_no_phase():
    tone = np.exp(1.3j * np.arange(200))
    y = hofz.filter(tone, [{"op": "tf", "b": [0.5], "a": [1, -0.5j], "phase": "zero"}])
    assert y[100] / tone[100] == pytest.approx(abs(0.5 / (1 - 0.5j * np.exp(-1.3j))) ** 2)


def test_settled_edges_leave_no_transient():
    ramp = np.arange(2000.0)
    slow = {"op": "lowpass", "cutoff_hz": 5, "phase": "zero", "edges": "settle"}
    assert_allclose(hofz.filter(ramp, [slow], 1000), ramp, atol=1e-4)
    assert abs(hofz.filter([1e4] * 99, [{"op": "highpass", "cutoff_hz": 1, "edges": "settle"}], 100)).max() < 1e-7


def test_a_given_state_is_matlabs(rng):
    x, b, a, zi = rng.standard_normal(99), [0.4, 1, 0.3, 0.1], [0.9, 0.6], [0.475, -1, 2]
    assert_allclose(hofz.filter(x, [{"op": "tf", "b": b, "a": a, "zi": zi}]), signal.lfilter(b, a, x, zi=zi)[0])


def test_savitzky_golay(rng):
    table = hofz.design([{"op": "savgol", "window": 7, "degree": 2}]).taps
    assert_allclose(21 * table, [-2, 3, 6, 7, 6, 3, -2])
    x = rng.standard_normal(200)
    for derivative in range(3):
        step = {"op": "savgol", "window": 21, "degree": 4, "derivative": derivative}
        assert_allclose(hofz.filter(x, [step]), signal.savgol_filter(x, 21, 4, derivative), atol=1e-11)
    curve = np.linspace(-1, 1, 3000) ** 9  # where normal equations lose every digit
    assert_allclose(hofz.filter(curve, [{"op": "savgol", "window": 1001, "degree": 12}]), curve, atol=1e-11)


@pytest.mark.parametrize(("up", "down"), [(1, 4), (1, 5000), (3000, 1), (160, 147), (2, 4001)])
def test_resampling_keeps_level_and_timing(up, down):
    n, step = 200 * max(down // up, 1) + 1, [{"op": "resample", "up": up, "down": down}]
    assert_allclose(hofz.filter(np.full(n, 1000), step), np.full(-(-n * up // down), 1000.0), strict=True)
    y = hofz.filter(np.sin(np.arange(n) / n * 9), step)
    assert_allclose(
        y[len(y) // 8 : -len(y) // 8],
        np.sin(np.arange(len(y)) * down / up / n * 9)[len(y) // 8 : -len(y) // 8],
        atol=2e-4,
    )


def test_resampling_removes_what_would_alias_and_later_steps_get_the_new_rate():
    tone = np.sin(2 * np.pi * 0.3 * np.arange(4000))
    assert abs(hofz.filter(tone, [{"op": "resample", "to_hz": 100}], 1000)[20:-20]).max() < 2e-3
    with pytest.raises(hofz.SpecError, match=r"steps\[1\].cutoff_hz: 60 Hz .* \(50 Hz\)"):
        hofz.design([{"op": "resample", "to_hz": 100}, {"op": "lowpass", "cutoff_hz": 60}], 1000)


def test_the_convolution_theorem_holds_off_the_circle(rng):
    x, h, z = rng.standard_normal(30), rng.standard_normal(7), np.array([2, -0.9j, 1.1 + 0.4j])
    assert hofz.ztransform([1, 2, 3], 2) == 2.75
    assert_allclose(hofz.ztransform(hofz.convolve(x, h), z), hofz.ztransform(x, z) * hofz.ztransform(h, z))


@pytest.mark.parametrize(
    "step",
    [LOWPASS, LOWPASS | {"phase": "zero"}, {"op": "savgol", "window": 9, "degree": 2}, {"op": "resample", "down": 3}],
)
def test_a_stream_fed_a_sample_at_a_time_from_one_buffer(rng, step):
    x, stream, buffer, parts = rng.standard_normal(300), hofz.Stream([step], 100), np.empty(1), []
    x[[100, 101, 250]] = np.nan
    for buffer[0] in x:
        parts.append(stream.process(buffer))
    assert_allclose(np.concatenate([*parts, stream.flush()]), hofz.filter(x, [step], 100), atol=1e-12)
    with pytest.raises(hofz.SpecError, match="flushed"):
        stream.process(buffer)


def test_responses_come_in_blocks_without_a_seam_in_the_phase():
    response = hofz.response([{"op": "fir", "taps": [0] * 40 + [1]}], 1000, 1000)
    assert_allclose(np.concatenate(list(response.blocks("unwrapped_phase", 64))), -0.08 * np.pi * response.freqs_hz)
    by_ratio = hofz.response([LOWPASS], 100, 3, spacing="log", low_hz=0.1, high_hz=10)
    assert_allclose(by_ratio.freqs_hz, [0.1, 1, 10])


@pytest.mark.parametrize(
    ("x", "options", "words"),
    [
        (["a"], {}, "x: holds"),
        (3.0, {}, "single value"),
        ([[1], [1, 2]], {}, "not an array"),
        ([1], {"axis": 2}, "axis: 2"),
        ([1], {"fs": None}, "Give fs"),
        ([1], {"fs": -1}, "fs: -1"),
        ([1], {"gaps": "skip"}, "gaps: 'skip'"),
        ([1], {"backend": "gpu"}, "backend: 'gpu'"),
    ],
)
def test_bad_arguments_name_the_cause(x, options, words):
    with pytest.raises(hofz.SpecError, match=words):
        hofz.filter(x, [LOWPASS], **{"fs": 100} | options)


def test_the_thread_count_changes_nothing(rng, monkeypatch):
    x, results = rng.standard_normal(900_001), []
    for threads in "137":
        monkeypatch.setenv("HOFZ_THREADS", threads)
        results.append(hofz.filter(x, [LOWPASS, {"op": "fir", "taps": signal.firwin(99, 0.3)}], 100, backend="cpu"))
    assert_allclose(results[1:], [results[0]] * 2, atol=1e-13)
