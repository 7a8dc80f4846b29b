"""`hofz jobs`."""

from __future__ import annotations

import json
import os
from argparse import Namespace
from itertools import islice
from typing import Any

from hofz.cli.inspecting import print_table
from hofz.client import Client, Record
from hofz.errors import SpecError, StorageError


def _row(record: Record) -> tuple[Any, ...]:
    note = record["waiting_for"] and f"waiting for {record['waiting_for']}"
    if "counts" in record:
        note = note or ", ".join(f"{count:,} {status}" for status, count in record["counts"].items() if count)
    elif record["error"]:
        note = record["error"]["detail"]
    return (
        record["id"],
        record.get("kind", "batch"),
        record["status"],
        f"{record['progress']:.0%}",
        record["input"],
        note or "",
    )


def jobs(options: Namespace) -> int:
    action, id = options.action, options.id
    if id is None and action not in ("list", "workers"):
        raise SpecError(f"jobs {action}: needs {'a request' if action == 'submit' else 'an ID'}.")
    with Client(options.server, options.api_key) as client:
        if action == "delete":
            client.delete(id)
            return 0
        if action == "result":
            return _save(client, options)
        if action == "workers":
            records = client.workers()
        elif action == "list":
            batches = (
                []
                if id
                else [
                    each
                    for each in islice(client.batches(), max(options.limit, 0))
                    if options.status in (None, each["status"])
                ]
            )
            records = [*batches, *islice(client.jobs(id, options.status), max(options.limit, 0))]
        elif action == "submit":
            from hofz.cli.options import load_json

            if not isinstance(request := load_json(id, "jobs submit"), dict):
                raise SpecError("jobs submit: the request must be a JSON object.")
            records = [
                client.batch(request, wait=False)
                if "glob" in str(request.get("input"))[:4096]
                else client.submit(request)
            ]
        else:
            calls = {"show": client.status, "cancel": client.cancel, "retry": client.retry}
            records = [calls[action](id) if action in calls else client.wait(client.status(id))]
    if options.json or action == "show" or not all("status" in record or "pid" in record for record in records):
        print(json.dumps(records if action in ("list", "workers") else records[0], indent=2))
    elif action == "workers":
        names = ["name", "backend", "job", "reason"]
        if any(worker.get("problem") for worker in records):
            names.append("problem")
        print_table([names, *([worker.get(name) for name in names] for worker in records)])
    else:
        print_table([("id", "kind", "status", "done", "input", ""), *map(_row, records)])
    return int(action == "wait" and records[0]["status"] != "succeeded")


def _save(client: Client, options: Namespace) -> int:
    name = (client.job(options.id)["result"] or {}).get("name")
    if not (target := options.output or (name and os.path.basename(name))):
        print(json.dumps(client.result(options.id)))
        return 0
    if os.path.lexists(target) and not options.overwrite:
        raise StorageError(f"{target}: exists. Choose another name with -o, or use --overwrite.")
    print(f"Wrote {client.download(options.id, target)}.")
    return 0
