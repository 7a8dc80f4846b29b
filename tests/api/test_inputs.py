"""Arrays as people pass them: tables with time down the rows, masks, and pandas' missing values."""

import subprocess
import sys
from collections import deque

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import hofz

MEAN = [{"op": "moving_mean", "window": 2}]
CALLS = {
    "filter": lambda x, **axis: hofz.filter(x, MEAN, **axis),
    "stream": lambda x, **axis: hofz.Stream(MEAN, **axis).process(x),
    "convolve": lambda x, **axis: hofz.convolve(x, [1, 1], **axis),
    "dft": hofz.dft,
    "idft": hofz.idft,
    "czt": hofz.czt,
    "ztransform": lambda x, **axis: hofz.ztransform(x, [1.1, 1j], **axis),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", CALLS)
def test_time_down_the_rows_draws_a_warning_that_an_axis_silences(name, rng):
    table, call = rng.standard_normal((200, 3)), CALLS[name]
    for given in (table, table[:, :1], table.tolist(), pd.DataFrame(table[:3])):
        with pytest.warns(hofz.HofzWarning, match="give axis=0") as said:
            by_default = call(given)
        assert said[0].filename == __file__
        assert_array_equal(by_default, call(given, axis=-1))
    along_rows = call(table, axis=0)
    assert_allclose(along_rows if name == "ztransform" else along_rows.T, call(table.T))


@pytest.mark.filterwarnings("error")
def test_many_short_channels_are_not_taken_for_a_table():
    assert hofz.filter(np.ones((384, 256)), MEAN).shape == (384, 256)
    assert hofz.Stream(MEAN).process(np.ones((64, 8))).shape == (64, 8)
    with pytest.warns(hofz.HofzWarning, match="30,000 rows"):
        hofz.filter(np.ones((30_000, 64)), MEAN)


class Variable:
    """As netCDF4's variables are."""

    def __array__(self, dtype=None, copy=None):
        return np.ma.masked_equal(np.int16([5, 5, -999, 5]), -999)


MASKED = np.ma.masked_equal([5.0, 5, -999, 5], -999)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "x",
    [
        [MASKED, MASKED],
        ([MASKED, [5, 5, None, 5]],),
        deque([MASKED, MASKED]),
        list(MASKED),
        [list(MASKED)],
        MASKED.astype(object),
        Variable(),
        [Variable(), Variable()],
        [5, 5, pd.NA, 5],
        pd.Series([5, 5, None, 5], dtype="Int64"),
        pd.Series([5, 5, pd.NA, 5], dtype=object),
        pd.DataFrame({"a": [5, 5, None, 5], "b": [5.0, 5, None, 5]}).convert_dtypes().T,
        pa.array([5, 5, None, 5]),
        np.array([5 + 0j, 5, None, 5]),
    ],
)
def test_missing_values_are_gaps_however_they_are_wrapped(x):
    y = hofz.filter(x, MEAN, axis=-1)
    assert_array_equal(y, np.broadcast_to([2.5, 5, np.nan, 5], y.shape))
    with pytest.raises(hofz.SpecError, match="holds a gap"):
        hofz.dft(x, axis=-1)


def test_masked_coefficients_are_refused():
    with pytest.raises(hofz.SpecError, match="taps: must not hold NaN"):
        hofz.design([{"op": "fir", "taps": MASKED}])


@pytest.mark.parametrize("warm", [True, False])
def test_filtering_works_after_the_main_thread_has_ended(warm, monkeypatch):
    script = f"""
import atexit, threading
def run():
    import hofz, numpy
    steps = [{{"op": "lowpass", "cutoff_hz": 10, "method": "bessel"}}, {{"op": "fir", "taps": [1 / 99] * 99}}]
    print(round(hofz.filter(numpy.ones((4, 500_000)), steps, 100, backend="cpu")[3, -1], 9))
if {warm}:
    run()
atexit.register(run)
threading.Thread(target=lambda: (threading.main_thread().join(), run())).start()
"""
    monkeypatch.setenv("HOFZ_THREADS", "2")
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout.split() == ["1.0"] * (2 + warm), done.stderr
