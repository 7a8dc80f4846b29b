"""Another Celery app on hofz's Redis, which knows nothing of hofz. Its tasks note their calls in the file `calls`."""

import json
import os

from celery import Celery

app = Celery("neighbour", broker=os.environ["BROKER"], backend=os.environ["BACKEND"])


def note(*facts):
    with open("calls", "a") as file:
        print(json.dumps(facts), file=file)


@app.task(name="remind")
def remind():
    note("remind")


@app.task(name="collect")
def collect(results):
    return [each["samples"] for each in results]


@app.task(name="on_error")
def on_error(request, error, traceback, label=None):
    note("on_error", request.id, str(error), label)


@app.task(name="on_error_with_id")
def on_error_with_id(id):
    note("on_error_with_id", id)
