"""Files of each convention, made and read back by its own library."""

import json
from datetime import UTC, datetime

import h5py
import mne
import netCDF4
import numpy as np
import pynwb
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pynwb.ecephys import ElectricalSeries

import hofz

N = 400
T = np.arange(N) / 100
X = np.random.default_rng(0).uniform(-1, 1, (N, 3))
HALVE = ("--steps", json.dumps([{"op": "fir", "taps": [0.5]}]))
MODELS = ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA", "NETCDF4_CLASSIC", "NETCDF4"]

pytestmark = pytest.mark.usefixtures("in_folder")


@pytest.fixture
def in_folder(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)


def decimated(x, factor=2):
    return hofz.filter(x, [{"op": "resample", "down": factor}], axis=0)


def signals(path, **options):
    return {each.name: each for each in hofz.read(path, **options).channels if each.signal}


def filled(variable):
    return np.ma.filled(variable[:].astype(float), np.nan)


def write_mooring(model, unlimited=True):
    with netCDF4.Dataset("a.nc", "w", format=model) as file:
        file.setncatts({"history": "made", "time_coverage_resolution": "PT0.01S", "fs": 100})
        for name, size in (("time", None if unlimited else N), ("beam", 3), ("edge", 2), ("letters", 3)):
            file.createDimension(name, size)
        time = file.createVariable("time", "f8", "time")
        time.setncatts({"units": "seconds since 2020-01-01 02:00 +02:00", "bounds": "cell"})
        time[:] = T
        file.createVariable("cell", "f8", ("time", "edge"))[:] = T[:, None] + [0, 0.01]
        depth = file.createVariable("depth", "i2", "time", fill_value=-32767)
        depth.setncatts({"scale_factor": 0.001, "add_offset": 27.0, "valid_min": np.int16(-990), "units": "m"})
        depth[:] = np.ma.array(27 + X[:, 0], mask=np.arange(N) == 50)
        axes = ("time", "beam") if unlimited else ("beam", "time")
        file.createVariable("velocity", "f4", axes)[:] = X if unlimited else X.T
        file.createVariable("unfinished", "f4", "time")[:300] = X[:300, 1]
        flag = file.createVariable("grade", "i1", "time")
        flag.flag_values, flag[:] = [0, 4], 4 * (np.arange(N) % 100 == 51)
        file.createVariable("note", "S1", ("time", "letters"))[:] = np.tile([b"a", b"b", b"c"], (N, 1))
        file.createVariable("latitude", "f4")[...] = -31.5
        if model == "NETCDF4":
            file.createVariable("beam", str, "beam")[:] = np.array(["east", "north", "üp"], object)
            file.createVariable("remark", str, "time")[:] = np.arange(N).astype(str).astype(object)


@pytest.mark.parametrize("unlimited", [True, False])
@pytest.mark.parametrize("model", MODELS)
def test_netcdf_is_read_as_its_library_does_and_stays_true(cli, model, unlimited):
    write_mooring(model, unlimited)
    found = signals("a.nc")
    assert set(found) == {"depth", "unfinished", "velocity/0", "velocity/1", "velocity/2"}
    assert (found["depth"].fs, found["depth"].unit, found["depth"].start) == (100, "m", np.datetime64("2020-01-01"))
    cli("filter", "a.nc", "-o", "b.nc", *HALVE)
    cli("filter", "a.nc", "-o", "c.nc", "--decimate", 2, "--channels", "depth")
    with netCDF4.Dataset("a.nc") as old, netCDF4.Dataset("b.nc") as new, netCDF4.Dataset("c.nc") as half:
        for name in ("depth", "unfinished"):
            assert np.isnan(found[name].data).any()
            assert_allclose(found[name].data, filled(old[name]))
            assert_allclose(filled(new[name]), filled(old[name]) / 2)
        assert (new.data_model, list(new.variables)) == (model, list(old.variables))
        assert new.history == "made\nfiltered (fir) with hofz"
        assert half.dimensions["time"].isunlimited() == unlimited
        assert (half.fs, half.time_coverage_resolution, half["latitude"][...]) == (50, "PT0.02S", -31.5)
        assert_allclose(half["cell"][:], half["time"][:][:, None] + [0, 0.02], atol=1e-12)
        assert_allclose(half["time"][:], T[::2])
        assert_allclose(filled(half["depth"]), decimated(filled(old["depth"])))
        assert_allclose(half["velocity"][:] if unlimited else half["velocity"][:].T, decimated(X), atol=1e-6)
        assert (half["grade"].dtype, (half["grade"][:] == 4).sum()) == ("i1", 4)
        assert half["note"][-1].tobytes() == b"abc"
        if model == "NETCDF4":
            assert (list(half["beam"][:]), half["remark"][3]) == (["east", "north", "üp"], "6")


@pytest.mark.parametrize("model", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_integer_output_keeps_the_packing_and_the_gaps(cli, model):
    write_mooring(model)
    cli("filter", "a.nc", "-o", "b.nc", *HALVE, "--dtype", "int16", "--channels", "depth")
    with netCDF4.Dataset("a.nc") as old, netCDF4.Dataset("b.nc") as new:
        assert new["depth"].dtype == "i2"
        assert_allclose(filled(new["depth"]), filled(old["depth"]) / 2, atol=6e-4)
        assert_array_equal(new["velocity"][:], old["velocity"][:])


@pytest.mark.parametrize(
    ("units", "calendar", "first", "start", "period"),
    [
        ("days since 1950-01-01 00:00:00 UTC", "gregorian", 25183.5, "2018-12-13T12", 86_400),
        ("hours since 1-1-1 00:00:0.0", "standard", 17_067_072, "1948-01-01", 3600),
        ("days since -4713-01-01 12:00", "julian", 2_451_545, "2000-01-01T12", 86_400),
        ("days since 2000-01-01", "noleap", 365 * 8 + 59, "2008-03-01", 86_400),
        ("days since 2000-01-01", "360_day", 390, "2001-02-01", 86_400),
        ("milliseconds since 1992-10-8 15:15:42.5 -6:00", "standard", 0, "1992-10-08T21:15:42.5", 1e-3),
    ],
)
def test_time_counts_from_any_epoch_in_any_calendar(units, calendar, first, start, period):
    with netCDF4.Dataset("a.nc", "w") as file:
        file.createDimension("obs", N)
        file.createVariable("when", "f8", "obs")[:] = first + np.arange(N)
        file["when"].setncatts({"units": units, "calendar": calendar})
        level = file.createVariable("level", "i1", "obs")
        level[:], level._Unsigned = X[:, 0] * 100, "true"
    with netCDF4.Dataset("a.nc") as file:
        (level,) = signals("a.nc").values()
        assert_array_equal(level.data, file["level"][:])
    assert (level.start, level.fs) == (np.datetime64(start), pytest.approx(1 / period))


def test_a_netcdf_3_file_that_was_cut_short_is_not_padded(tmp_path):
    write_mooring("NETCDF3_CLASSIC")
    (tmp_path / "a.nc").write_bytes((tmp_path / "a.nc").read_bytes()[:-10])
    with pytest.raises(hofz.FormatError, match="399 of 400 records"):
        hofz.read("a.nc")
    assert len(signals("a.nc", allow_truncated=True)["depth"].data) == 399


def test_stations_in_a_ragged_array_are_not_blended():
    write_mooring("NETCDF4")
    with netCDF4.Dataset("a.nc", "a") as file:
        file.createVariable("row_size", "i4", "edge").sample_dimension = "time"
    with pytest.raises(hofz.FormatError, match="ragged"):
        hofz.read("a.nc")


def test_any_input_becomes_netcdf_but_not_nwb(cli):
    np.save("a.npy", X)
    cli("filter", "a.npy", "--fs", 100, "-o", "b.nc", *HALVE)
    with netCDF4.Dataset("b.nc") as file:
        assert file["ch2"].dimensions == ("time",)
        assert_allclose([file["time"][:], file["ch2"][:]], [T, X[:, 2] / 2])
    assert "NWB input" in cli("filter", "a.npy", "-o", "b.nwb", *HALVE, fails=True).err


def test_nwb_is_scaled_and_its_tables_follow_the_rate(cli):
    session = pynwb.NWBFile("test", "id", datetime(2020, 1, 1, tzinfo=UTC))
    shank = session.create_electrode_group("shank", "-", "CA1", session.create_device("probe"))
    for _ in range(3):
        session.add_electrode(group=shank, location="CA1")
    counts, electrodes = (X * 1000).astype("i2"), session.create_electrode_table_region([0, 1, 2], "all")
    scale = {"conversion": 1e-6, "channel_conversion": [1.0, 2.0, 4.0], "offset": 0.5}
    lfp = ElectricalSeries(name="lfp", data=counts, electrodes=electrodes, rate=100.0, starting_time=3.0, **scale)
    speed = pynwb.TimeSeries(name="speed", data=X[:, 0], unit="m/s", timestamps=T * 2)
    for series in (lfp, speed, pynwb.TimeSeries(name="pupil", data=X[:, 1], unit="mm", timestamps=speed)):
        session.add_acquisition(series)
    session.add_epoch(4.0, 6.0, timeseries=[lfp])
    with pynwb.NWBHDF5IO("a.nwb", "w") as file:
        file.write(session)
    volts, found = counts * 1e-6 * [1, 2, 4] + 0.5, signals("a.nwb")
    assert_allclose(found["acquisition/lfp/data/2"].data, volts[:, 2], rtol=1e-12)
    assert found["acquisition/lfp/data/2"].start == np.datetime64("2020-01-01T00:00:03")
    assert found["acquisition/pupil/data"].fs == 50
    cli("filter", "a.nwb", "-o", "b.nwb", "--resample", 25)
    with pynwb.NWBHDF5IO("b.nwb") as file:
        after = file.read()
        lfp, pupil = after.acquisition["lfp"], after.acquisition["pupil"]
        assert_allclose(lfp.get_data_in_units(), decimated(volts, 4), atol=1e-9)
        assert (lfp.rate, len(lfp.electrodes.table)) == (25, 3) and "25 Hz" in lfp.filtering
        assert_allclose([pupil.timestamps[:], pupil.data[:]], [T[::2] * 2, decimated(X[:, 1])], atol=1e-9)
        (epoch,) = after.epochs["timeseries"][0]
        assert (epoch.idx_start, epoch.count, epoch.timeseries.name) == (25, 50, "lfp")
        assert not pynwb.validate(io=file)


@pytest.mark.parametrize("time", [T * 1000, [0.0, 10.0]])
def test_snirf_opens_in_mne(cli, time):
    tags = {"SubjectID": "x", "MeasurementDate": "2021-04-23", "MeasurementTime": "13:29:03Z", "TimeUnit": "ms"}
    with h5py.File("a.snirf", "w") as file:
        file["formatVersion"] = "1.0"
        file.update({f"nirs/metaDataTags/{name}": text for name, text in (tags | {"LengthUnit": "m"}).items()})
        file.update({"nirs/data1/dataTimeSeries": X[:, :2] + 2, "nirs/data1/time": time})
        file.update({"nirs/aux1/dataTimeSeries": X, "nirs/aux1/time": time, "nirs/aux1/name": "accel"})
        file["nirs/probe/wavelengths"] = [760.0, 850.0]
        file.update({"nirs/probe/sourcePos3D": [[0.0, 0, 0.1]], "nirs/probe/detectorPos3D": [[0.03, 0, 0.1]]})
        for number in (1, 2):
            fields = {"sourceIndex": 1, "detectorIndex": 1, "wavelengthIndex": number, "dataType": 1}
            file.update({f"nirs/data1/measurementList{number}/{name}": value for name, value in fields.items()})
    assert [each.fs for each in signals("a.snirf").values()] == [100, 100]
    cli("filter", "a.snirf", "-o", "b.snirf", "--decimate", 2)
    raw = mne.io.read_raw_snirf("b.snirf", verbose="error")
    assert raw.info["sfreq"] == pytest.approx(50)
    assert_allclose(raw.get_data().T, decimated(X[:, :2] + 2))


@pytest.mark.parametrize("unit", [{"xunit": "s"}, {}])
def test_gwpy_starts_in_utc(cli, unit):
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("H1:STRAIN", data=X[:, 0]).attrs.update(x0=1126259462.0, dx=0.01, **unit)
    assert signals("a.h5")["H1:STRAIN"].start == np.datetime64("2015-09-14T09:50:45")  # the second of GW150914
    cli("filter", "a.h5", "-o", "b.h5", "--decimate", 2)
    with h5py.File("b.h5") as file:
        assert file["H1:STRAIN"].attrs["dx"] == 0.02


WIDE = np.random.default_rng(1).normal(size=(40, 70))  # more channels than samples


def test_prodml_states_its_new_count_rate_and_end(cli):
    with h5py.File("a.h5", "w") as file:
        raw = file.create_group("Acquisition/Raw[0]")
        file["Acquisition"].attrs.update(PulseRate=4000.0, MaximumFrequency=50.0)
        raw.attrs["OutputDataRate"] = 100.0
        raw.update({"RawData": WIDE, "RawDataTime": 1_600_000_000 * 10**6 + 10_000 * np.arange(40)})
        raw["RawData"].attrs.update(Count=WIDE.size, PartEndTime=np.bytes_("2020-09-13T12:26:40.390000+00:00"))
    cli("filter", "a.h5", "-o", "b.h5", "--decimate", 2)
    with h5py.File("b.h5") as file:
        raw = file["Acquisition/Raw[0]"]
        assert_allclose(raw["RawData"], decimated(WIDE))
        assert dict(raw["RawData"].attrs) == {"Count": 1400, "PartEndTime": b"2020-09-13T12:26:40.380000+00:00"}
        assert dict(file["Acquisition"].attrs) == {"PulseRate": 4000, "MaximumFrequency": 25}
        assert (raw.attrs["OutputDataRate"], set(np.diff(raw["RawDataTime"]))) == (50, {20_000})


def test_optodas_is_scaled(cli):
    counts = (WIDE * 100).astype("i2")
    with h5py.File("a.h5", "w") as file:
        file.update({"data": counts, "fileVersion": 8, "acqSpec/rate": 1e8, "header/dt": 0.01})
        file.update({"header/dataScale": 0.25, "header/dimensionSizes": [40, 70]})
    cli("filter", "a.h5", "-o", "b.h5", "--decimate", 2)
    with h5py.File("b.h5") as file:
        assert_allclose(file["data"][:] * file["header/dataScale"][()], decimated(counts / 4))
        assert (file["header/dt"][()], list(file["header/dimensionSizes"])) == (0.02, [20, 70])
        assert file["acqSpec/rate"][()] == 1e8


def test_febus_blocks_are_joined_without_their_overlap(cli):
    padded = np.pad(X, ((50, 50), (0, 0)))
    with h5py.File("a.h5", "w") as file:
        zone = file.create_group("fa1/Source1/Zone1")
        zone["StrainRate"], zone.parent["time"] = [padded[100 * n : 100 * n + 200] for n in range(4)], 1.6e9 + T[::100]
        zone.attrs.update(Version="2", Spacing=[1, 10.0, 1], Origin=[0, -1000.0, 0], BlockRate=[1000])
    before = signals("a.h5")["fa1/Source1/Zone1/StrainRate/1"]
    assert_array_equal(before.data, X[:, 1])
    cli("filter", "a.h5", "-o", "b.h5", "--decimate", 2)
    after = signals("b.h5")[before.name]
    assert_allclose(after.data, decimated(X[:, 1]))
    assert (before.fs, after.fs, after.start) == (100, 50, before.start)


def test_terra15_rows_that_were_never_recorded_are_no_samples(cli):
    with h5py.File("a.h5", "w") as file:
        file.attrs.update(file_start_computer_time=1.6e9, dt_computer=0.01)
        file.update({"data_product/data": WIDE, "data_product/gps_time": (1.6e9 + T[:40]) * (np.arange(40) < 30)})
    assert "30 of its 40" in cli("info", "a.h5", fails=True).err
    cli("filter", "a.h5", "-o", "b.h5", *HALVE, "--allow-truncated")
    assert_allclose(signals("b.h5")["data_product/data/3"].data, WIDE[:30, 3] / 2)
