import io
import json
from concurrent.futures import ThreadPoolExecutor

import httpx
import numpy as np
import pytest
import soundfile
from numpy.testing import assert_allclose
from prometheus_client.parser import text_string_to_metric_families
from scipy import signal
from stack import LOWPASS, slow_job, until, write_wav

import hofz
from hofz.service.openapi import EXAMPLES

MEAN = [{"op": "moving_mean", "window": 2}]
INLINE = {"input": {"samples": [1, 2, None, 4], "fs": 100}, "steps": MEAN}
SOS = signal.butter(4, 1000, fs=8000, output="sos")


def array(response):
    return np.load(io.BytesIO(response.content))


def test_inline_samples(service):
    assert service.result(INLINE).json() == {"samples": [0.5, 1.5, None, 4], "fs": 100}
    both = {"input": {"samples": {"re": [[2, 2]], "im": [[0, 4]]}}, "steps": MEAN}
    assert service.result(both).json() == {"samples": {"re": [[1, 2]], "im": [[0, 2]]}, "fs": None}
    assert service.result({"input": {"samples": []}, "steps": MEAN}).json()["samples"] == []
    assert service.result({"input": {"samples": [2] * 100_000}, "steps": MEAN}).json()["samples"] == [1] + [2] * 99_999


def test_inline_samples_into_a_file_are_redone_only_if_they_differ(service, root):
    output = {"output": {"uri": f"{root}/a.npy"}, "steps": MEAN}
    jobs = [service.submit({"input": {"samples": x}} | output, wait=60) for x in ([2, 4], [2, 4], [2, 6])]
    assert [job["result"]["skipped"] for job in jobs] == [False, True, False]
    assert list(np.load(root / "a.npy")) == [1, 4]


def test_an_upload_comes_back_filtered_with_a_report(service, tmp_path):
    x = write_wav(tmp_path / 'ü "a".wav', channels=2)
    accepted = service.http.post(
        "/v1/jobs", json={"input": {"file": service.upload(tmp_path / 'ü "a".wav')}, "steps": LOWPASS}
    )
    assert accepted.status_code == 202
    job = service.get(accepted.headers["Location"], wait=60)
    assert (job["status"], job["backend"], job["progress"]) == ("succeeded", "cpu", 1)
    assert_allclose(job["filter"]["stages"][0]["sos"], SOS)
    assert job["filter"]["cutoffs"][0]["gain_db"] == pytest.approx(-3.0103)
    whole = service.http.get(job["result"]["url"])
    assert_allclose(soundfile.read(io.BytesIO(whole.content))[0], signal.sosfilt(SOS, x, axis=0), atol=1e-6)
    part = service.http.get(job["result"]["url"], headers={"Range": "bytes=10-19"})
    assert (part.status_code, part.content) == (206, whole.content[10:20])
    assert service.http.head(job["result"]["url"]).headers["Content-Length"] == str(job["result"]["bytes"])
    assert service.get(f"/v1/jobs/{job['id']}/provenance")["steps"] == LOWPASS
    again = array(service.result({"input": {"job": job["id"]}, "steps": LOWPASS, "output": {"format": "npy"}}))
    assert_allclose(again, signal.sosfilt(np.vstack([SOS, SOS]), x.T), atol=1e-6)

    assert service.http.delete(f"/v1/jobs/{job['id']}").status_code == 204
    assert service.http.get(f"/v1/jobs/{job['id']}").status_code == 404
    assert not (service.data / "results" / job["id"]).exists()


def test_the_other_kinds(service, root):
    x, h = write_wav(root / "x.wav", 5000), write_wav(root / "h.wav", 700, seed=1)
    given, npy = {"input": {"uri": str(root / "x.wav")}}, {"output": {"format": "npy"}}
    for mode in ("full", "same", "valid"):
        body = {"kind": "convolve", "impulse_response": {"file": service.upload(root / "h.wav")}, "mode": mode}
        assert_allclose(array(service.result(body | given | npy)), signal.convolve(x, h, mode), atol=2e-5)
    assert_allclose(array(service.result({"kind": "dft"} | given)), np.fft.fft(x), atol=1e-4)
    assert_allclose(array(service.result({"kind": "ztransform", "m": 9} | given)), signal.czt(x, 9), atol=1e-6)
    at_two = service.result({"kind": "ztransform", "input": {"samples": [1, 2, 3]}, "z": [2]}).json()
    assert at_two["samples"] == {"re": [2.75], "im": [0]}

    response = {"kind": "response", "fs": 8000, "n": 2_500_000}
    assert_allclose(
        array(service.result(response | {"steps": LOWPASS}))[::5000], signal.freqz_sos(SOS, 500)[1], atol=1e-12
    )
    bank = response | {"bank": [LOWPASS, MEAN], "n": 64, "quantity": "group_delay"}
    assert_allclose(array(service.result(bank)), [hofz.response(LOWPASS, 8000, 64).group_delay, [0.5] * 64])
    assert service.result(bank | {"output": {"format": "csv"}}).text.startswith("freq_hz,group_delay0,group_delay1\n0,")


def test_a_preview_hides_no_spike(service, root):
    x = np.sin(2 * np.pi * 50 * np.arange(3_000_000) / 1000).astype("f4")
    x[2_345_678] = 9
    np.save(root / "x.npy", x)
    (trace,) = service.result({"kind": "preview", "input": {"uri": str(root / "x.npy"), "fs": 1000}}).json()["traces"]
    assert len(trace["max"]) == 1200 and np.argmax(trace["max"]) == 2_345_678 // 2500 and max(trace["max"]) == 9
    assert trace["freqs_hz"][np.argmax(trace["density_db"])] == pytest.approx(50, abs=0.25)


def test_design_needs_no_job(service):
    found = service.http.post("/v1/design", json={"steps": LOWPASS, "fs": 8000, "n": 16}).json()
    assert_allclose(found["sos"], SOS)
    assert len(found["poles"]["re"]) == len(found["zeros"]["re"]) == 4 and found["stable"]
    assert_allclose(found["response"]["magnitude_db"], 20 * np.log10(abs(signal.freqz_sos(SOS, 16)[1])), atol=1e-9)
    assert_allclose(found["time"]["impulse"][:20], signal.sosfilt(SOS, signal.unit_impulse(20)))


def test_the_openapi_examples_run(service, tmp_path, root):
    write_wav(root / "in/a.wav")
    upload = service.upload(root / "in/a.wav")
    for path, examples in EXAMPLES.items():
        assert set(
            service.get("/openapi.json")["paths"][path]["post"]["requestBody"]["content"]["application/json"][
                "examples"
            ]
        ) == set(examples)
        for body in examples.values():
            text = (
                json.dumps(body)
                .replace("the-id-of-an-upload", upload)
                .replace("/archive", f"{root}/in")
                .replace("/clean", f"{root}/out")
            )
            answer = service.http.post(path, content=text, params={"wait": 60}).raise_for_status().json()
            assert answer.get("status", "succeeded") == "succeeded", answer


def steps(**step):
    return {"input": {"samples": [1, 2], "fs": 1000}, "steps": [step]}


@pytest.mark.parametrize(
    ("body", "status", "words"),
    [
        (
            steps(op="lowpass", cutoff_hz=600),
            422,
            "steps[0].cutoff_hz: 600 Hz is not below half the sample rate (500 Hz)",
        ),
        (steps(op="lowpass", cutoff=40), 422, "steps[0].cutoff: is not a known field"),
        (steps(op="lowpas"), 422, "steps[0].op: 'lowpas' is not one of fir"),
        (steps(op="tf", b=[1], a=[1, -1.5]), 422, "radius 1.5"),
        (steps(op="lowpass", cutoff_hz=4, order=10**6), 422, "steps[0].order: must be less than or equal to 64"),
        (steps(op="lowpass", cutoff_hz=4, method="remez", num_taps=99_999), 422, "limit of 4,097"),
        (steps(op="lowpass", cutoff_hz=4, method="window", transition_hz=1e-9), 422, "limit of 4,194,304"),
        (steps(op="moving_mean", window=10**12), 422, "16777216"),
        (steps(op="resample", to_hz=1e15), 422, "100,000"),
        (INLINE | {"steps": MEAN * 65}, 422, "64"),
        (INLINE | {"steps": [{"op": "resample", "up": 10**5}] * 2}, 422, "the limit is 100,000"),
        (INLINE | {"input": {"samples": [[1], [1, 2]]}}, 422, "equally long"),
        (INLINE | {"input": {"samples": ["1"]}}, 422, "not an array of numbers"),
        (INLINE | {"input": {"file": "nothing"}}, 404, "there is none"),
        (INLINE | {"output": {"format": "xls"}}, 422, "output.format"),
        ({"kind": "response", "steps": MEAN, "n": 10**12}, 422, "2000000000"),
        ({"kind": "nonsense"}, 422, "kind: 'nonsense' is not one of filter"),
        ('{"input": {"samples": [NaN]}}', 400, "null"),
        ("[" * 100_000, 422, "nested"),
        ("", 400, "not valid JSON"),
        ("7", 422, "must be an object"),
    ],
    ids=lambda value: str(value)[-30:],
)
def test_bad_requests_name_the_cause(service, body, status, words):
    response = service.http.post("/v1/jobs", content=body if isinstance(body, str) else json.dumps(body))
    assert (response.status_code, response.headers["Content-Type"]) == (status, "application/problem+json")
    assert words in response.json()["detail"]


def test_a_bad_file_fails_its_job_and_leaves_no_result(service, tmp_path):
    (tmp_path / "a.wav").write_bytes(b"RIFF is not enough")
    job = service.submit({"input": {"file": service.upload(tmp_path / "a.wav")}, "steps": LOWPASS}, wait=60)
    assert job["status"] == "failed" and "a.wav: it is no readable WAV file" in job["error"]["detail"]
    assert service.http.get(f"/v1/jobs/{job['id']}/result").status_code == 409
    assert not list((service.data / "results" / job["id"]).rglob("*"))


def test_a_failed_job_is_retried_as_a_new_one(service, root):
    (root / "a.wav").write_bytes(b"not yet")
    failed = service.submit({"input": {"uri": f"{root}/a.wav"}, "steps": LOWPASS}, wait=60)
    write_wav(root / "a.wav")
    with hofz.Client(service.url) as client:
        again = client.wait(client.retry(failed["id"]))
        assert (again.status, client.job(failed["id"]).status) == ("succeeded", "failed")
        with pytest.raises(hofz.ServiceError, match="only failed and canceled"):
            client.retry(again.id)


def test_an_idempotency_key_makes_one_job(service):
    def post(body=INLINE):
        return service.http.post("/v1/jobs", json=body, headers={"Idempotency-Key": "once"})

    with ThreadPoolExecutor(8) as pool:
        assert len({response.json()["id"] for response in pool.map(post, [INLINE] * 8)}) == 1
    assert post(INLINE | {"gaps": "error"}).status_code == 409
    blank = [service.http.post("/v1/jobs", json=INLINE, headers={"Idempotency-Key": ""}) for _ in range(2)]
    assert len({response.json()["id"] for response in blank}) == 2


def test_64_clients_lose_nothing(service):
    def run(n):
        # A client each: httpx's pool, shared by many threads, can close a connection that one has just taken.
        with httpx.Client(base_url=service.url, timeout=90, verify=False) as http:
            body = {"input": {"samples": [2 * n]}, "steps": MEAN}
            jobs = [http.post("/v1/jobs?wait=60", json=body).raise_for_status().json() for _ in range(4)]
            return [http.get(job["result"]["url"]).json()["samples"] for job in jobs]

    with ThreadPoolExecutor(64) as pool:
        assert list(pool.map(run, range(64))) == [[[n]] * 4 for n in range(64)]
    with hofz.Client(service.url) as client:
        listed = [job.id for job in client.jobs()]
    assert len(listed) == len(set(listed)) >= 256


def test_events_follow_a_job_and_cancel_frees_its_worker(service):
    job = service.running(slow_job(600))
    with service.http.stream("GET", f"/v1/jobs/{job['id']}/events") as stream:
        lines = stream.iter_lines()
        assert (
            next(lines) == "event: progress" and json.loads(next(lines).removeprefix("data: "))["status"] == "running"
        )
        until(lambda: any(worker["job"] == job["id"] for worker in service.get("/v1/workers")["items"]))
        assert service.http.post(f"/v1/jobs/{job['id']}/cancel").json()["status"] == "canceled"
        assert [line for line in lines if line.startswith("event")][-1] == "event: canceled"
    until(lambda: not any(worker["busy"] for worker in service.get("/v1/workers")["items"]), 20)
    assert not list((service.data / "results" / job["id"]).rglob("*"))
    assert service.http.get("/v1/jobs/nothing/events").status_code == 404


def test_a_job_for_cuda_says_what_it_waits_for(service):
    job = service.submit(INLINE | {"backend": "cuda"}, wait=0.5)
    assert job["status"] == "queued" and "GPU worker" in job["waiting_for"]
    assert service.http.delete(f"/v1/jobs/{job['id']}").status_code == 204


def test_health_and_metrics(service):
    service.result(INLINE)
    assert service.get("/health/ready") == {"status": "ready", "workers": 2}
    families = text_string_to_metric_families(service.http.get("/metrics").text)
    values = {(sample.name, *sample.labels.values()): sample.value for family in families for sample in family.samples}
    assert values["hofz_workers", "cpu"] == 2 and values["hofz_queue_depth", "jobs"] == 0
    assert values["hofz_samples_total",] >= 4 and values["hofz_job_seconds_total", "compute"] > 0
    logged = [json.loads(line) for line in service.log.read_text().splitlines() if line.startswith("{")]
    assert any(entry["event"] == "job.succeeded" and entry["job"] for entry in logged)


def test_inline_samples_may_have_time_down_their_rows(service, rng):
    x = rng.standard_normal((40, 3))
    means = (x + np.vstack([np.zeros(3), x[:-1]])) / 2
    down_rows = {"input": {"samples": x.tolist(), "time_axis": 0}, "steps": [{"op": "moving_mean", "window": 2}]}
    assert_allclose(service.result(down_rows).json()["samples"], means)
    assert_allclose(np.load(io.BytesIO(service.result(down_rows | {"output": {"format": "npy"}}).content)), means)
    spectrum = service.result({"kind": "dft", "input": down_rows["input"]}).json()["samples"]
    assert_allclose(spectrum["re"], np.fft.fft(x, axis=0).real)
    for given, warned in (({}, True), ({"time_axis": 1}, False), ({"time_axis": 0}, False)):
        job = service.submit(down_rows | {"input": {"samples": x.tolist(), **given}}, wait=60)
        assert any(note.startswith("time_axis: ") for note in job["warnings"]) == warned
