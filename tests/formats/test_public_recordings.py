"""The instrument files in ../shared/recordings, where that folder is present."""

import json
import subprocess
import sys

import edfio
import h5py
import nptdms
import numpy as np
import pandas as pd
import pymseed
import pytest
import sigmf
import soundfile
from scipy import io

import hofz

USUAL_READERS = {
    "wav": soundfile.read,
    "flac": soundfile.read,
    "edf": lambda path: [
        each.data for each in (edfio.read_bdf if path.suffix == ".bdf" else edfio.read_edf)(path).signals
    ],
    "hdf5": lambda path: h5py.File(path).close(),
    "mat": io.loadmat,
    "mseed": lambda path: pymseed.MS3TraceList.from_file(str(path), unpack_data=True),
    "npy": np.load,
    "parquet": pd.read_parquet,
    "sigmf": lambda path: sigmf.fromfile(str(path)).read_samples(),
    "tdms": nptdms.TdmsFile.read,
}


@pytest.mark.parametrize("folder", ["answers", "recordings"])
def test_the_shared_checks_pass(shared, folder):
    result = subprocess.run([sys.executable, shared / folder / "check.py"], capture_output=True, text=True)
    assert result.returncode == 0, result.stdout


@pytest.mark.parametrize("kind", [*USUAL_READERS, "text"])
def test_each_survives_a_filter(shared, cli, tmp_path, kind):
    entries = [
        each for each in json.loads((shared / "recordings/manifest.json").read_text()) if each["path"].startswith(kind)
    ]
    assert entries
    steps = [{"op": "tf", "b": [0.5], "a": [1, -0.5], "phase": "zero"}]
    for entry in entries:
        source = shared / "recordings" / entry["path"]
        arguments = "filter", source, "-o", (target := tmp_path / source.name), "--steps", json.dumps(steps)
        if "irregular" in entry["note"]:
            assert "--fs" in cli(*arguments, fails=True).err
            arguments += ("--fs", 1)
        cli(*arguments)
        if kind == "text":
            assert len(target.read_bytes().splitlines()) == len(source.read_bytes().splitlines())
        else:
            USUAL_READERS[kind](target)
        for old, new in zip(hofz.read(source).channels, hofz.read(target).channels, strict=True):
            assert (new.name, new.unit, new.start) == (old.name, old.unit, old.start)
            assert new.fs == (old.fs and pytest.approx(old.fs))
            want = hofz.filter(old.data, steps) if old.signal else old.data
            peak = np.nan_to_num(abs(want)).max()
            np.testing.assert_allclose(new.data, want, atol=peak * {"edf": 1e-4, "flac": 1e-4}.get(kind, 2e-6), rtol=0)
