"""File jobs say when starting from rest spoils their first outputs, and only then."""

import json

import numpy as np
import pytest

FS = 250


@pytest.fixture
def warnings_of(cli, tmp_path):
    def run(x, *flags):
        np.save(tmp_path / "in.npy", x)
        printed = cli("filter", tmp_path / "in.npy", "-o", tmp_path / "out.npy", "--fs", FS, "--json", *flags)
        return json.loads(printed.out)["warnings"]

    return run


@pytest.fixture
def eeg(rng):
    return 20 * rng.standard_normal((3, 60 * FS)) + [[0], [9000], [-4000]]


@pytest.mark.parametrize(
    "flags",
    [
        "--bandpass 1 40",
        "--highpass 0.001",  # it rings for longer than the record
        "--notch 50 --q 5",
        "--lowpass 40",
        "--highpass 1 --decimate 5",
        "--highpass 2 --method window --num-taps 501 --phase centered",
    ],
)
def test_an_offset_that_rings_is_pointed_out_and_settling_cures_it(warnings_of, eeg, flags):
    (note,) = warnings_of(eeg, *flags.split())
    assert 'edges: "settle"' in note and "'ch1' (and 1 more)" in note
    assert not warnings_of(eeg, *flags.split(), "--edges", "settle")


def test_the_size_that_it_states_is_the_real_one(warnings_of, eeg, tmp_path):
    (note,) = warnings_of(eeg, "--bandpass", 1, 40)
    from_rest = np.load(tmp_path / "out.npy")
    warnings_of(eeg, "--bandpass", 1, 40, "--edges", "settle")
    assert f"off by up to {abs(from_rest - np.load(tmp_path / 'out.npy')).max():.3g} " in note


def test_a_gap_during_the_transient_does_not_hide_it(warnings_of, eeg):
    eeg[:, 30] = np.nan
    assert warnings_of(eeg, "--highpass", 0.5)
    eeg[:, 0] = np.nan
    assert not warnings_of(eeg, "--highpass", 0.5)  # after a gap it starts in steady state
    assert warnings_of(eeg, "--highpass", 0.5, "--gaps", "interpolate")


def test_an_artefact_does_not_hide_it(warnings_of, eeg):
    eeg[:, 4000:4100] += 2500
    assert warnings_of(eeg, "--highpass", 1)


def test_ordinary_starts_pass_in_silence(warnings_of, eeg, rng):
    assert not warnings_of(eeg, "--bandpass", 1, 40, "--zero-phase")
    assert not warnings_of(eeg, "--bandpass", 1, 40, "--edges", "none")
    assert not warnings_of(eeg, "--savgol", 11, 2)
    assert not warnings_of(eeg[0], "--lowpass", 0.05)  # settling on a noisy first sample would be worse
    quiet_at_first = np.r_[np.full(5000, 0.01), rng.standard_normal(5000)]
    assert not warnings_of(quiet_at_first, "--highpass", 1)


def test_a_continuous_batch_warns_of_its_first_file_alone(cli, eeg, tmp_path):
    (tmp_path / "in").mkdir()
    for index, part in enumerate(np.split(eeg, 3, axis=1)):
        np.save(tmp_path / f"in/{index}.npy", part)
    printed = cli("filter", tmp_path / "in", "-o", tmp_path / "out", "--fs", FS, "--highpass", 1, "--continuous")
    assert printed.err.count("start-up transient") == 1 and "0.npy" in printed.err
