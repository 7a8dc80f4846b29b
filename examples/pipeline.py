"""A Celery app that uses hofz without importing it. It needs only `celery[redis]`.

    python pipeline.py REDIS_URL RECORDING...

`hofz serve` prints its Redis URL. The recordings must lie under one of its roots.
"""

import json
import sys

from celery import Celery, chain, chord

app = Celery("pipeline", broker=sys.argv[1], backend=sys.argv[1])


@app.task(name="pipeline.collect")
def collect(results):
    return [result["uri"] for result in results]


def hofz_filter(**job):
    """Each step names hofz's queue. Without `input`, it filters the result of the step before."""
    return app.signature("hofz.filter", args=[job], queue="hofz")


if __name__ == "__main__":
    from celery.contrib.testing.worker import start_worker

    paths = sys.argv[2:]
    lowpass, decimate = [{"op": "lowpass", "cutoff_hz": 1000}], [{"op": "resample", "down": 2}]
    alone = hofz_filter(input={"uri": paths[0]}, steps=lowpass).delay()
    chained = chain(hofz_filter(input={"uri": paths[0]}, steps=lowpass), hofz_filter(steps=decimate)).delay()
    gathered = chord(hofz_filter(input={"uri": path}, steps=lowpass) for path in paths)(collect.s())
    with start_worker(app, perform_ping_check=False):  # stands for your own workers, which run `collect`
        results = {"alone": alone.get(90)["uri"], "chain": chained.get(90)["uri"], "chord": gathered.get(90)}
    print(json.dumps(results))
