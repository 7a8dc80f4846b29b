"""Habits of real loggers, gas analysers and battery cyclers, each in a small table."""

from pathlib import Path

import numpy as np
import obspy
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import hofz
from hofz.cli import main
from hofz.errors import FormatError

N = np.arange(400)
X = np.round(np.sin(N / 7), 4)


@pytest.fixture(autouse=True)
def in_scratch(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOFZ_BACKEND", "numpy")


def table(columns, above="", name="a.csv", **options):
    Path(name).write_text(above + pd.DataFrame(columns).to_csv(index=False, **options))
    return name


def signals(name, **options):
    return {channel.name: channel for channel in hofz.read(name, **options).channels if channel.signal}


def halve(name, *flags):
    target = "out" + Path(name).suffix
    assert main(["filter", name, "-o", target, "--decimate", "2", *flags]) == 0
    return target


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("Cycle_Index", N // 30),
        ("Step Number", N // 50 % 3 + 1),
        ("diag_csat", N % 7 * 64),
        ("CHK", N * 37 % 256),
        ("NDX", 4 * N),
        ("data_point", N + 9000),
        ("NANOSECONDS", 836930990 - N % 9 * 302077),
        ("t-Step[s]", N % 150 * 0.1),
        ("FRAC_DAYS_SINCE_JAN1", 195 + N / 864000),
    ],
)
def test_codes_and_second_clocks_are_carried(name, values):
    assert list(signals(table({"time": N / 10, "x": X, name: values}))) == ["x"]


@pytest.mark.parametrize(
    ("name", "values"),
    [("UV index", N // 50), ("state", X), ("RR (ms)", 800 + N // 40), ("G (mS)", N / 3), ("Temp (C)", 20 + N)],
)
def test_quantities_that_look_like_them_are_signals(name, values):
    assert list(signals(table({"time": N / 10, "x": X, name: values}))) == ["x", name]


def test_a_signal_that_counts_in_ones_is_pointed_out():
    (warning,) = hofz.read(table({"time": N / 10, "x": X, "pk": N % 256})).warnings
    assert "count up in ones: 'pk'" in warning


def test_a_signal_that_looks_like_a_code_is_pointed_out():
    (warning,) = hofz.read(table({"time": N / 10, "x": X, "I Range": 40 + N // 150, "T [C]": 20 + N // 150})).warnings
    assert "few whole numbers: 'I Range'." in warning
    (warning,) = hofz.read(table({"time": N / 10, "x": X, "line": N // 50 % 2, "y": N // 100 % 2})).warnings
    assert "taken for triggers" in warning


def test_a_dead_sensor_is_missing_throughout():
    found = signals(table({"time": N / 10, "dead": -99, "hPa": 999, "x": np.where(N == 9, -888.88, X)}))
    assert np.isnan(found["dead"].data).all()
    assert (found["hPa"].data == 999).all()
    assert_array_equal(np.flatnonzero(np.isnan(found["x"].data)), [9])


def test_extra_rows_off_a_jittery_grid_do_not_change_the_rate():
    times = np.sort([*(N[:70] + 0.001 * X[:70]), 0.004, 60.23, 60.24])
    assert signals(table({"time": times, "x": X[:73]}))["x"].fs == pytest.approx(1, rel=1e-3)


def test_blanks_before_am_and_pm():
    stamps = pd.date_range("2018-08-25", periods=400, freq="10min").strftime("%m/%d/%y %I:%M:%S  %p")
    x = signals(halve(table({"Date Time": stamps, "x": X})))["x"]
    assert (x.fs, x.start) == (pytest.approx(1 / 1200), np.datetime64("2018-08-25"))


def test_blanks_inside_the_cells_of_a_tabbed_table():
    columns = {"time": N, "Test Time": [f"  {n // 100}d 00:01:00.00" for n in N], "a": X, "b": 2 * X, "c": 3 * X}
    assert_array_equal(signals(table(columns, name="a.txt", sep="\t"))["b"].data, 2 * X)


def test_units_after_a_slash():
    names = {"Ewe/V": "V", "(Q-Qo)/mA.h": "mA.h", "T/°C": "°C", "dQ/dV": "", "Bridge mV/V": "", "ox/red": ""}
    found = signals(table({"time/s": N / 10} | dict.fromkeys(names, X)))
    assert {name: channel.unit for name, channel in found.items()} == names


def test_columns_whose_text_comes_late():
    rows = np.arange(4000)
    notes = {name: np.where(rows == 3990 + at, "Logged", "") for at, name in enumerate(["Stopped", "End"])}
    assert list(signals(table({"time": rows, "x": np.sin(rows), **notes}))) == ["x"]


@pytest.mark.parametrize("pulses", ["door", "frame"])
def test_a_trigger_survives_when_the_chosen_channel_is_flat(pulses):
    name = table({"time": N / 10, "flat": 2, "x": X, pulses: (N % 40 == 7) * 1})
    assert pd.read_csv(halve(name, "--channels", "flat"))[pulses].value_counts().to_dict() == {0: 190, 1: 10}


def test_a_channel_whose_name_holds_commas():
    name = table({"time": N / 10, "Temp, °C (LGR: 1, SEN: 2)": X, "RH, %": X})
    flags = ["--channels", "Temp, °C (LGR: 1, SEN: 2)", "--steps", '[{"op": "fir", "taps": [2]}]']
    assert main(["filter", name, "-o", "out.csv", *flags]) == 0
    assert_allclose(pd.read_csv("out.csv").to_numpy()[:, 1:], np.c_[2 * X, X])


def test_a_single_column_gains_its_time_after_a_comma():
    assert list(pd.read_csv(halve(table({"x": X}), "--fs", "100"))) == ["time_s", "x"]


def test_qualisys_states_its_rate_as_frequency():
    above = "NO_OF_FRAMES\t400\nNO_OF_MARKERS\t1\nFREQUENCY\t250\n"
    name = table({"hip X": X, "hip Y": 2 * X, "hip Z": 3 * X}, above, "a.tsv", sep="\t")
    assert signals(name)["hip Y"].fs == 250
    assert Path(halve(name)).read_text().startswith("NO_OF_FRAMES\t200\nNO_OF_MARKERS\t1\nFREQUENCY\t125\n")


def test_open_signals_names_its_columns_in_json():
    above = (
        "# OpenSignals Text File Format\n"
        '# {"00:07": {"sampling rate": 1000, "column": ["nSeq", "DI", "CH1"]}}\n# EndOfHeader\n'
    )
    name = table({0: N, 1: (N % 40 == 7) * 1, 2: X}, above, "a.txt", sep="\t", header=False)
    assert {key: channel.fs for key, channel in signals(name).items()} == {"CH1": 1000}
    assert signals(halve(name))["CH1"].fs == 500


@pytest.mark.parametrize("channel", ["", "Z", "HZ"])
def test_miniseed_with_a_short_channel_code(channel):
    obspy.Trace(X, {"sampling_rate": 10, "station": "AB", "channel": channel}).write("a.mseed")
    (trace,) = obspy.read(halve("a.mseed"))
    assert (trace.id, trace.stats.sampling_rate, len(trace)) == (f".AB..{channel}", 5, 200)


def test_a_time_of_day_written_as_one_number():
    stamps = pd.date_range("2022-07-04 23:55:00", periods=400, freq="2s")
    name = table({"Time": stamps.strftime("%H%M%S"), "x": X})
    x = signals(name)["x"]
    assert x.fs == 0.5
    assert_array_equal(x.data, X)
    assert list(pd.read_csv(halve(name), dtype=str)["Time"]) == list(stamps[::2].strftime("%H%M%S"))


def test_hours_and_minutes_in_one_number_are_not_taken_for_seconds():
    name = table({"Time": N // 60 * 100 + N % 60, "x": X})
    with pytest.raises(FormatError, match=r"hours and minutes.*minutes and seconds"):
        hofz.read(name)
    assert signals(name, time_column="none", fs=1 / 60)["x"].fs == 1 / 60


def test_labview_resampled_to_two_rows():
    above = (
        "LabVIEW Measurement\t\nWriter_Version\t0.92\nReader_Version\t1\n***End_of_Header***\t\n\t\n"
        "Channels\t2\t\t\nSamples\t200\t200\t\nX0\t0.0\t0.0\t\nDelta_X\t0.01\t0.01\t\n***End_of_Header***\t\t\t\n"
        "X_Value\tF\tm\tComment\n"
    )
    name = table({0: "", 1: X, 2: 2 * X}, above, "a.lvm", sep="\t", header=False)
    assert main(["filter", name, "-o", "out.lvm", "--decimate", "200"]) == 0
    assert {key: (each.fs, len(each.data)) for key, each in signals("out.lvm").items()} == {
        "F": (0.5, 2),
        "m": (0.5, 2),
    }
    assert "Samples\t1\t1" in Path("out.lvm").read_text()


def test_a_note_below_the_table_in_a_later_column():
    path = Path(table({"time": N / 10, "x": X, "event": "ok"}))
    path.write_text(path.read_text() + ",,replace the battery\n")
    assert_array_equal(signals(path)["x"].data, X)
    assert Path(halve(path.name)).read_text().endswith(",,replace the battery\n")


def test_units_in_full_width_brackets():
    (x,) = signals(table({"Time\uff08ms\uff09": 4 * N, "X\uff08g\uff09": X})).values()
    assert (x.fs, x.unit) == (250, "g")
