"""A rerun does not trust outputs that were made before a wrong result was corrected."""

import json
import os

import numpy as np
import pytest


@pytest.mark.parametrize("spoiled", [True, False])
def test_an_output_of_an_earlier_revision_is_made_again_and_replaced_if_it_differs(cli, tmp_path, rng, spoiled):
    np.save(tmp_path / "in.npy", rng.standard_normal(100))
    output, record_path = tmp_path / "out.npy", tmp_path / "out.npy.hofz.json"
    command = "filter", tmp_path / "in.npy", "-o", output, "--moving-mean", 3, "--json"
    cli(*command)
    right, made = np.load(output), output.stat()
    if spoiled:
        np.save(output, right * 1e14)
        os.utime(output, ns=(made.st_atime_ns, made.st_mtime_ns))
    record = json.loads(record_path.read_text())
    del record["results_revision"]
    record_path.write_text(json.dumps(record))

    assert "1 to write" in cli(*command[:-1], "--dry-run").out
    assert json.loads(cli(*command).out)["skipped"] != spoiled
    assert np.array_equal(np.load(output), right)
    assert (output.stat().st_ino != made.st_ino) == spoiled
    assert "1 up to date" in cli(*command[:-1], "--dry-run").out
