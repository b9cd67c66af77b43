"""The hub's ingest, as a client of another make sees it."""

import gzip
import json
import re
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

from tests.fleet.support import contents
from tests.fleet.wire import METER, METER_ID, SITE, SITE_ID, Client, reading
from tests.support.system import eventually, free_port

CASINGS = {
    "pascal": str,
    "camel": lambda name: name[0].lower() + name[1:],
    "snake": lambda name: re.sub("(?<=.)([A-Z])", r"_\1", name).lower(),
    "upper": str.upper,
}


def test_any_casing_and_either_path_give_the_same_rows(db, client):
    unknown = {"Device": {"Id": 1}, "CustomerId": SITE_ID, "Colour": [1], "(fault)": "x"}
    batches = {"sites": [SITE], "devices": [METER], "measurements": [reading(0), reading(30, 3.5)]}
    for (code, case), path in zip(CASINGS.items(), ["/api", "/v1"] * 2, strict=True):
        token = db.value("select fleet.register_customer(%s, 'x')", code)
        for kind, rows in batches.items():
            cased = [{case(k): v for k, v in (row | unknown).items()} for row in rows]
            reply = client.post(kind, cased, token, f"{path}/fleet/ingest")
            assert reply.json() == {"accepted": len(rows), "rejected": 0, "errors": []}
        assert contents(db, code) == contents(db, "pascal")

    query = "select uuid::text, address, municipality_id from metering.sites where tenant = 'upper'"
    assert db.row(query) == (SITE_ID, "Quay 1", 7)
    query = (
        "select device_id::text, kwh_imported from fleet.hourly_per_device where customer = 'camel'"
    )
    assert db.row(query) == (METER_ID, 2.5)


def test_a_resent_batch_succeeds_and_changes_nothing(db, client):
    batches = {"sites": [SITE], "devices": [METER], "measurements": [reading(0), reading(5, 2)]}
    first = [client.post(kind, rows).json() for kind, rows in batches.items()]
    before = contents(db, "ABC0001"), db.rows("select updated_at from metering.devices")
    assert [client.post(kind, rows).json() for kind, rows in batches.items()] == first
    assert (contents(db, "ABC0001"), db.rows("select updated_at from metering.devices")) == before
    query = "select rows_duplicate from fleet.ingest_events order by received_at"
    assert db.column(query) == [0, 0, 0, 1, 1, 2]


def test_customers_with_the_same_uuids_never_meet(db, client, login):
    other = db.value("select fleet.register_customer('XYZ', 'Other')")
    client.introduce()
    assert client.post("devices", [METER], other).json()["rejected"] == 1
    assert client.post("measurements", [reading(0)], other).json()["rejected"] == 1
    client.introduce(other)
    client.post("measurements", [reading(0, 1)])
    before = contents(db, "ABC0001")
    client.post("sites", [SITE | {"Name": "Elsewhere"}], other)
    client.post("measurements", [reading(0, 9)], other)
    client.status("nobody's")
    assert contents(db, "ABC0001") == before

    db.execute("select core.set_setting(null, 'fleet.large_fleet', '1'), fleet._keep_headline()")
    analyst = login("waypost_analyst", "XYZ")
    assert analyst.column("select energy_imported_kwh from fleet.power_measurements") == [9]
    for view in ("customers", "ingest_events", "hourly_per_device", "daily_per_customer"):
        assert analyst.column(f"select distinct tenant from fleet.{view}") == ["XYZ"]
    assert analyst.row("select customers, devices from fleet.overview") == (1, 1)
    assert analyst.value("select sum(measurements) from fleet.hourly_lag") == 1
    assert analyst.rows("select from fleet.customer_changes") == []
    assert analyst.rows("select from fleet.list_ingest_events(null)") == []


def test_bad_rows_are_named_and_good_ones_land(db, client):
    sites = [SITE | {"Id": "x"}, 7, SITE, SITE | {"Name": ""}, {}, SITE | {"TimeZone": "Mars"}]
    reply = client.post("sites", [*sites, SITE | {"Name": "\0"}]).json()
    assert [error["row"] for error in reply["errors"]] == [0, 1, 3, 4, 5, 6]
    reply = client.post("devices", [METER | {"SiteId": METER_ID}, METER]).json()
    assert reply["errors"][0]["reason"].startswith("unknown_site")

    rows = [reading(0), reading(1, "much"), None, reading(2) | {"DeviceId": SITE_ID}]
    rows += [reading(3) | {"Time": "1970-01-01T00:00:00Z"}, reading(4, Source="\0"), reading(5)]
    reply = client.post("measurements", rows).json()
    assert (reply["accepted"], reply["rejected"]) == (2, 5)
    assert {error["row"]: error["reason"].split(":")[0] for error in reply["errors"]} == {
        1: "bad_value",
        2: "bad_row",
        3: "unknown_device",
        4: "implausible_time",
        5: "bad_row",
    }
    (event,) = db.dicts("select * from fleet.list_ingest_events('ABC0001', page_size => 1)")
    assert event["error"].startswith("row 1: bad_value")
    assert (event["batch_type"], event["client_hwm"]) == ("measurements", "2024-03-04T11:00:00Z")
    assert (event["rows_accepted"], event["rows_rejected"]) == (2, 5)
    assert event["time_spread"] == timedelta(minutes=5)
    assert event["batch_bytes"] == len(json.dumps(rows))


def test_each_refusal_has_its_status_and_its_line_in_the_log(db, client):
    zipped = {"Content-Encoding": "gzip"}
    vast = b"[" + b" " * (4 << 20) + b"]"
    cases = [
        (200, "sites", gzip.compress(json.dumps([SITE]).encode()), zipped),
        (400, "weather", b"[]", {}),
        (400, "", b"[]", {}),
        (400, "sites", b"", {}),
        (400, "sites", b"{}", {}),
        (400, "measurements", b'[{"time": ', {}),
        (400, "measurements", b'["\xff"]', {}),
        (400, "measurements", b"[" * 200_000, {}),
        (400, "sites", b"[]", zipped),
        (400, "sites", gzip.compress(b"[]")[:-5], zipped),
        (413, "sites", vast, {}),
        (413, "sites", iter([vast]), {}),
        (413, "sites", gzip.compress(vast), zipped),
        (413, "sites", [{}] * 5001, {}),
        (413, "measurements", [0] * 50_001, {}),
        (415, "sites", b"[]", {"Content-Encoding": "br"}),
    ]
    for status, kind, body, headers in cases:
        reply = client.post(kind, body, headers=headers)
        assert reply.status_code == status, (kind, reply.text)
        assert status == 200 or reply.json()["hint"]
    logged = db.rows("select status, error is null from fleet.ingest_events order by received_at")
    assert logged == [(status, status == 200) for status, *_ in cases]
    query = "select status, consecutive_failures from fleet.customers"
    assert db.row(query) == ("failing", len(cases) - 1)
    assert client.status() == 200
    assert db.row(query) == ("pushing", 0)


def test_a_fault_of_the_hub_is_a_500_that_keeps_nothing_and_is_logged(db, client):
    client.introduce()
    db.execute("alter table metering.day add constraint broken check (false)")
    reply = client.post("measurements", [reading(0)])
    assert reply.status_code == 500
    assert "broken" not in reply.text
    assert "broken" in db.value("select error from fleet.ingest_events where status = 500")
    assert db.rows("select from fleet.power_measurements") == []


def test_a_flood_of_bad_tokens_is_counted_in_few_lines(db, client):
    assert {client.status(token) for token in ("", "0" * 64, "x" * 5000)} == {401}
    assert client.http.post("/api/fleet/ingest").status_code == 401
    db.execute("select fleet._admit_request(n::text, 'sites') from generate_series(1, 996) n")
    lines, requests = db.row(
        "select count(*), sum(requests) from fleet.list_ingest_events(null, null, 999)"
    )
    assert lines <= 60
    assert requests == 1000


def test_the_rate_limit_is_one_customer_s_and_holds_across_processes(
    db, client, spawn, service_url
):
    db.execute("select core.set_setting('ABC0001', 'fleet.requests_per_minute', '2')")
    port = free_port()
    spawn("serve", "--port", port, DATABASE_URL=service_url).wait_for()
    second = Client(f"http://127.0.0.1:{port}", client.token)
    with second.http, ThreadPoolExecutor(8) as pool:
        replies = list(pool.map(lambda c: c.post("sites", []), [client, second] * 4))
    assert sorted(reply.status_code for reply in replies) == [200] * 2 + [429] * 6
    assert all(0 < int(r.headers["retry-after"]) <= 30 for r in replies if r.status_code == 429)
    assert db.value("select count(*) from fleet.ingest_events where status = 429") == 6
    assert client.status(db.value("select fleet.register_customer('XYZ', 'Other')")) == 200
    sooner = db.value("select max(rested_at) - interval '30 seconds' from fleet.customer_state")
    db.execute("update fleet.customer_state set rested_at = %s", sooner)
    assert client.status() == 200


def test_a_customer_whose_batches_are_stuck_takes_one_connection(db, connect, client):
    requests = 16
    client.introduce()
    other = db.value("select fleet.register_customer('XYZ', 'Other')")
    holder = connect()
    with ThreadPoolExecutor(requests) as pool, holder.conn.transaction():
        tenant_id = db.value("select core._tenant_id('ABC0001')")
        holder.execute(
            "select 1 from metering.meter_state where tenant_id = %s for update", tenant_id
        )
        stuck = [pool.submit(client.post, "measurements", [reading(n)]) for n in range(requests)]
        eventually(db.has_lock_waits)
        client.introduce(other)
        assert not any(each.done() for each in stuck)
    assert [each.result().status_code for each in stuck] == [200] * requests
