"""The service on loopback, with default settings: embedded Valkey that syncs every write, and two workers."""

import json
import os
import statistics
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import cycle, islice
from pathlib import Path

import httpx
import numpy as np
import soundfile
from measuring import FS, SCIPY, STEPS, Row, in_turns, main, python, run, synced_copy_of_folder, write_wav
from stack import Stack, slow_job, until

import hofz

SMALL_JOB = {"input": {"samples": np.random.default_rng(0).standard_normal(1000).tolist(), "fs": FS}, "steps": STEPS}
LOOP = f"""{SCIPY}
import time
from scipy.io import wavfile
start = time.perf_counter()
for name in os.listdir(sys.argv[1]):
    fs, x = wavfile.read(f"{{sys.argv[1]}}/{{name}}")
    wavfile.write(target := f"{{sys.argv[2]}}/{{name}}", fs, (signal.sosfilt(sos, x) / 32768).astype("f4"))
    sync(target)
print(time.perf_counter() - start, file=open(f"{{sys.argv[2]}}/seconds", "w"))
"""


def timed(call: Callable[[], object]) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def small_job(http: httpx.Client, body: str = json.dumps(SMALL_JOB)) -> str:
    job = http.post("/v1/jobs?wait=60", content=body).raise_for_status().json()
    assert job["status"] == "succeeded"
    return str(job["id"])


def redis_cost(stack: Stack, jobs: int) -> str:
    """Since the server started."""
    facts = stack.redis.info()
    seconds = facts["used_cpu_sys"] + facts["used_cpu_user"]
    return f"{1e3 * seconds / jobs:.1f} ms of CPU and {facts['used_memory'] / jobs / 1e3:.1f} kB"


def latency(folder: Path, rounds: int) -> Iterator[Row]:
    with Stack(folder) as stack:
        times = 1e3 * np.array([timed(lambda: small_job(stack.http)) for _ in range(220)][20:])
        yield (
            "a 1,000-sample job with `?wait`",
            f"median {np.median(times):.1f} ms, 99% in {np.quantile(times, 0.99):.0f} ms",
        )
        clients, ids = [httpx.Client(base_url=stack.url, timeout=90) for _ in range(64)], set()
        with ThreadPoolExecutor(64) as pool:
            seconds = timed(lambda: ids.update(*pool.map(lambda http: [small_job(http) for _ in range(50)], clients)))
        endings = [each["id"] for each in stack.endings() if each["id"] in ids]
        assert len(ids) == len(endings) == 3200
        yield "64 clients, 50 such jobs each", f"no error, 3,200 endings, {3200 / seconds:.0f} jobs a second"
        yield "Redis, for each such job with its inline result", redis_cost(stack, 220 + 3200)


def transfer(folder: Path, rounds: int) -> Iterator[Row]:
    source = write_wav(folder / "in.wav", 2e9)
    with Stack(folder) as stack, hofz.Client(stack.url) as client:
        small_job(stack.http)
        status, uploads = Path(f"/proc/{stack.child('gateway')[0].pid}/status"), []

        def peak() -> float:
            return int(status.read_text().partition("VmHWM:")[2].split()[0]) / 1e3

        before, up = peak(), timed(lambda: uploads.append(client.upload(source)))
        job = client.wait(client.submit(input={"file": uploads[0]}, steps=STEPS))
        down = timed(lambda: client.download(job.id, source))
        memory = f"the gateway's peak memory goes from {before:.0f} to {peak():.0f} MB"
        yield "2 GB up, and 2 GB down", f"{up:.1f} s and {down:.1f} s; {memory}"


def small_files(folder: Path, rounds: int) -> Iterator[Row]:
    with Stack(folder) as stack, hofz.Client(stack.url) as client:
        (inputs := stack.root / "in").mkdir()
        for n in range(2000):
            write_wav(inputs / f"{n}.wav", 2 * FS, "PCM_16", 1)

        outputs_of: dict[str, Path] = {}

        def fresh(rival: str) -> Path:
            os.sync()
            outputs_of[rival] = Path(tempfile.mkdtemp(dir=stack.root))
            return outputs_of[rival]

        def batch(outputs: Path) -> None:
            assert client.batch(inputs, STEPS, outputs).counts["succeeded"] == 2000

        def loop() -> float:
            outputs = fresh("loop")
            run(python(LOOP, inputs, outputs))
            return float((outputs / "seconds").read_text())

        def ours() -> float:
            outputs = fresh("hofz")
            return timed(lambda: batch(outputs))

        def copy() -> float:
            return run(synced_copy_of_folder(outputs_of["loop"], fresh("copy")))[0]

        result = in_turns({"hofz": ours, "a SciPy loop that syncs each output": loop, "a synced copy": copy}, rounds)
        for n in range(0, 2000, 50):
            found, wanted = (soundfile.read(outputs_of[rival] / f"{n}.wav")[0] for rival in ("hofz", "loop"))
            np.testing.assert_allclose(found, wanted, atol=1e-6)
        yield "2,000 one-second WAVs", result
        yield "Redis, for each of those files", redis_cost(stack, 2000 * rounds)


def parts(folder: Path, rounds: int) -> Iterator[Row]:
    """A worker reads and writes on threads of their own, so even a lone one has some use of the second core."""
    for size, medians in ((2.5e8, 4), (1e8, 16)):
        yield _in_parts(Path(tempfile.mkdtemp(dir=folder)), size, medians, rounds)


def _in_parts(folder: Path, size: float, medians: int, rounds: int) -> Row:
    windows = islice(cycle((101, 301, 501, 1001)), medians)
    steps = [*({"op": "median", "window": window} for window in windows), STEPS[0] | {"phase": "zero"}]
    source = write_wav(folder / "in.wav", size)

    def filtered(workers: int) -> float:
        """On a service of its own, as even an idle one would take some of the other's two cores."""
        with Stack(Path(tempfile.mkdtemp(dir=folder)), workers=workers, threads=1) as stack:
            # Two at once, so that each worker has loaded the kernels.
            warm = {"input": {"uri": str(write_wav(stack.root / "warm.wav", size / 12))}, "steps": steps}
            for job in [stack.submit(warm), stack.submit(warm)]:
                assert stack.job(job, wait=80)["status"] == "succeeded"
            os.link(source, stack.root / "in.wav")
            output = {"uri": str(stack.root / "out.wav")}
            os.sync()
            start = time.perf_counter()
            job = stack.submit({"input": {"uri": str(stack.root / "in.wav")}, "steps": steps, "output": output}, 80)
            seconds = time.perf_counter() - start
            assert job["status"] == "succeeded", job
            (stack.root / "out.wav").replace(folder / f"{workers}.wav")
        return seconds

    result = in_turns({"two": partial(filtered, 2), "one such worker": partial(filtered, 1)}, rounds)
    outputs = (soundfile.blocks(folder / f"{workers}.wav", 1 << 20) for workers in (2, 1))
    for ours, theirs in zip(*outputs, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-6)
    return f"{size / 1e6:.0f} MB through {medians} medians and a low-pass, on two one-thread workers", result


def large_batch(folder: Path, rounds: int) -> Iterator[Row]:
    with Stack(folder) as stack, hofz.Client(stack.url) as client:
        for part in range(100):
            (stack.root / f"in/{part}").mkdir(parents=True)
            first = write_wav(stack.root / f"in/{part}/0.wav", 2000)
            for n in range(1, 1000):
                os.link(first, first.with_stem(str(n)))
        seconds = timed(lambda: client.batch(stack.root / "in", STEPS, stack.root / "out", wait=False))
        yield "submitting 100,000 files", f"{seconds:.2f} s"
        median = statistics.median(timed(lambda: small_job(stack.http)) for _ in range(50))
        yield "the small job while that batch runs", f"median {1e3 * median:.0f} ms"


def faults(folder: Path, rounds: int) -> Iterator[Row]:
    with Stack(folder, workers=1) as stack:
        write_wav(source := stack.root / "in.wav", 1e9)
        job = stack.running({"input": {"uri": str(source)}, "steps": [STEPS[0] | {"phase": "zero"}] * 8})
        time.sleep(1)
        seconds = timed(lambda: (stack.http.post(f"/v1/jobs/{job['id']}/cancel"), small_job(stack.http)))
        yield "from a cancel until its worker has done the next job", f"{seconds:.2f} s"
    with Stack(folder) as stack:
        job = stack.running(slow_job(600))
        (worker := stack.worker_of(job)).suspend()  # the slowest case: nothing tells of it but the lease
        seconds = timed(lambda: until(lambda: stack.job(job)["attempts"] == 2))
        stack.http.post(f"/v1/jobs/{job['id']}/cancel")
        worker.resume()
        yield "from a worker's going silent until its job runs again", f"{seconds:.0f} s"
        stack.process.suspend()  # or it would start Valkey again at once
        (server,) = stack.child("valkey")
        for name, fault in (("hangs", server.suspend), ("is dead", server.kill)):
            fault()
            answer = stack.http.post("/v1/jobs", json=SMALL_JOB)
            yield (
                f"a submission while Redis {name}",
                f"{answer.status_code} after {answer.elapsed.total_seconds():.2f} s",
            )
        stack.process.resume()


if __name__ == "__main__":
    main(latency, transfer, small_files, parts, large_batch, faults)
