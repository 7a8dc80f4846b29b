import socket
import socketserver
import threading
from contextlib import suppress
from select import select

import numpy as np
import pytest
import soundfile
from numpy.testing import assert_allclose
from stack import LOWPASS, free_port, write_wav

import hofz


@pytest.fixture
def client(service):
    with hofz.Client(service.url) as opened:
        yield opened


@pytest.mark.parametrize(
    ("shape", "dtype", "axis"), [((50,), "f4", -1), ((50, 2, 3), "i2", 0), ((70, 5), "c16", 1), ((0,), "f8", 0)]
)
def test_arrays_come_back_as_from_a_local_call(client, rng, shape, dtype, axis):
    x = (100 * rng.standard_normal(shape)).astype(dtype)
    steps = [*LOWPASS, {"op": "fir", "taps": np.array([1, 0.5j])}]
    assert_allclose(client.filter(x, steps, 8000, axis=axis), hofz.filter(x, steps, 8000, axis), rtol=1e-5, strict=True)


def test_a_file_becomes_an_array_or_a_file(client, tmp_path):
    want, shares = hofz.filter(write_wav(tmp_path / "a.wav", channels=2).T, LOWPASS, 8000), []
    assert_allclose(client.filter(tmp_path / "a.wav", LOWPASS), want, atol=1e-6)
    client.filter(tmp_path / "a.wav", LOWPASS, output=tmp_path / "b.flac", progress=shares.append)
    assert_allclose(soundfile.read(tmp_path / "b.flac")[0].T, want, atol=1e-4)
    assert shares == sorted(shares) and shares[-1] == 1


def test_each_kind_of_failure_has_its_exception(client):
    with pytest.raises(hofz.SpecError, match="half the sample rate"):
        client.filter([1.0], LOWPASS, 100)
    with pytest.raises(hofz.JobError, match="gap"):
        client.filter([np.nan], LOWPASS, 8000, gaps="error")
    with pytest.raises(hofz.ServiceError, match="there is none"):
        client.job("nothing")
    with pytest.raises(hofz.TransportError, match="Is it running"):
        hofz.Client(f"http://127.0.0.1:{free_port()}", retry_seconds=0.2).workers()


def test_lost_answers_make_no_second_job_and_a_broken_download_resumes(service, tmp_path):
    faults, requests = {b"POST /v1/jobs": 0, b"/result": 1_500_000}, []  # how much of the answer gets through, once

    class Flaky(socketserver.BaseRequestHandler):
        def handle(self):
            left = float("inf")
            with socket.create_connection(("127.0.0.1", service.http.base_url.port)) as gateway, suppress(OSError):
                while data := (ready := select([self.request, gateway], [], [])[0][0]).recv(1 << 16):
                    if ready is self.request:
                        requests.append(data[:500].lower())
                        left = next((faults.pop(mark) for mark in list(faults) if mark in data[:100]), left)
                    elif (left := left - len(data)) < 0:
                        return
                    (gateway if ready is self.request else self.request).sendall(data)

    x = write_wav(tmp_path / "once.wav", 1_000_000)
    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Flaky) as proxy:
        threading.Thread(target=proxy.serve_forever, daemon=True).start()
        with hofz.Client(f"http://127.0.0.1:{proxy.server_address[1]}") as client:
            y = client.filter(tmp_path / "once.wav", LOWPASS)
            assert [job.input for job in client.jobs()].count("once.wav") == 1
        proxy.shutdown()
    assert_allclose(y, hofz.filter(x, LOWPASS, 8000), atol=1e-6)
    assert not faults and any(b"range: bytes=" in each for each in requests)
