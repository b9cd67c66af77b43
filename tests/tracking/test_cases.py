"""Inputs that were once judged wrongly, each in a tenant of its own. Answers are model-labelled."""

import json
from datetime import datetime
from pathlib import Path

import pytest

from tests.support.db import Db

LINES = (Path(__file__).parents[1] / "cases/tracking.jsonl").read_text().splitlines()
CASES = {case["name"]: case for case in map(json.loads, LINES)}


@pytest.fixture(scope="module")
def db(server, template):
    with Db(server.url("postgres", "postgres")) as admin:
        admin.execute(f"create database tracking_cases template {template('site')} owner waypost")
        with Db(server.url("tracking_cases")) as shared:
            yield shared
        admin.execute("drop database tracking_cases with (force)")


def take(db, tenant, step):
    if "sql" in step:
        db.execute(step["sql"].replace(":t", f"'{tenant}'"))
    elif "manifest" in step:
        db.execute("select iot.ingest_manifest(%s, 'loads', %s)", tenant, step["manifest"])
    else:
        kind, payload = ("tag", step["reads"]) if "reads" in step else ("camera", step["camera"])
        db.execute(f"select iot.ingest_{kind}_reads(%s, %s, %s)", tenant, step["device"], payload)


@pytest.mark.parametrize("order", ["forwards", "backwards"])
@pytest.mark.parametrize("name", CASES)
def test_case(db, name, order):
    case, tenant = CASES[name], db.value("select core.create_tenant(%s)", f"{name}-{order[0]}")
    for place, location in case["map"].items():
        device, _, antenna = place.partition("#")
        query = "select tracking.map_device(%s, %s, %s, %s::integer)"
        db.execute(query, tenant, device, location, antenna or None)
    for location, role in case.get("roles", {}).items():
        db.execute("select tracking.set_location_role(%s, %s, %s)", tenant, location, role)
    facts = [step for step in case["steps"] if "sql" not in step]
    for step in facts[:: 1 if order == "forwards" else -1] + case["steps"][len(facts) :]:
        take(db, tenant, step)
        db.drain()
    for check in case["checks"]:
        rows = db.rows(check["sql"].replace(":t", f"'{tenant}'"))
        found = [[str(v) if isinstance(v, datetime) else v for v in row] for row in rows]
        assert found == check["want"]
