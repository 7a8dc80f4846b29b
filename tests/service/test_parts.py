"""Large jobs as parts, on real workers that stall and die at chosen moments."""

import io
import json
import os
import shutil
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest
import soundfile
from celery import Celery
from numpy.testing import assert_allclose
from scipy import signal
from stack import INLINE, LOWPASS, QUICK_START, Process, Stack, alive, hofz_command, mounting, until, write_wav

PART_SAMPLES = 20_000
SAMPLES = 8 * PART_SAMPLES
SOS = signal.butter(4, 1000, fs=8000, output="sos")
ZERO_PHASE = [LOWPASS[0] | {"phase": "zero"}]
# A worker stops itself as it opens a file for part N, if it can take the file `write-N` or `read-N` of the traps.
TRAPS = """
import os, re, signal, sys

locked = None  # the part whose range of the output was last asked for

def stop_at_trap(event, arguments):
    global locked
    if event == "fcntl.lockf":
        locked = arguments[3]
    if event != "open" or not arguments[1] or "HOFZ_WORKER_NAME" not in os.environ:
        return
    writes = arguments[2] & os.O_ACCMODE
    own = re.search(r"/(\\d+)-[0-9a-f]{24}[^/]*$", str(arguments[0]))
    if own or (arguments[1] == "r+" and str(arguments[0]).endswith("/output")):
        trap = f"{os.path.dirname(__file__)}/{'write' if writes else 'read'}-{own[1] if own else locked}"
        try:
            os.rename(trap, f"{trap}.{os.getpid()}")
        except FileNotFoundError:
            return
        os.kill(os.getpid(), signal.SIGSTOP)

sys.addaudithook(stop_at_trap)
"""


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    traps = tmp_path_factory.mktemp("traps")
    (traps / "sitecustomize.py").write_text(TRAPS)
    settings = {"lease_seconds": 2, "part_samples": PART_SAMPLES, "PYTHONPATH": traps}
    with Stack(tmp_path_factory.mktemp("parts"), **settings, **QUICK_START) as running:
        running.traps = traps
        yield running


@pytest.fixture
def folder(stack):
    return Path(tempfile.mkdtemp(dir=stack.root))


def file_job(folder, name="a.wav", **fields):
    x = write_wav(folder / "in.wav", SAMPLES)
    body = {"input": {"uri": f"{folder}/in.wav"}, "steps": ZERO_PHASE, "output": {"uri": f"{folder}/out/{name}"}}
    return x, body | fields


def trapped(stack, trap, body, route="jobs"):
    """The job, and the worker that has stopped at the trap."""
    (stack.traps / trap).touch()
    job = stack.submit(body, route=route)
    (sprung,) = until(lambda: list(stack.traps.glob(f"{trap}.*")))
    sprung.unlink()
    worker = psutil.Process(int(sprung.suffix[1:]))
    until(lambda: worker.status() == psutil.STATUS_STOPPED)
    return job, worker


def ended(stack, job):
    return until(lambda: (now := stack.job(job, wait=5))["ended_at"] and now)


def check_output(stack, job, folder, x, name="a.wav"):
    job = ended(stack, job)
    assert job["status"] == "succeeded", job["error"]
    assert job["parts"]["finished"] == job["parts"]["total"] > 4
    assert_allclose(soundfile.read(folder / "out" / name)[0], signal.sosfiltfilt(SOS, x), atol=1e-6)
    until(lambda: sorted(os.listdir(folder / "out")) == [name, f"{name}.hofz.json"], 10)
    assert [each["type"] for each in stack.endings() if each["id"].startswith(job["id"])] == ["job.succeeded"]
    return job


def receipts(stack, job):
    return stack.redis.hgetall(f"hofz:job:{job['id']}:receipts")


def test_a_large_file_is_cut_and_published_once(stack, folder):
    x, body = file_job(folder)
    job = check_output(stack, stack.submit(body), folder, x)
    assert (job["attempts"], job["progress"], job["whole_reason"]) == (1, 1, None) and job["seconds"]["compute"] > 0
    assert [each["id"] for each in stack.get("/v1/jobs")["items"] if each["id"].startswith(job["id"])] == [job["id"]]
    again = stack.submit(body, wait=30)
    assert again["result"]["skipped"] and again["parts"] is None


def test_an_upload_is_cut_and_only_its_result_is_kept(stack, folder):
    x, body = file_job(folder, output={})
    job = stack.submit(body | {"input": {"file": stack.upload(folder / "in.wav")}}, wait=30)
    y, _ = soundfile.read(io.BytesIO(stack.http.get(job["result"]["url"]).content))
    assert job["parts"]["total"] > 4
    assert_allclose(y, signal.sosfiltfilt(SOS, x), atol=1e-6)
    until(lambda: len(os.listdir(stack.data / "results" / job["id"])) == 1, 10)


def test_a_celery_task_is_cut(stack, folder):
    x, body = file_job(folder)
    Celery(broker=stack.redis_url, set_as_current=False).send_task("hofz.filter", [body], queue="hofz", task_id="cut")
    answer = json.loads(until(lambda: stack.redis.get("celery-task-meta-cut")))
    check_output(stack, answer["result"], folder, x)


def test_a_measure_is_cut(stack, folder):
    fields = {"kind": "measure", "measure": {"op": "levels", "window_s": 3}, "output": {"uri": f"{folder}/a.parquet"}}
    x, body = file_job(folder, **fields)
    job = stack.submit(body, wait=60)
    assert job["status"] == "succeeded" and job["parts"]["total"] > 1
    windows = np.split(signal.sosfiltfilt(SOS, x), range(24_000, SAMPLES, 24_000))
    assert_allclose(pd.read_parquet(folder / "a.parquet")["rms"], [np.sqrt(np.mean(y**2)) for y in windows], rtol=1e-5)


def test_a_job_that_cannot_be_cut_says_why(stack, folder):
    _, body = file_job(folder, steps=[{"op": "integrate"}])
    job = stack.submit(body, wait=60)
    assert job["status"] == "succeeded" and job["parts"] is None and "integrate" in job["whole_reason"]


@pytest.mark.parametrize("continuous", [False, True])
def test_the_large_files_of_a_batch(stack, folder, continuous):
    lengths = (1000, SAMPLES, 1000, SAMPLES, 1000)
    signals = [write_wav(folder / f"in/{n}.wav", samples, seed=n) for n, samples in enumerate(lengths)]
    body = {"input": {"glob": f"{folder}/in"}, "steps": ZERO_PHASE, "output": {"dir": f"{folder}/out"}}
    batch = stack.submit(body | {"continuous": continuous}, 60, "batches")
    assert (batch["total"], batch["counts"]["succeeded"], len(os.listdir(folder / "out"))) == (5, 5, 10)
    expected = [signal.sosfiltfilt(SOS, x) for x in ([np.concatenate(signals)] if continuous else signals)]
    outputs = [soundfile.read(folder / f"out/{n}.wav")[0] for n in range(5)]
    assert_allclose(np.concatenate(outputs), np.concatenate(expected), atol=1e-6)
    jobs = stack.get(f"/v1/batches/{batch['id']}/jobs")["items"]
    assert continuous or [bool(job["parts"]) for job in jobs] == [False, True, False, True, False]


def test_a_stalled_part_is_done_by_another_worker_and_harms_nothing_when_it_wakes(stack, folder):
    x, body = file_job(folder)
    job, worker = trapped(stack, "write-2", body)
    try:
        assert stack.submit(INLINE, wait=30)["status"] == "succeeded"
        assert check_output(stack, job, folder, x)["attempts"] == 2
    finally:
        worker.resume()
    stack.printed(f"job.abandoned.*{job['id']}")
    check_output(stack, job, folder, x)


def test_a_cancel_clears_the_parts_away_and_a_retry_starts_afresh(stack, folder):
    x, body = file_job(folder)
    job, worker = trapped(stack, "write-3", body)
    try:
        until(lambda: 0 < stack.job(job)["progress"] < 1)
        assert stack.http.post(f"/v1/jobs/{job['id']}/cancel").json()["status"] == "canceled"
        until(lambda: not os.listdir(folder / "out"), 10)
    finally:
        worker.resume()
    check_output(stack, stack.http.post(f"/v1/jobs/{job['id']}/retry").json(), folder, x)


def test_an_input_that_changes_midway_is_filtered_as_it_is_then(stack, folder):
    _, body = file_job(folder)
    job, worker = trapped(stack, "write-3", body)
    try:
        x = write_wav(folder / "new.wav", SAMPLES, seed=1)
        (folder / "new.wav").replace(folder / "in.wav")
    finally:
        worker.resume()
    check_output(stack, job, folder, x)


def test_a_job_whose_parts_are_removed_midway_starts_again(stack, folder):
    x, body = file_job(folder)
    job, worker = trapped(stack, "write-0", body)
    try:
        until(lambda: (parts := stack.job(job)["parts"])["finished"] == parts["total"] - 1)
        shutil.rmtree(folder / "out")
    finally:
        worker.resume()
    check_output(stack, job, folder, x)


def test_a_death_while_joining_loses_only_the_parts_whose_files_are_gone(stack, folder):
    x, body = file_job(folder, "a.flac")
    job, worker = trapped(stack, "read-1", body)
    parts = stack.job(job)["parts"]
    assert parts["finished"] == parts["total"]
    for path in (folder / "out").glob(".*/3-*"):
        path.unlink()
    worker.kill()
    assert check_output(stack, job, folder, x, "a.flac")["attempts"] == 3


def test_a_part_whose_worker_dies_is_still_written_in_place(stack, folder):
    x, body = file_job(folder)
    until(lambda: len(stack.get("/v1/workers")["items"]) == 2)
    job, worker = trapped(stack, "write-1", body)
    (shared,) = (folder / "out").glob(".*/output")
    inode = shared.stat().st_ino
    worker.kill()
    assert check_output(stack, job, folder, x)["attempts"] == 2
    assert (folder / "out/a.wav").stat().st_ino == inode


def test_finished_parts_outlast_the_death_of_the_whole_service(stack, folder):
    x, body = file_job(folder)
    until(lambda: len(stack.get("/v1/workers")["items"]) == 2)
    job, _ = trapped(stack, "write-4", body)
    until(lambda: len(receipts(stack, job)) >= 3)
    finished = receipts(stack, job)
    # The parts of an upload lie in the data folder, where some are now written in place.
    _, upload_body = file_job(Path(tempfile.mkdtemp(dir=stack.root)), output={})
    upload, _ = trapped(stack, "write-2", upload_body | {"input": {"file": stack.upload(folder / "in.wav")}})
    for each in [stack.process, *stack.descendants()]:
        if alive(each):
            each.kill()
    stack.process.wait()
    stack.command[-1] = "0"
    stack.start()
    assert finished.items() <= receipts(stack, job).items() and stack.job(job)["parts"]["finished"] >= 3
    # The one worker that is left does not see the data folder.
    command = [*mounting(stack.data / "results"), *hofz_command("worker", "--workers", 1)]
    shutil.move(stack.data / "store-id", stack.data / "results/store-id")
    (stack.data / "store-id").symlink_to("results/store-id")
    with Process(
        command, folder / "worker", {"HOFZ_REDIS_URL": stack.redis_url, "HOFZ_LOG_LEVEL": "DEBUG"} | QUICK_START
    ) as worker:
        check_output(stack, job, folder, x)
        log = [json.loads(line) for line in worker.log.read_text().splitlines() if "job.part_finished" in line]
        redone = {str(each["part"]) for each in log if each["job"] == job["id"]}
        assert redone and not redone & set(finished)
        y, _ = soundfile.read(io.BytesIO(stack.http.get(ended(stack, upload)["result"]["url"]).content))
        assert_allclose(y, signal.sosfiltfilt(SOS, x), atol=1e-6)
        test_an_upload_is_cut_and_only_its_result_is_kept(stack, folder)
