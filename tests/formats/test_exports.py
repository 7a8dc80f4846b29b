"""The layouts in which particular instruments and toolboxes save their signals."""

from datetime import UTC, datetime

import h5py
import netCDF4
import numpy as np
import pynwb
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import io

import hofz

N = 400
T = np.arange(N) / 100
X = np.random.default_rng(0).uniform(-1, 1, (3, N))
PULSES = (np.arange(N) % 100 == 51).astype("i4")


@pytest.fixture(autouse=True)
def in_folder(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)


def halved(values):
    return hofz.filter(np.asarray(values, float), [{"op": "resample", "down": 2}])


def signals(path, **options):
    return {each.name: each for each in hofz.read(path, **options).channels if each.signal}


@pytest.mark.parametrize("as_counts", [False, True])
def test_labchart_channels_and_blocks_are_kept_apart(cli, as_counts):
    stored = np.rint(X * 1000).astype("i2") if as_counts else X
    scale = {"scaleunits": np.full((2, 2), 0.5), "scaleoffset": np.full((2, 2), 3.0)} if as_counts else {}
    values = (stored + 3.0) * 0.5 if as_counts else X
    layout = {"datastart": [[1, 801], [401, -1]], "dataend": [[400, 1200], [800, -1]]}
    labels = {"titles": ["ECG", "Flow"], "unittext": ["V", "L/s"], "unittextmap": [[1, 1], [2, -1]]}
    io.savemat("a.mat", {"data": stored.ravel(), "samplerate": [[100, 100], [40, 0]]} | layout | labels | scale)
    found = signals("a.mat")
    assert [(name, each.fs, each.unit) for name, each in found.items()] == [
        ("block1/ECG", 100, "V"),
        ("block1/Flow", 40, "L/s"),
        ("block2/ECG", 100, "V"),
    ]
    assert_allclose([each.data for each in found.values()], values)
    cli("filter", "a.mat", "-o", "b.mat", "--decimate", 2, "--channels", "ECG", "--dtype", "float64")
    got = io.loadmat("b.mat")
    assert_allclose(got["data"][0], np.r_[halved(values[0]), stored[1], halved(values[2])], atol=1e-9)
    assert got["datastart"].tolist() == [[1, 601], [201, -1]]
    assert got["dataend"].tolist() == [[200, 800], [600, -1]]
    assert got["samplerate"].tolist() == [[50, 50], [40, 0]]
    assert_allclose(signals("b.mat")["block1/Flow"].data, values[1])
    assert_allclose(signals("b.mat")["block2/ECG"].data, halved(values[2]), atol=1e-9)


def test_mcs_streams_are_scaled_and_timed_by_their_table(cli):
    counts = np.rint(X[:2] * 1000).astype("i4")
    fields = [(name, "i4") for name in ("RowIndex", "Tick", "ADZero", "ConversionFactor", "Exponent")]
    table = np.array([(1, 2000, 0, 5, -3, b"V"), (0, 2000, 7, 2, -3, b"V")], [*fields, ("Unit", "S4")])
    with h5py.File("a.h5", "w") as file:
        file.attrs["McsHdf5ProtocolType"] = "RawData"
        for name, data in (("Electrode", counts), ("Digital", np.array([PULSES, PULSES]))):
            stream = file.create_group(name)
            stream["ChannelData"], stream["InfoChannel"], stream["ChannelDataTimeStamps"] = data, table, [[0, 0, N - 1]]
            stream.attrs["DataSubType"] = name
    volts = [(counts[0] - 7) * 2e-3, counts[1] * 5e-3]
    assert_allclose([each.data for each in signals("a.h5").values()], volts, atol=1e-12)
    cli("filter", "a.h5", "-o", "b.h5", "--decimate", 2)
    with h5py.File("b.h5") as file:
        assert_allclose(file["Electrode/ChannelData"], halved(volts), atol=1e-6)
        assert file["Electrode/InfoChannel"][0].tolist() == (1, 4000, 0, 1, 0, b"V")
        assert file["Digital/ChannelDataTimeStamps"][:].tolist() == [[0, 0, 199]]
        assert (file["Digital/ChannelData"][0].sum(), file["Digital/InfoChannel"]["Tick"][0]) == (4, 4000)


def test_modelica_time_is_the_first_variable():
    header = ["Atrajectory", "1.1", "", "binTrans\0 "]
    io.savemat("a.mat", {"Aclass": header, "data_2": np.vstack([T, X])[:, :3]})
    assert {name: each.fs for name, each in signals("a.mat").items()} == {f"data_2/{row}": 100 for row in (1, 2, 3)}
    io.savemat("a.mat", {"Aclass": header, "data_2": np.vstack([np.r_[T[:200], T[199:-1]], X])})
    assert "irregular" in hofz.read("a.mat").warnings[0]


def test_eeglab_events_keep_their_moments(cli):
    events = np.array([(101.0, 20.0), (601.0, 0.0)], [("latency", object), ("duration", object)])
    eeg = {"data": np.stack([X, X], axis=2), "srate": 100.0, "pnts": N, "times": T * 1000, "xmin": 0.0, "xmax": T[-1]}
    io.savemat("a.mat", {"EEG": eeg | {"event": events}})
    assert "old rate" not in cli("filter", "a.mat", "-o", "b.mat", "--decimate", 2).err
    got = io.loadmat("b.mat", simplify_cells=True)["EEG"]
    assert got["event"] == [{"latency": 51, "duration": 10}, {"latency": 301, "duration": 0}]
    assert (got["pnts"], got["srate"], got["xmax"]) == (200, 50, pytest.approx(3.98))


def test_fieldtrip_trials_keep_their_places(cli):
    trials = np.empty(2, object)
    trials[:] = X, X
    io.savemat("a.mat", {"data": {"trial": trials, "fsample": 100.0, "sampleinfo": [[1.0, 400], [1001, 1400]]}})
    assert "old rate" not in cli("filter", "a.mat", "-o", "b.mat", "--decimate", 2).err
    assert io.loadmat("b.mat", simplify_cells=True)["data"]["sampleinfo"].tolist() == [[1, 200], [501, 700]]


@pytest.mark.parametrize(("kind", "step"), [("datetime64", 10**7), ("timedelta64[us]", 10**4)])
def test_a_pandas_index_is_time(cli, kind, step):
    index = (1_600_000_000 * 10**9 if kind == "datetime64" else 0) + np.arange(N) * step
    with h5py.File("a.h5", "w") as file:
        file["fixed/axis1"], file["fixed/block0_values"] = index, X[0]
        file["fixed/axis1"].attrs.update(kind=kind, freq="a pickle")
        file["log/table"] = np.rec.fromarrays([index, X[1]], names="index,values_block_0")
        file["log/table"].attrs["index_kind"] = kind
    assert [each.fs for each in signals("a.h5").values()] == [100, 100]
    cli("filter", "a.h5", "-o", "b.h5", "--decimate", 2)
    with h5py.File("b.h5") as file:
        assert_array_equal([file["fixed/axis1"], file["log/table"]["index"]], [index[::2]] * 2)
        assert "freq" not in file["fixed/axis1"].attrs


def test_a_pytables_search_index_is_no_signal_and_is_retired(cli):
    with h5py.File("a.h5", "w") as file:
        file["table"] = np.rec.fromarrays([T, X[0]], names="time,x")
        file["_i_table/x/sortedLR"] = np.r_[np.sort(X[0]), np.zeros(9000)]
        file["_i_table/x"].attrs["DIRTY"] = 0
    assert list(signals("a.h5")) == ["table/x"]
    cli("filter", "a.h5", "-o", "b.h5", "--moving-mean", 2)
    with h5py.File("b.h5") as file:
        assert file["_i_table/x"].attrs["DIRTY"] == 1


def test_each_kind_of_ping_has_its_own_time():
    with netCDF4.Dataset("a.nc", "w") as file:
        for name, time, values in (("vel", "time", X[0]), ("vel_b5", "time_b5", X[1])):
            file.createDimension(time, N)
            file.createVariable(time, "f8", [time])[:] = 1.6e9 + np.arange(N) / 4
            file.createVariable(name, "f8", [time])[:] = values
    assert {name: each.fs for name, each in signals("a.nc").items()} == {"vel": 4, "vel_b5": 4}


def test_numbers_of_profiles_and_elapsed_time_are_no_signals(cli):
    with netCDF4.Dataset("a.nc", "w", format="NETCDF3_CLASSIC") as file:
        file.createDimension("N_PROF", N)
        file.createDimension("DATE_TIME", 14)
        file.createDimension("N_HISTORY", None)
        file.createVariable("HISTORY_STEP", "S1", ["N_HISTORY", "N_PROF"])
        for name, values, attributes in [
            ("JULD", T, {"units": "days since 1950-01-01"}),
            ("TEMP", X[0], {}),
            ("travel_time", X[1], {"units": "s"}),
            ("forecast_time", T * 24, {"units": "hours"}),
            ("PROFILE_NUMBER", np.arange(N) // 50, {}),
            ("PHASE", np.arange(N) // 50 % 3, {"phase_vocabulary": "OG1"}),
        ]:
            file.createVariable(name, "f8", ["N_PROF"])[:] = values
            file[name].setncatts(attributes)
        file.createVariable("CALIB_DATE", "S1", ["N_PROF", "DATE_TIME"])[:] = np.full((N, 14), b"2")
    assert list(signals("a.nc")) == ["TEMP", "travel_time"]
    cli("filter", "a.nc", "-o", "b.nc", "--decimate", 2)
    with netCDF4.Dataset("b.nc") as file:
        assert_array_equal(file["PROFILE_NUMBER"][:], np.arange(0, N, 2) // 50)
        assert file["HISTORY_STEP"].shape == (0, 200)
        assert_allclose(file["forecast_time"][:], T[::2] * 24)
        assert_array_equal(file["CALIB_DATE"][:], np.full((200, 14), b"2"))


def test_an_nwb_series_of_stamps_is_no_signal():
    session = pynwb.NWBFile("a", "b", datetime(2020, 1, 1, tzinfo=UTC))
    session.add_acquisition(pynwb.TimeSeries(name="timestamps", data=T, unit="s", timestamps=T))
    session.add_acquisition(pynwb.TimeSeries(name="speed", data=X[0], unit="m/s", timestamps=T))
    with pynwb.NWBHDF5IO("a.nwb", "w") as file:
        file.write(session)
    assert list(signals("a.nwb")) == ["acquisition/speed/data"]
