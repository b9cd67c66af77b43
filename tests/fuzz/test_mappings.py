"""Damaged payloads fail no shipped mapping."""

import json
import random

import pytest

from tests.fuzz.health import assert_no_failure_and_no_work_left
from tests.fuzz.mutations import SEEDS, mutants
from tests.mappings.support import RECEIVED, body, route
from tests.metering.support import add_meter
from tests.support.system import ROOT


@pytest.mark.parametrize("seed", SEEDS)
def test_shipped_mappings(db, seed):
    add_meter(db)
    # A damaged year is a plausible time, and years of hours to fill would slow this test.
    db.execute("select core.set_setting(null, 'core.earliest_time', '2026-05-01 00:00Z')")
    rng, topics, payloads = random.Random(seed), [], []
    for kind, name in (("meters", "meter_payloads"), ("reads", "reader_payloads")):
        for line in (ROOT / f"tests/cases/{name}.jsonl").read_text().splitlines():
            case = json.loads(line)
            if case.get("mapping") != "own":
                topic, sample = f"{case['name']}/{case.get('topic', 'r')}", body(case["payload"])
                route(db, topic, case.get("mapping"), kind, "m")
                payloads += mutants(rng.random(), lambda _, sample=sample: sample, 50)
                topics += [topic] * (len(payloads) - len(topics))
    query = "select * from core.ingest_messages(%s, %b, %s)"
    accepted, duplicates, rejected = db.row(query, topics, payloads, [RECEIVED] * len(topics))
    assert min(accepted + duplicates, rejected) > 200
    assert_no_failure_and_no_work_left(db)
