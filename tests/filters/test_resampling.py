"""What a resampler passes, what it folds back, and what it does with gaps."""

import numpy as np
import pytest
import soxr
from numpy.testing import assert_allclose

import hofz


def tone(freq, samples, dtype=float):
    return np.exp(2j * np.pi * freq * np.arange(samples)).astype(np.result_type(dtype, "c8"))


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize(("up", "down"), [(1, 2), (3, 1), (2, 3), (147, 160), (160, 147), (1, 50), (1001, 1000)])
def test_high_quality_is_flat_and_120_db_clean(real_backend, up, down, dtype):
    steps, nyquist = [{"op": "resample", "up": up, "down": down, "quality": "high"}], min(up / down, 1) / 2
    edge, samples = hofz.design(steps).edge_samples, 400 * -(-down // up)
    for share in (0.01, 0.6, 0.9, 0.95, 1.0, 1.002, 1.05):
        if share * nyquist > 0.5:
            continue
        y = hofz.filter(tone(share * nyquist, samples, dtype), steps, backend=real_backend)
        gain = (y / tone(share * nyquist * down / up, len(y)))[edge:-edge]  # images make this vary
        if share <= 0.9:
            assert abs(20 * np.log10(abs(gain.mean()))) < 0.01 and abs(np.angle(gain.mean())) < 1e-6
        assert np.sqrt(np.mean(abs(gain - gain.mean() * (share < 1)) ** 2)) < 1e-6, share


def test_high_quality_agrees_with_soxr(backend, rng):
    x = hofz.filter(rng.standard_normal(3200), [{"op": "lowpass", "cutoff_hz": 12_000, "order": 30}], 48_000)
    y = hofz.filter(x, [{"op": "resample", "to_hz": 44_100, "quality": "high"}], 48_000, backend=backend)
    assert_allclose(y[500:-500], soxr.resample(x, 48_000, 44_100, "VHQ")[500:-500], atol=1e-5)


def test_high_quality_takes_the_largest_ratio():
    steps = [{"op": "resample", "up": 99_999, "down": 100_000, "quality": "high"}]
    y = hofz.filter(np.cos(2 * np.arange(1000)), steps)
    assert_allclose(y[80:-80], np.cos(2 / 0.99999 * np.arange(1000))[80:-80], atol=1e-5)
    assert hofz.design(steps).report(max_taps=0)["stages"][0]["worst_alias_db"] < -120


@pytest.mark.parametrize("fields", [{}, {"quality": "high"}, {"taps": [1 / 7] * 7}])
@pytest.mark.parametrize("to_hz", [250, 44_100 / 48, 1500])
def test_the_report_states_the_pass_band_and_the_worst_alias(fields, to_hz):
    steps = [{"op": "resample", "to_hz": to_hz, **fields}]
    (stage,), nyquist = hofz.design(steps, 1000).report()["stages"], min(to_hz, 1000) / 2
    passing = hofz.response(steps, 1000, low_hz=0, high_hz=stage["passband_hz"]).magnitude_db
    assert abs(passing).max() <= 0.1
    aliasing = hofz.response(steps, 1000, 20_001, low_hz=nyquist, high_hz=min(2 * nyquist, 500 * stage["up"]))
    assert stage["worst_alias_db"] == pytest.approx(aliasing.magnitude_db.max(), abs=0.1)
    if "taps" not in fields:
        assert stage["passband_hz"] > (0.9 if fields else 0.8) * nyquist
        assert stage["worst_alias_db"] < -120 if fields else stage["worst_alias_db"] == pytest.approx(-6, abs=0.1)


def test_the_report_gives_seconds_where_samples_could_be_either(cli):
    steps = [{"op": "resample", "down": 10}, {"op": "fir", "taps": [0.2] * 5}]
    report = hofz.design(steps, 1000).report()
    assert (report["delay_samples"], report["delay_s"]) == (20, 0.02)
    assert (report["edge_samples"], report["edge_s"]) == (14, 0.14)
    assert hofz.design(steps).report()["delay_s"] is None
    printed = cli("response", "--fs", 1000, "--decimate", 10, "--quality", "high", "--moving-mean", 5).out
    assert "delay 0.02 s" in printed and "79 output samples (0.79 s)" in printed and "worst alias -12" in printed


def test_quality_and_taps_exclude_each_other():
    with pytest.raises(hofz.SpecError, match="quality: chooses the taps"):
        hofz.design([{"op": "resample", "down": 2, "taps": [1], "quality": "high"}])


@pytest.mark.parametrize("gaps", ["split", "interpolate"])
@pytest.mark.parametrize("first", [{"op": "resample", "down": 10}, {"op": "resample", "down": 10, "taps": [1]}])
def test_every_gap_leaves_a_nan_however_far_the_rate_falls(backend, gaps, first):
    x, steps = np.ones((4, 4000)), [first, {"op": "resample", "down": 10}]
    x[0, 1001:1100] = x[1, 1555] = x[1, 3999] = x[2, 1950:2150] = np.nan
    for cuts in ([], [1001, 1050, 1556, 2101, 3999], [3950, 3990]):
        stream = hofz.Stream(steps, gaps=gaps, backend=backend)
        joined = np.hstack([*map(stream.process, np.split(x, cuts, axis=1)), stream.flush()])
        for y in (joined, hofz.filter(x, steps, gaps=gaps, backend=backend)):
            assert [np.flatnonzero(row).tolist() for row in np.isnan(y)] == [[11], [16, 39], [20, 21], []]
            assert_allclose(y[~np.isnan(y)], 1)
