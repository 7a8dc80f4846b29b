"""Parts that write straight into the output: nothing is copied, and no stray attempt reaches a published file."""

import json
import os
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
import soundfile
from in_parts import both_ways, job_of, joined, planned, run_parts
from random_chains import FS

from hofz.engine.monitor import Monitor
from hofz.engine.parts import in_place
from hofz.engine.parts.plan import PartsLost
from hofz.engine.parts.segments import Segment
from hofz.engine.runner import Runner
from hofz.formats.helpers import uncached

STEPS = [{"op": "gain", "factor": 0.5}]
# Holds part 1 as an attempt does, and fills its range with rubbish when it is told to.
STALLED = """
import sys
from hofz.engine.parts.in_place import Layout, range_of_output
folder, size = sys.argv[1], int(sys.argv[2])
with range_of_output(folder, Layout(b"", size, b""), 1, size // 2) as file:
    print(file is not None, flush=True)
    input()
    file.write(b"rubbish" * 100)
"""


@pytest.fixture
def cut_job(rng):
    """Three parts. whole.wav is the right result."""
    soundfile.write("in.wav", rng.uniform(-1, 1, (9001, 1)), FS, "PCM_24")
    fields = {"fs": None, "output": {"dtype": "int24"}}  # an odd size, which WAV pads with a trailer
    Runner().run(job_of("in.wav", "whole.wav", STEPS, **fields))
    job = job_of("in.wav", "out.wav", STEPS, **fields)
    return job, planned(job, 3001)


def shared(cut):
    return Path(cut.folder, in_place.OUTPUT)


def names(receipts):
    return [json.loads(receipt)["name"] for receipt in receipts]


def is_right():
    return Path("out.wav").read_bytes() == Path("whole.wav").read_bytes()


def test_the_file_that_the_parts_wrote_is_the_one_published(cut_job):
    job, cut = cut_job
    receipts = run_parts(job, cut)
    written = shared(cut).stat()
    joined(job, cut, receipts)
    published = os.stat("out.wav")
    assert (published.st_ino, published.st_mtime_ns, published.st_nlink) == (written.st_ino, written.st_mtime_ns, 1)
    assert is_right() and Runner().run(job).skipped


@pytest.mark.parametrize(("ending", "dtype"), [(".wav", "int24"), (".wav", "int16"), (".f32", None), (".npy", None)])
def test_ranges_that_span_several_buffers_keep_their_neighbours_bytes(monkeypatch, rng, ending, dtype):
    monkeypatch.setattr(uncached, "BUFFER_BYTES", 4096)
    x = rng.uniform(-3, 3, (20_001, 3))
    x[[10, 15_000]] = np.nan
    soundfile.write("in.wav", x, FS, "DOUBLE")
    both_ways("in.wav", ending, STEPS, 13_000, fs=None, output={"dtype": dtype})
    assert Path(f"cut{ending}").read_bytes() == Path(f"whole{ending}").read_bytes()


def test_a_part_that_died_midway_is_written_in_place_again(cut_job, monkeypatch):
    job, cut = cut_job

    def die(self, blocks, file):
        file.write(b"rubbish" * 100)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Segment, "write", die)
        Runner().run_part(job, cut, 1, Monitor(), "dead")
    receipts = run_parts(job, cut)
    assert names(receipts) == [in_place.OUTPUT] * 3
    joined(job, cut, receipts)
    assert is_right()


def test_a_finished_range_is_never_written_again(cut_job):
    job, cut = cut_job
    receipts = run_parts(job, cut)
    os.utime(shared(cut), ns=(1, 1))
    receipts[1] = Runner().run_part(job, cut, 1, Monitor(), "late")
    assert names(receipts)[1] == "1-late" and shared(cut).stat().st_mtime_ns == 1
    joined(job, cut, receipts)
    assert is_right()


def test_a_stalled_attempt_cannot_write_into_the_published_file(cut_job):
    job, cut = cut_job
    command = [sys.executable, "-c", STALLED, cut.folder, str(shared(cut).stat().st_size)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as stalled:
        assert stalled.stdout.readline() == "True\n"
        receipts = run_parts(job, cut)
        assert names(receipts) == [in_place.OUTPUT, "1-t", in_place.OUTPUT]
        joined(job, cut, receipts)
        stalled.communicate("\n")
    assert stalled.returncode == 0 and is_right()


@pytest.mark.parametrize("loss", [Path.unlink, lambda path: os.truncate(path, 100), lambda path: os.link(path, "seen")])
def test_a_lost_output_does_not_come_back_with_zeros(cut_job, loss):
    job, cut = cut_job
    first = Runner().run_part(job, cut, 0, Monitor(), "t")
    loss(shared(cut))
    receipts = [first, *(Runner().run_part(job, cut, index, Monitor(), "t") for index in (1, 2))]
    with pytest.raises(PartsLost) as lost:
        joined(job, cut, receipts)
    assert 0 in lost.value.indices
    for index in lost.value.indices:
        receipts[index] = Runner().run_part(job, cut, index, Monitor(), "again")
    joined(job, cut, receipts)
    assert is_right()


@pytest.mark.parametrize("loss", [Path.unlink, lambda path: os.truncate(path, 100)])
@pytest.mark.parametrize("part", [1, 2])
def test_an_output_that_is_lost_while_a_part_is_written_is_noticed(monkeypatch, rng, loss, part):
    soundfile.write("in.wav", rng.uniform(-1, 1, 9000), FS, "FLOAT")
    Runner().run(job_of("in.wav", "whole.wav", STEPS, fs=None))
    job = job_of("in.wav", "out.wav", STEPS, fs=None)
    cut = planned(job, 3000)
    write = Segment.write

    def write_after_loss(self, blocks, file):
        if self.part == part:
            loss(shared(cut))
        write(self, blocks, file)

    with monkeypatch.context() as patch:
        patch.setattr(Segment, "write", write_after_loss)
        receipts = [Runner().run_part(job, cut, index, Monitor(), "t") for index in range(3)]
    with pytest.raises(PartsLost) as lost:
        joined(job, cut, receipts)
    assert lost.value.indices == list(range(part + 1))
    for index in lost.value.indices:
        receipts[index] = Runner().run_part(job, cut, index, Monitor(), "again")
    joined(job, cut, receipts)
    assert is_right()


def test_a_parts_own_file_that_is_cut_short_while_it_is_written_is_noticed(cut_job, monkeypatch):
    job, cut = cut_job
    shared(cut).unlink()

    def write(self, blocks, file):
        file.write(bytes(self.size - 10))
        file.flush()
        os.truncate(file.name, 100)
        file.write(bytes(10))

    monkeypatch.setattr(Segment, "write", write)
    with pytest.raises(PartsLost):
        joined(job, cut, run_parts(job, cut))


def test_a_join_that_died_before_publishing_loses_nothing(cut_job):
    job, cut = cut_job
    receipts = run_parts(job, cut)
    with ExitStack() as stack:
        Runner().join(job, cut, receipts, Monitor(), "dead", stack)
    joined(job, cut, receipts)
    assert is_right()


def test_the_frames_are_copied_if_the_header_is_not_the_writers(cut_job):
    job, cut = cut_job
    receipts = run_parts(job, cut)
    with shared(cut).open("r+b") as file:
        file.write(b"JUNK")
    joined(job, cut, receipts)
    assert is_right()


MOUNTS = r"""21 1 8:1 / / rw shared:1 - ext4 /dev/sda1 rw
22 21 0:40 / /mnt/lab\040data rw - nfs4 server:/lab rw
23 22 0:41 / /mnt/lab\040data/fast rw shared:2 master:3 - xfs /dev/sdb rw
24 21 0:42 / /srv/old rw - xfs /dev/sdc rw
25 21 0:43 / /srv rw - fuse.s3fs s3fs rw
26 21 0:44 / /twice rw - xfs /dev/sdd rw
27 26 0:45 / /twice rw - cifs //server/share rw
"""


@pytest.mark.parametrize(
    ("path", "kind"),
    [
        ("/home/a", "ext4"),
        ("/mnt/lab data/out", "nfs4"),
        ("/mnt/lab data2", "ext4"),
        ("/mnt/lab data/fast/out", "xfs"),
        ("/srv/old/out", None),
        ("/twice/out", "cifs"),
    ],
)
def test_the_file_system_of_a_path(path, kind):
    assert in_place.file_system_of(path, MOUNTS) == kind
