"""The lock's two implementations, each as a function from steps to the states after them."""

import json
import subprocess
from pathlib import Path

from psycopg.types.json import Jsonb

from tests.beacon.helpers import call
from tests.support.system import ROOT, need

VECTORS = json.loads((ROOT / "docs/beacons-lock-vectors.json").read_text())
POINTS = VECTORS["service_points"]
SHARD = POINTS[0]["uuid"]


def open_venues(db):
    """The vectors' places: a business's id is its major, and a service point's its minor."""
    call(db, "import_rows", "shards", [{"uuid": SHARD}])
    for point in POINTS:
        major, minor = point["major"], point["minor"]
        call(db, "import_rows", "businesses", [{"id": major, "shard_uuid": SHARD, "major": major}])
        row = {"business_id": major, "id": minor, "minor": minor}
        call(db, "import_rows", "service_points", [row])
        call(db, "calibrate", major, minor, point["calibration_db"])


def step(db, state, scan, at_ms, profile=None, tenant="default"):
    query = "select beacon.lock_step(%s, %s, %s, %s, %s)"
    return db.value(query, tenant, state, Jsonb(scan), at_ms, profile)


def heard(minor, rssi=-60, major=0):
    return {"uuid": SHARD, "major": major, "minor": minor, "rssi": rssi}


def in_sql(db, steps, profile, state=None, tenant="default"):
    return [
        state := step(db, state, each["scan"], each["at_ms"], profile, tenant) for each in steps
    ]


def in_node(runs):
    """Each run is {venues, steps}, and may have the state to start from."""
    command = [need("node", "nodejs"), Path(__file__).with_name("replay.mjs")]
    done = subprocess.run(command, input=json.dumps(runs), capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def download(client, addresses, profile="adaptive"):
    """What a phone keeps of the venues at some (uuid, major)."""
    queries = [{"uuid": uuid, "major": major, "profile": profile} for uuid, major in addresses]
    url = "/api/beacon-sharding/get_venue"
    return [client.get(url, params=query).raise_for_status().json() for query in queries]
