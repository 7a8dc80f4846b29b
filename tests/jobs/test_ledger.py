"""The ledger's script on a real Redis, for turns of events that whole services meet too rarely."""

import json
import re

import pytest
import redis
from stack import PROJECT, redis_server, until

from hofz.jobs.ledger import Ledger
from hofz.jobs.settings import Settings
from hofz.workers.worker import pack_size

COMMON = {"owner": "", "lane": "any", "priority": 4, "retention": 60, "request": "{}"}
OUTAGE = {"status": "deferred", "waited": 0, "error": json.dumps({"type": "OutageError", "detail": "S3 is away."})}


@pytest.fixture(scope="module")
def port(tmp_path_factory):
    with redis_server(tmp_path_factory.mktemp("redis")) as found:
        yield found


@pytest.fixture
def ledger(port):
    found = Ledger(Settings(redis_url=f"redis://127.0.0.1:{port}", max_attempts=1, outage_seconds=1))
    found.redis.flushall()
    return found


def open_batch(ledger, files):
    ledger.stage_files("b", [(f"in{n}", f"out{n}") for n in range(files)])
    ledger.call("open_batch", id="b", total=files, most=100, **COMMON)


def claim(ledger, token, **preferences):
    found = ledger.claim("w", "host", "any", token, **preferences)
    return found and found.jobs


def test_the_script_checks_every_command_that_it_uses(ledger):
    used = set(re.findall(r"(?<!p)call\('([A-Z]+)'", (PROJECT / "jobs/ledger.lua").read_text()))
    assert used - {"TIME"} == {name for name, *_ in ledger.call("commands")}


def test_a_key_of_the_wrong_type_stops_an_ending_before_it_starts(ledger):
    ledger.call("submit", id="j", **COMMON)
    (job,) = claim(ledger, "t")
    ledger.redis.set("hofz:events", "someone else's")
    with pytest.raises(redis.ResponseError, match="hofz:events is a string"):
        ledger.commit([(job, {"status": "succeeded"})])
    assert ledger.get("job", "j") == job


def test_a_pack_is_refused_whole_or_answered_job_by_job(ledger):
    ledger.stage_files("b", names := [(f"in/\udcff é{n}", f'"out{n}') for n in range(3)])
    ledger.call("open_batch", id="b", total=3, most=100, **COMMON)
    jobs = claim(ledger, "t", packing="b", pack=3)
    assert [(job["source"], job["target"]) for job in jobs] == names
    ledger.call("cancel", id=jobs[1]["id"])
    endings = list(zip(jobs, [{"status": "failed", "error": "{}"}, *[{"status": "succeeded"}] * 2], strict=True))
    ledger.redis.set("hofz:expiry", "someone else's")
    with pytest.raises(redis.ResponseError, match="hofz:expiry is a string"):
        ledger.commit(endings)
    assert ledger.get("batch", "b")["running"] == "2"
    ledger.redis.delete("hofz:expiry")
    assert ledger.commit(endings) == [True, False, True]
    assert "error" not in ledger.get("job", jobs[2]["id"]) and ledger.get("batch", "b")["ending"] == "failed"


def test_packs_grow_where_syncs_are_slow_and_not_where_files_are():
    assert pack_size(file_seconds=0.02, shared_seconds=0.2) == 20
    assert pack_size(file_seconds=0.2, shared_seconds=0.02) <= 1


def test_a_claim_whose_answer_was_lost_is_given_again(ledger):
    open_batch(ledger, 5)
    assert claim(ledger, "t", packing="b", pack=2) == claim(ledger, "t", packing="b", pack=2)
    assert ledger.get("batch", "b")["running"] == "2"


def test_a_crash_in_a_pack_counts_only_once_the_culprit_runs_alone(ledger):
    open_batch(ledger, 3)
    assert len(claim(ledger, "t1", packing="b", pack=3)) == 3
    ledger.forget_worker("w")
    (innocent,) = claim(ledger, "t2", packing="b", pack=3)
    ledger.commit([(innocent, {"status": "succeeded"})])
    (culprit,) = claim(ledger, "t3", packing="b", pack=3)
    ledger.forget_worker("w")
    assert innocent["attempts"] == "1" and "died in each of 1" in ledger.get("job", culprit["id"])["error"]
    assert [ledger.get("batch", "b")[name] for name in ("succeeded", "failed", "queued")] == ["1", "1", "1"]


def test_a_job_waits_out_an_outage_and_at_last_fails_with_its_cause(ledger):
    ledger.call("submit", id="j", **COMMON)
    ledger.commit([(claim(ledger, "t1")[0], OUTAGE)])
    assert claim(ledger, "t2") is None and ledger.get("job", "j")["attempts"] == "0"
    (job,) = until(lambda: ledger.reconcile() and claim(ledger, "t3"), 10)
    ledger.commit([(job, OUTAGE)])
    assert (ledger.get("job", "j")["status"], ledger.get("job", "j")["error"]) == ("failed", OUTAGE["error"])


def test_a_continuous_batch_is_kept_only_while_one_of_its_files_runs(ledger):
    ledger.stage_files("b", [("in0", "out0"), ("in1", "out1")])
    ledger.call("open_batch", id="b", total=2, most=100, continuous=True, **COMMON)
    (job,) = claim(ledger, "t")
    ledger.call("keep_alive", worker="w", lease=1000)
    deadline = ledger.redis.zscore("hofz:leases", "batch:b")
    assert deadline == ledger.redis.zscore("hofz:leases", job["id"]) > float(job["started"]) + 999
    ledger.commit([(job, {"status": "failed"})])
    ledger.call("keep_alive", worker="w", lease=2000)
    assert ledger.redis.zscore("hofz:leases", "batch:b") == deadline
