import json
import subprocess
import sys
from pathlib import Path

import httpx
import pytest
from stack import LOWPASS, Process, Stack, hofz_command, redis_server, slow_job, write_wav

INLINE = {"input": {"samples": [1]}, "steps": [{"op": "fir", "taps": [2]}]}


@pytest.mark.parametrize(
    "headers",
    [
        {"Origin": "http://other.example"},
        {"Origin": "null"},
        {"Origin": "http://127.0.0.1:1"},
        {"Host": "rebound.example"},
        {"Sec-Fetch-Site": "cross-site"},
    ],
)
def test_another_origin_or_host_name_cannot_drive_it(service, headers):
    assert service.http.post("/v1/jobs", json=INLINE, headers=headers).status_code == 403
    assert service.http.post("/v1/jobs", json=INLINE, headers={"Origin": service.url}).status_code == 202


def test_any_other_address_needs_keys(tmp_path):
    with Process(hofz_command("serve", "--host", "0.0.0.0", "--port", 0), tmp_path) as refused:
        assert refused.process.wait(60) == 2 and "HOFZ_API_KEYS" in refused.log.read_text()


def test_paths_stay_inside_the_roots(service, root, tmp_path):
    write_wav(tmp_path / "secret.wav")
    write_wav(root / "a.wav")
    (root / "link.wav").symlink_to(tmp_path / "secret.wav")
    (root / "folder").symlink_to(tmp_path)
    sibling = Path(f"{service.root}-2/a.wav")
    write_wav(sibling)
    outside = [
        tmp_path / "secret.wav",
        root / "link.wav",
        root / "folder/secret.wav",
        f"{root}/../../log.txt",
        sibling,
        "a.wav",
        f"file://{sibling}",
        "ftp://127.0.0.1/a",
    ]
    for uri in map(str, outside):
        for route, body in (
            ("jobs", {"input": {"uri": uri}}),
            ("jobs", {"input": {"uri": f"{root}/a.wav"}, "output": {"uri": uri, "overwrite": True}}),
            ("batches", {"input": {"glob": uri}, "output": {"dir": f"{root}/out"}}),
            ("batches", {"input": {"glob": f"{root}/a*"}, "output": {"dir": uri}}),
        ):
            assert service.http.post(f"/v1/{route}", json=body | {"steps": LOWPASS}).status_code == 403, body
    batch = service.submit(
        {"input": {"glob": f"{root}/**/*.wav"}, "steps": LOWPASS, "output": {"dir": f"{root}/out"}}, 60, "batches"
    )
    assert (batch["counts"]["succeeded"], batch["counts"]["failed"]) == (1, 0)  # the link is passed over
    assert [path.name for path in (root / "out").rglob("*.wav")] == ["a.wav"]


def test_a_link_made_after_submitting_is_caught_on_opening(service, root, tmp_path):
    write_wav(tmp_path / "secret.wav")
    write_wav(root / "a.wav")
    blockers = [service.running(slow_job(600)) for _ in range(2)]
    job = service.submit({"input": {"uri": f"{root}/a.wav"}, "steps": LOWPASS})
    (root / "a.wav").unlink()
    (root / "a.wav").symlink_to(tmp_path / "secret.wav")
    for each in blockers:
        service.http.delete(f"/v1/jobs/{each['id']}")
    assert service.job(job, 60)["error"]["type"] == "AccessError"


def test_an_uploads_name_is_only_a_name(service):
    answer = service.http.post("/v1/files", params={"name": "../../x\r\nSet-Cookie: a.csv"}, content=b"1\n2\n").json()
    assert [path.name for path in (service.data / "files" / answer["id"]).iterdir()] == ["x__Set-Cookie: a.csv"]


def test_keys_limits_secrets_and_a_worker_on_another_disk(tmp_path):
    """The worker is told only the Redis URL, and cannot find the gateway's store where that says it is."""
    write_wav(tmp_path / "a.wav")
    secrets = "first-key-123", "second-key-456", "redis-password-789"
    with redis_server(tmp_path / "redis", "--requirepass", secrets[2]) as port:
        url = f"redis://:{secrets[2]}@127.0.0.1:{port}/0"
        settings = {
            "redis_url": url,
            "api_keys": ",".join(secrets[:2]),
            "max_body_bytes": 2000,
            "max_upload_bytes": 20_000,
            "log_level": "DEBUG",
        }
        with (
            Stack(tmp_path / "gateway", workers=0, key=secrets[0], **settings) as stack,
            Process(
                hofz_command("worker", "--workers", 1),
                tmp_path / "worker",
                {"HOFZ_REDIS_URL": url, "HOFZ_LOG_LEVEL": "DEBUG"},
            ) as worker,
        ):
            upload = stack.upload(tmp_path / "a.wav")
            (stack.data / "store-id").write_text("as if on another machine")
            worker.printed("Back end: cpu")
            job = stack.submit({"input": {"file": upload}, "steps": LOWPASS}, wait=60)
            assert len(stack.http.get(job["result"]["url"]).content) == job["result"]["bytes"] > 16_000
            assert stack.get(f"/v1/jobs/{job['id']}/provenance")["inputs"]["input"]["uri"].count("hofz-scratch") == 1
            assert "can lose jobs" in stack.log.read_text()

            path = f"/v1/jobs/{job['id']}"
            with httpx.Client(base_url=stack.url) as stranger:
                assert stranger.get("/health/ready").status_code == stranger.get("/").status_code == 200
                assert stranger.get(f"/v1/attempts/{job['id']}/input", headers={"Hofz-Token": "x"}).status_code == 404
                for key in ("", "Bearer wrong", secrets[0]):
                    for route in (path, "/metrics", "/v1/workers"):
                        assert stranger.get(route, headers={"Authorization": key}).status_code == 401
                stranger.headers["Authorization"] = f"Bearer {secrets[1]}"
                assert stranger.get("/v1/jobs").json()["items"] == []
                answers = [stranger.get(path + part) for part in ("", "/result", "/events", "/provenance")]
                answers += [
                    stranger.post(f"{path}/cancel"),
                    stranger.delete(path),
                    stranger.delete(f"/v1/files/{upload}"),
                ]
                answers += [
                    stranger.post("/v1/jobs", json={"input": given, "steps": LOWPASS})
                    for given in ({"file": upload}, {"job": job["id"]})
                ]
                assert {answer.status_code for answer in answers} == {404}

            assert stack.http.post("/v1/jobs", content=b" " * 2001).status_code == 413
            assert stack.http.post("/v1/files", content=iter([b"1" * 15_000] * 2)).status_code == 413
            assert not list((stack.data / "tmp").iterdir())
            exposed = json.dumps(
                [each.cmdline() for each in stack.descendants() + worker.descendants()] + stack.redis.keys("*")
            )
    assert not [secret for secret in secrets if secret in stack.log.read_text() + worker.log.read_text() + exposed]


def test_schemathesis_finds_no_server_error(tmp_path):
    with Stack(tmp_path, workers=0) as stack:  # no webhook host or bucket is allowed, so nothing can leave the machine
        stack.get("/openapi.json")  # schemathesis would not wait for a gateway that is still starting
        (tmp_path / "schemathesis.toml").write_text("[parameters]\nwait = 0\n")
        options = "--checks not_a_server_error --max-examples 25 --seed 1"
        options += " --phases examples,fuzzing --suppress-health-check all --request-timeout 90"
        command = [Path(sys.executable).with_name("schemathesis"), "run", f"{stack.url}/openapi.json", *options.split()]
        result = subprocess.run(
            [*command, "--exclude-path-regex", "events|ready"],
            cwd=tmp_path,
            capture_output=True,
            text=True,
            timeout=400,
        )
    assert result.returncode == 0, result.stdout[-4000:]
    assert "crashed" not in stack.log.read_text()
