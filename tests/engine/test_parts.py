"""A job in parts gives what it gives whole."""

import fcntl
import json
import os
import shutil
from contextlib import ExitStack
from pathlib import Path

import h5py
import numpy as np
import pyarrow.parquet
import pytest
import soundfile
from in_parts import LOWPASS, both_ways, job_of, joined, planned, run_parts
from numpy.testing import assert_allclose, assert_array_equal
from random_chains import FS, random_record, random_steps
from scipy import signal
from several_files import write_brainvision

from hofz.engine.monitor import Monitor
from hofz.engine.parts import in_place, joining
from hofz.engine.parts.folders import parts_folder
from hofz.engine.parts.plan import Cut, InputChanged, PartSize, PartsLost, Plan, Whole
from hofz.engine.parts.segments import Segment
from hofz.engine.runner import Runner
from hofz.errors import FormatError, SpecError
from hofz.formats.model import ReadOptions
from hofz.formats.registry import open_recording

SEEDS = int(os.environ.get("HOFZ_TEST_SEEDS", 20))


@pytest.fixture
def own_files(monkeypatch):
    """As on a network file system, where no part is written in place."""
    monkeypatch.setattr(in_place, "is_local", lambda _: False)


def tracks_of(path, **options):
    with open_recording(Path(path), ReadOptions(**options)) as recording:
        return [track.whole() for track in recording.tracks]


@pytest.mark.parametrize("seed", range(SEEDS))
def test_random_chains_have_no_seams(seed, request):
    rng = np.random.default_rng(seed)
    if seed % 4 == 0:
        request.getfixturevalue("small_blocks")
    if seed % 3 == 0:
        request.getfixturevalue("own_files")
    parts = rng.integers(2, 6)
    x = random_record(rng, rng.integers(5000, 9000), parts)
    np.save("in.npy", x if seed % 2 else np.ascontiguousarray(x.T))
    steps, _ = random_steps(rng)
    both_ways("in.npy", ".npy", steps, -(-x.size // parts))
    want = np.load("whole.npy")
    assert_allclose(np.load("cut.npy"), want, rtol=0, atol=1e-11 * max(np.nanmax(abs(want)), 1), err_msg=str(steps))


def assert_same_tables(got, want):
    got, want = (pyarrow.parquet.read_table(name) for name in (got, want))
    assert got.schema.names == want.schema.names
    for name in want.schema.names:
        if want[name].type == "double":
            values = want[name].to_numpy()
            floor = 1e-11 * abs(np.nan_to_num(values)).max()
            assert_allclose(got[name].to_numpy(), values, rtol=1e-8, atol=floor, err_msg=name)
        else:
            assert got[name].equals(want[name])


@pytest.mark.parametrize("seed", range(SEEDS // 2))
def test_random_measures_have_no_seams(seed):
    rng = np.random.default_rng(seed)
    parts = rng.integers(2, 5)
    x = random_record(rng, rng.integers(15_000, 20_000), parts)
    np.save("in.npy", x)
    steps, fs = random_steps(rng) if rng.random() < 0.6 else ([], FS)
    measure = [
        {"op": "levels", "stats": ["rms", "mean", "min", "max", "std"]},
        {"op": "psd", "segment": int(rng.choice([16, 50])), "overlap": rng.choice([0, 0.5, 0.8])},
        {"op": "bands", "fraction": 1, "low_hz": fs / 30},
    ][seed % 3]
    if seed % 2:
        measure["window_s"] = rng.uniform(60, 200) / fs
    both_ways("in.npy", ".parquet", steps, -(-x.size // parts), kind="measure", measure=measure)
    assert_same_tables("cut.parquet", "whole.parquet")


@pytest.mark.parametrize("ending", [".wav", ".flac", ".bin", ".sigmf", ".edf", ".csv", ".h5", ".parquet"])
def test_formats_and_clipping(ending):
    soundfile.write("in.flac", np.random.default_rng(0).uniform(-1, 1, (9000, 2)), FS, "PCM_16")
    steps = [{"op": "fir", "taps": [1, 1, 1]}]
    dtype = "int16" if ending in (".wav", ".flac", ".sigmf") else None
    outcome = both_ways("in.flac", ending, steps, 5000, fs=None, output={"dtype": dtype})
    assert (outcome.clipped > 1000) == bool(dtype)
    options = {"raw_dtype": "float32", "raw_channels": 2} if ending == ".bin" else {}
    for got, want in zip(tracks_of(f"cut{ending}", **options), tracks_of(f"whole{ending}", **options), strict=True):
        assert_array_equal(got, want)


@pytest.mark.parametrize(("ending", "dtype", "size"), [(".wav", "int24", 3), (".wav", "int16", 2), (".f32", None, 4)])
@pytest.mark.parametrize("channels", [1, 3])
def test_parts_hold_the_final_bytes_of_plain_frames(ending, dtype, size, channels, own_files):
    x = np.random.default_rng(0).uniform(-1, 1, (9001, channels))
    x[[10, 5000]] = np.nan
    soundfile.write("in.wav", x, FS, "DOUBLE")
    fields = {"fs": None, "output": {"dtype": dtype}}
    steps = [{"op": "gain", "factor": 2}]
    job = job_of("in.wav", f"other/out{ending}", steps, **fields)
    cut = planned(job, 3000)
    run_parts(job, cut)
    assert sum(path.stat().st_size for path in Path(cut.folder).iterdir()) == x.size * size
    outcome = both_ways("in.wav", ending, steps, 3000, **fields)
    assert any(f"{2 * channels} missing samples" in note for note in outcome.warnings) == bool(dtype)
    assert Path(f"cut{ending}").read_bytes() == Path(f"whole{ending}").read_bytes()


@pytest.mark.parametrize("ending", [".edf", ".mseed", ".nc", ".tdms", ".mat", ".sigmf-data"])
def test_formats_as_inputs(ending):
    soundfile.write("first.wav", np.random.default_rng(0).uniform(-1, 1, (6000, 3)), FS, "DOUBLE")
    Runner().run(job_of("first.wav", f"in{ending}", LOWPASS, fs=None))
    both_ways(f"in{ending}", ending, [{"op": "resample", "up": 1, "down": 2}], 4000, fs=None)
    for got, want in zip(tracks_of(f"cut{ending}"), tracks_of(f"whole{ending}"), strict=True):
        assert_allclose(got, want, atol=1e-6)


@pytest.mark.parametrize("mixing", [[], [{"op": "reference"}]])
def test_several_tracks_with_a_left_out_signal_and_events(mixing):
    rng = np.random.default_rng(0)
    with h5py.File("in.h5", "w") as file:
        for name in ("a", "b", "c", "d"):
            file[name] = rng.normal(size=6000)
        file["trigger"] = (np.arange(6000) % 97 == 0).astype("i2")
    steps = [*mixing, {"op": "resample", "up": 1, "down": 3}]
    both_ways("in.h5", ".h5", steps, 2500, reading={"channels": ["a", "b", "d"]})
    with h5py.File("cut.h5") as got, h5py.File("whole.h5") as want:
        for name in want:
            assert got[name].shape == (2000,)
            assert_allclose(got[name], want[name], atol=1e-12)


def test_a_given_state_and_a_tiny_gain_are_forgotten_before_a_part_starts():
    np.save("in.npy", np.random.default_rng(0).normal(size=60_000))
    b, a = signal.butter(2, 0.002)
    both_ways("in.npy", ".npy", [{"op": "tf", "b": b.tolist(), "a": a.tolist(), "zi": [1e4, 0]}], 20_000)
    assert_allclose(np.load("cut.npy"), np.load("whole.npy"), atol=1e-10)
    both_ways("in.npy", ".npy", [{"op": "tf", "b": [1e-14], "a": [1, -0.99]}], 20_000)
    assert_allclose(np.load("cut.npy"), np.load("whole.npy"), atol=1e-24)


def test_the_start_up_is_warned_of_once():
    np.save("in.npy", np.random.default_rng(0).normal(size=20_000) + 1000)
    outcome = both_ways("in.npy", ".npy", [{"op": "highpass", "cutoff_hz": 10}], 5000)
    assert len(outcome.warnings) == 1 and "start-up transient" in outcome.warnings[0]


def test_a_refused_gap_is_named_by_its_place_in_the_record(own_files):
    np.save("in.npy", np.where(np.arange(9000) == 7777, np.nan, 1.0))
    job = job_of("in.npy", "out.npy", LOWPASS, gaps="error")
    cut = planned(job, 3000)
    with pytest.raises(SpecError, match="at sample 7777"):
        run_parts(job, cut)
    assert not os.listdir(cut.folder)


@pytest.mark.parametrize(
    ("source", "steps", "fields", "reason"),
    [
        ("in.npy", [{"op": "detrend"}], {}, "detrend depends on all"),
        ("in.npy", [{"op": "integrate"}], {}, "integrate depends on all"),
        ("in.npy", LOWPASS, {"gaps": "interpolate"}, "interpolated"),
        ("in.csv", LOWPASS, {}, "parsed whole"),
        ("in.wav", LOWPASS, {}, "decoded from the start"),
    ],
)
def test_what_cannot_be_cut_says_why(source, steps, fields, reason):
    x = np.random.default_rng(0).uniform(-1, 1, 4000)
    np.save("in.npy", x)
    np.savetxt("in.csv", x)
    soundfile.write("in.wav", x, FS, "IMA_ADPCM")
    assert reason in Runner().plan(job_of(source, "out.npy", steps, **fields), PartSize(samples=1000), "parts").reason
    assert not Path("parts").exists()


def test_the_estimate_decides_the_count(monkeypatch):
    np.save("in.npy", np.zeros(400_000))

    def plan(seconds, steps=LOWPASS, target="out.npy", **size):
        monkeypatch.setattr("hofz.engine.parts.cut_job.work_seconds", lambda *_: seconds)
        return Runner().plan(job_of("in.npy", target, steps), PartSize(**size), "parts")

    assert plan(9) == Whole()
    assert plan(36).parts == 7
    tapered = plan(36, workers=2)
    assert list(np.diff([tapered.share_before(part, 64) for part in range(tapered.parts + 1)])) == [
        *[8] * 6, 4, 4, 2, 2, 1, 1, 1, 1
    ]  # fmt: skip
    assert plan(36, [{"op": "highpass", "cutoff_hz": 1}], workers=2).parts == 8  # smaller ones would be mostly margin
    assert "repeat most of the work" in plan(36, [{"op": "highpass", "cutoff_hz": 0.05}]).reason
    monkeypatch.setattr("hofz.engine.parts.estimate._DISK_SECONDS", 1e-4)
    assert "storing its parts" in plan(36, target="out.flac").reason
    assert plan(36).parts == 7  # in place, there is nothing to store


@pytest.mark.parametrize("workers", [2, 3, 7])
@pytest.mark.parametrize("ending", [".h5", ".npy"])
def test_tapered_parts_have_no_seams(monkeypatch, rng, ending, workers):
    with h5py.File("in.h5", "w") as file:
        for name in "abc" if ending == ".h5" else "a":
            file[name] = rng.normal(size=300_001)
    steps = [{"op": "resample", "up": 2, "down": 3}]
    monkeypatch.setattr("hofz.engine.parts.cut_job.work_seconds", lambda *_: 25)
    job = job_of("in.h5", f"cut{ending}", steps)
    folder = parts_folder(job.target, "test")
    text = Runner().plan(job, PartSize(workers=workers), folder).encode()
    assert "identity" not in json.loads(text)  # so a release without tapers plans again
    cut = Cut(Plan.decode(text), folder)
    assert cut.plan.tapered_for == min(workers, 5)
    joined(job, cut, run_parts(job, cut))
    Runner().run(job_of("in.h5", f"whole{ending}", steps))
    for got, want in zip(tracks_of(f"cut{ending}", fs=FS), tracks_of(f"whole{ending}", fs=FS), strict=True):
        assert_allclose(got, want, atol=1e-12)


def test_what_the_writer_refuses_is_refused_before_any_part():
    np.save("in.npy", np.zeros((9, 4000)))
    job = job_of("in.npy", "out.flac", LOWPASS)
    assert Runner().plan(job, PartSize(samples=1000), "parts") == Whole()
    with pytest.raises(FormatError, match="9 channels"):
        Runner().run(job)


def test_lost_parts_a_changed_input_and_a_discarded_folder_are_noticed(own_files):
    np.save("in.npy", np.arange(9000.0) % 7)
    job = job_of("in.npy", "out.npy", LOWPASS)
    cut = planned(job, 3000)
    receipts = run_parts(job, cut)
    names = [Path(cut.folder, json.loads(receipt)["name"]) for receipt in receipts]
    names[0].unlink()
    os.truncate(names[2], 8)
    with pytest.raises(PartsLost) as lost:
        joined(job, cut, receipts)
    assert lost.value.indices == [0, 2]
    shutil.rmtree(cut.folder)
    with pytest.raises(OSError, match="No such file"):
        run_parts(job, cut)
    assert not Path(cut.folder).exists()
    cut = planned(job, 3000)
    receipts = run_parts(job, cut)
    np.save("in.npy", np.arange(9000.0) % 5)
    for attempt in (lambda: run_parts(job, cut), lambda: joined(job, cut, receipts)):
        with pytest.raises(InputChanged):
            attempt()
    assert not Path("out.npy").exists()


@pytest.fixture
def cut_off_join(monkeypatch, rng, own_files):
    """A job whose join has died after three of its five parts. Gives it with its cut and receipts."""
    soundfile.write("in.wav", rng.uniform(-0.5, 0.5, (10_000, 2)), FS, "PCM_24")
    job = job_of("in.wav", "out.wav", LOWPASS)
    cut = planned(job, 4000)
    receipts = run_parts(job, cut)
    with ExitStack() as stack:
        Runner().join(job, cut, receipts, Monitor(), "t", stack).publish()
    os.rename("out.wav", "whole.wav")
    real_read = Segment.read

    def read(self, *arguments):
        if self.part == 3:
            raise KeyboardInterrupt
        return real_read(self, *arguments)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(joining, "_CHECKPOINT_SECONDS", 0)
        patch.setattr(Segment, "read", read)
        joined(job, cut, receipts)
    return job, cut, receipts


def test_a_join_goes_on_from_where_a_dead_one_had_synced(cut_off_join):
    job, cut, receipts = cut_off_join
    (begun,) = Path(cut.folder).glob("joined-*")
    with begun.open("ab") as file:
        file.write(b"not synced" * 9000)
    for path in Path(cut.folder).glob("[012]-t"):  # which shows that they are not read again
        path.write_bytes(bytes(path.stat().st_size))
    joined(job, cut, receipts)
    assert Path("out.wav").read_bytes() == Path("whole.wav").read_bytes()
    assert Runner().run(job).skipped and os.stat("out.wav").st_nlink == 1


def test_a_stalled_join_cannot_write_into_the_output(cut_off_join):
    job, cut, receipts = cut_off_join
    (begun,) = Path(cut.folder).glob("joined-*")
    with begun.open("r+b") as stalled:
        fcntl.flock(stalled, fcntl.LOCK_EX)
        joined(job, cut, receipts)
        stalled.write(bytes(1000))
    assert Path("out.wav").read_bytes() == Path("whole.wav").read_bytes()


def test_several_files_are_cut_but_a_compressed_input_is_not():
    write_brainvision("a")
    steps = [{"op": "moving_mean", "window": 5}]
    for ending in (".vhdr", ".hea", ".npy.gz"):
        both_ways("a.vhdr", ending, steps, 2000)
        assert_allclose(tracks_of(f"cut{ending}")[0], tracks_of(f"whole{ending}")[0], rtol=1e-6, atol=1e-6)
    plan = Runner().plan(job_of("cut.npy.gz", "b.npy", steps), PartSize(samples=2000), "unused")
    assert "unpack again" in plan.reason
