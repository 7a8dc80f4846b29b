"""What a job holds at once."""

import tracemalloc

import numpy as np
from in_parts import job_of

from hofz.engine.runner import Runner
from hofz.kernels.portable import PortableOperations


def test_it_does_not_grow_with_the_length_of_the_chain(monkeypatch, rng):
    monkeypatch.setattr(PortableOperations, "block_samples", lambda _: 1 << 16)
    np.save("in.npy", rng.normal(size=1 << 18))

    def peak(name, count):
        job = job_of("in.npy", name, [{"op": "median", "window": 3}, {"op": "rectify"}] * count)
        tracemalloc.start()
        try:
            Runner().run(job)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak("imports.npy", 1)
    assert peak("long.npy", 12) < 1.3 * peak("short.npy", 2)
