"""Metering over HTTP, from the terminal, and in the demo."""

import csv
import io
import json
import shlex
import socket

import pytest
from click.testing import CliRunner

from tests.metering.support import DAY, HOUR, START, add_meter, close, compress, ingest, series
from tests.support.system import SAMPLES
from waypost.cli.base import cli as waypost
from waypost.demo import meters as demo
from waypost.discovery import modules_in

API = "/api/metering"


def all_pages(client, path, **query):
    items, after = [], {}
    while True:
        response = client.get(f"{API}/{path}", params=query | after)
        assert response.status_code == 200, response.text
        items += response.json()["items"]
        if not response.json()["next"]:
            return items
        after = {"after": response.json()["next"]}


def table(client, path, **query):
    response = client.get(f"{API}/{path}", params=query | {"format": "csv"})
    assert response.headers["content-type"].startswith("text/csv"), response.text
    return list(csv.DictReader(io.StringIO(response.text)))


@pytest.mark.one_server("only a site takes readings on this route")
def test_from_an_empty_database_to_kwh(api):
    admin, agent, reader = api("admin"), api("ingest"), api("read")
    rows = json.dumps(series([1, 2, 4]), default=str)
    assert agent.post(f"{API}/measurements", content=rows).json()["rejected"] == 3
    assert reader.get(f"{API}/waiting").json()[0]["row_count"] == 3
    site, meter = {"site": "s", "time_zone": "Asia/Kolkata"}, {"site": "s", "device": "m"}
    assert agent.post(f"{API}/sites", json=site).status_code == 403
    site_uuid = admin.post(f"{API}/sites", json=site).json()["uuid"]
    assert admin.post(f"{API}/devices", json=meter | {"max_gap_seconds": 1200}).status_code == 200
    assert agent.post(f"{API}/measurements", content=rows).json()["duplicates"] == 3
    assert reader.post(f"{API}/measurements", content=rows).status_code == 403
    assert agent.post(f"{API}/measurements", content=b"[\xff").status_code == 400
    assert [(d["day"], d["kwh_imported"]) for d in all_pages(reader, "daily")] == [
        ("2024-03-04", 3)
    ]

    message = json.loads((SAMPLES / "meters/shelly_em_status.json").read_text())["payload"]
    assert reader.get(f"{API}/silent-devices").json()[0]["device"] == "m"
    assert agent.post(f"{API}/messages/m", json=message).json()["accepted"] == 1
    assert reader.get(f"{API}/silent-devices").json() == []
    assert reader.get(f"{API}/latest").json()[0]["active_power_kw"] == 0.7313
    assert reader.get(f"{API}/site-overview").json()[0]["live_power_kw"] == 0.7313

    assert admin.patch(f"{API}/sites/s", json={"site": "t", "address": "1 Quay"}).status_code == 204
    assert admin.patch(f"{API}/devices/m", json={"device": "n"}).status_code == 204
    assert admin.patch(f"{API}/devices/m", json={}).status_code == 404
    (changed,) = reader.get(f"{API}/sites").json()
    assert (changed["site"], changed["address"], changed["uuid"]) == ("t", "1 Quay", site_uuid)
    (changed,) = reader.get(f"{API}/devices").json()
    assert (changed["device"], changed["site"], changed["max_gap_seconds"]) == ("n", "t", 1200)


def test_pages_and_csv_hold_what_the_views_hold(db, api):
    for device, zone in (("a,1", "UTC"), ("b", "UTC"), ("c", "Asia/Kolkata")):
        add_meter(db, device, zone)
        rows = series(range(1, 1301), step=HOUR / 2, start=START + 20 * DAY, device=device)
        rows = [row for n, row in enumerate(rows) if n % 200 > 5]
        ingest(db, rows + [row | {"energy_imported_kwh": n} for row in rows[:3] for n in (-1, -2)])
        compress(db)
    reader = api("read")
    for path, period, size in (
        ("hourly", "hour", 499),
        ("daily", "day", 7),
        ("monthly", "month", 1),
    ):
        for per, view in (("device", path), ("site", f"site_{path}"), ("tenant", f"tenant_{path}")):
            expected = db.column(
                f"select kwh_imported from metering.{view} order by {period}, {per}"
            )
            assert [
                r["kwh_imported"] for r in all_pages(reader, path, per=per, limit=size)
            ] == expected
            assert [float(r["kwh_imported"]) for r in table(reader, path, per=per)] == expected
    for path, query, count in (
        ("gaps", {}, 18),
        ("conflicts", {}, 18),
        ("measurements", {"device": "b"}, 1258),
    ):
        items = all_pages(reader, path, limit=count // 4, **query)
        assert len({str(item) for item in items}) == len(items) == count
        assert len(table(reader, path, **query)) == count

    days = all_pages(reader, "daily", site="UTC", since="2024-04-01", until="2024-04-03")
    assert [(d["day"][-2:], d["device"]) for d in days] == [
        ("01", "a,1"),
        ("01", "b"),
        ("02", "a,1"),
        ("02", "b"),
    ]
    hour = {"device": "b", "since": "2024-04-01T02:00:00+02:00", "until": "2024-04-01T01:00:00Z"}
    assert [h["hour"] for h in all_pages(reader, "hourly", **hour)] == ["2024-04-01T00:00:00Z"]
    assert len(all_pages(reader, "measurements", **hour)) == 2

    db.execute("select core.create_tenant('other')")
    assert all_pages(api("read", "other"), "hourly") == []
    for path, status in {
        "daily?since=yesterday": 400,
        "hourly?until=2024-04-01": 400,
        "hourly?per=site&device=b": 400,
        "gaps?after=x": 400,
        "measurements?device=b&after=x": 400,
        "monthly?site=nowhere&format=csv": 404,
        "conflicts?device=nobody": 404,
    }.items():
        assert reader.get(f"{API}/{path}").status_code == status, path


def test_a_name_is_no_formula_in_a_spreadsheet(db, api):
    add_meter(db, "=1+1")
    ingest(db, series([-2], "active_power_kw", device="=1+1"))
    for path in ("latest", "daily"):
        (row,) = table(api("read"), path)
        assert (row["device"], row.get("active_power_kw") or row["min_power_kw"]) == (
            "'=1+1",
            "-2.0",
        )
    document = api().get("/docs/openapi.json").json()
    assert "text/csv" in document["paths"][f"{API}/daily"]["get"]["responses"]["200"]["content"]


@pytest.mark.one_server("these commands are a site's")
def test_commands(db, cli):
    ingest(db, series([1, 2]) + series([1], device="typo"))
    assert "typo" in cli("meters", "waiting").stdout
    refused = cli("meters", "add", "m", "--site", "s")
    assert refused.returncode == 1
    assert "waypost sites add" in refused.stderr
    for command, said in (
        ("sites add s --time-zone Asia/Tokyo", "Added."),
        ("meters add m --site s --max-gap 25h --wraps-at-kwh 1000", "Added."),
        ("sites update s --name t --municipality-id 7", "Changed."),
        ("meters update m --inactive", "Changed."),
        ("meters discard-waiting typo", "Discarded 1 rows."),
        ("meters compress", "Compressed 2 readings."),
        ("sites list", "Asia/Tokyo"),
        ("meters list --json", '"is_silent": false'),
    ):
        done = cli(*command.split())
        assert said in done.stdout, done.stderr
    query = "select site, max_gap, wraps_at_kwh, is_active from metering.devices"
    assert db.row(query) == ("t", 25 * HOUR, 1000, False)


def test_the_demo_has_history_and_goes_on_from_it(db, service_url):
    demo._set_up(service_url)
    for meter in demo._set_up(service_url):
        (row,) = meter.advance(demo.LIVE_STEP, meter.time + demo.LIVE_STEP + meter.silent_for)
        query = "select accepted from metering.ingest_message('default', %s, %s)"
        assert db.value(query, meter.device, meter.message(row, meter.zone)) == 1
        query = "select energy_imported_kwh from metering.latest where device = %s"
        assert db.value(query, meter.device) == close(row["energy_imported_kwh"])
    assert db.value("select count(*) from metering.site_daily") >= 2 * 21
    assert db.column("select device from metering.gaps order by 1") == ["depot-main", "washer"]
    assert db.column("select device from metering.conflicts") == ["washer"]
    assert db.rows("select action, device from metering.corrections") == [
        ("replace_meter", "ovens")
    ]
    assert ("silent_meter", "yard") in db.rows("select rule, subject from alert.alerts")
    assert db.column("select device from metering.monthly where has_reset") == ["ovens"]


def kwh(client, **query):
    return sum(day["kwh_imported"] for day in all_pages(client, "daily", **query))


def moment(steps):
    return (START + steps * HOUR / 4).isoformat()


@pytest.mark.one_server("only a site is corrected over HTTP")
def test_a_wrong_total_is_found_and_mended_over_http(db, api):
    admin, reader = api("admin"), api("read")
    admin.headers["Authorization"] = "Bearer " + db.value(
        "select core.issue_token('default', 'admin', 'billing')"
    )
    for site in "ab":
        admin.post(f"{API}/sites", json={"site": site, "time_zone": "UTC"})
    meter = {"site": "a", "device": "m", "max_power_kw": 500, "multiplier": 10}
    assert admin.post(f"{API}/devices", json=meter).status_code == 200
    ingest(db, series([1, 2, 9000, 4, 5]))
    ingest(db, series([7], start=START + HOUR))
    assert [(a["kind"], a["impossible"]) for a in all_pages(reader, "anomalies")] == [
        ("spike", True)
    ]
    assert [hour["has_anomaly"] for hour in all_pages(reader, "hourly")] == [True, False]
    assert kwh(reader) == 40
    assert admin.patch(f"{API}/devices/m", json={"multiplier": 1}).status_code == 204
    assert table(reader, "devices")[0]["max_power_kw"] == "500.0"

    def post(path, status, client=admin, **body):
        answer = client.post(f"{API}/{path}", json={"reason": "=why"} | body)
        assert answer.status_code == status, answer.text
        return answer

    take = {"action": "take_other", "device": "m", "since": moment(4)}
    post("corrections", 403, reader, **take)
    post("corrections", 400, **take | {"since": "2024-03-04T01:00:00"})
    post("corrections", 400, **take, reason=" ")
    post("corrections", 404, **take | {"device": "other"})
    assert post("corrections", 201, **take).json() == {"correction_id": 1}
    assert (kwh(reader), all_pages(reader, "conflicts")[0]["is_taken"]) == (6, True)
    post("corrections", 201, action="scale", device="m", factor=2, author="the night shift")
    assert kwh(reader) == 12
    post("corrections/1/undo", 204)
    post("corrections/1/undo", 409)
    post("corrections/9/undo", 404)
    assert kwh(reader) == 8

    ingest(db, series([6, 7], start=START + DAY + HOUR))
    move = {"site": "b", "since": "2024-03-05"}
    assert admin.patch(f"{API}/devices/m", json=move).status_code == 204
    sites = all_pages(reader, "daily", per="site")
    assert [(day["site"], day["day"]) for day in sites] == [
        ("a", "2024-03-04"),
        ("b", "2024-03-05"),
    ]
    token = "token 3 (billing)"
    assert [
        (c["action"], c["author"], c["undone_by"])
        for c in all_pages(reader, "corrections", limit=1)
    ] == [("move", token, None), ("scale", "the night shift", None), ("take_other", token, token)]
    assert table(reader, "corrections")[-1]["reason"] == "'=why"

    before = kwh(reader)
    number = db.value("select metering._open_import('default', 'wrong.csv')")
    rows = json.dumps(series([50], start=START + 2 * DAY), default=str)
    db.execute("select metering._import_rows('default', %s, %s)", rows, number)
    assert (kwh(reader) > before, table(reader, "imports")[0]["devices"]) == (True, '["m"]')
    post(f"imports/{number}/undo", 204)
    assert (kwh(reader), all_pages(reader, "imports")[0]["undone_by"]) == (close(before), token)

    post("sites/b/remove", 409)
    assert post("devices/m/remove", 200).json() == {"readings": 7}
    post("sites/b/remove", 200)
    removed = reader.get(f"{API}/removals").json()
    assert [(r["name"], r["author"]) for r in removed] == [("m", token), ("b", token)]


@pytest.mark.one_server("only a site is corrected from the terminal")
def test_a_wrong_total_is_found_and_mended_from_the_terminal(db, service_url, monkeypatch):
    monkeypatch.setenv("SUDO_USER", "installer")
    monkeypatch.delenv("WAYPOST_AUTHOR", raising=False)
    modules_in("waypost.cli")

    def run(line, status=0, typed=None):
        arguments = [*shlex.split(line), "--database-url", service_url]
        done = CliRunner().invoke(waypost, arguments, input=typed)
        assert done.exit_code == status, (done.output, done.exception)
        return done.output

    def listed(name):
        return json.loads(run(f"meters {name} --json"))

    add_meter(db, "other")
    run("sites add b --time-zone UTC")
    run("meters add m --site UTC --max-power-kw 50 --register net")
    run("meters update m --register cumulative --multiplier 2")
    assert [(m["register"], m["multiplier"], m["max_power_kw"]) for m in listed("settings")] == [
        ("cumulative", 2, 50),
        ("cumulative", 1, None),
    ]
    ingest(db, series([1, 2, 7000, 7001]))
    (jump,) = listed("anomalies m")
    assert "Missing option '--reason'" in run("meters correct scale m --factor 2", 2)
    assert "offset" in run("meters correct exclude m --since 2024-03-04 --reason x", 2)
    run(f"meters correct replace_meter m --since '{jump['time']}' --reason 'a new one'")
    assert run("meters anomalies") == "No anomalies.\n"
    said = run("meters correct scale m --factor 0.5 --reason ratio --author 'the night shift'")
    assert "m has imported 2.000 kWh in all, where it had 4.000." in said
    assert "imported 4.000 kWh" in run("meters undo 2 --reason 'it was right'")
    run("meters update m --site b --since 2024-03-05")
    me = f"installer@{socket.gethostname()}"
    assert [(c["action"], c["author"], c["undone_by"]) for c in listed("corrections")] == [
        ("move", me, None),
        ("scale", "the night shift", me),
        ("replace_meter", me, None),
    ]
    assert "--after '3'" in run("meters corrections --limit 1")
    assert len(listed("corrections --after 3")) == 2

    run("meters remove m --reason scrapped", 1, typed="n")
    assert "with 4 readings" in run("meters remove m --reason scrapped", typed="y")
    run("sites remove UTC --reason sold --yes", 1)
    run("sites remove UTC --reason sold --yes --with-devices")
    assert {(r["name"], r["author"]) for r in listed("removals")} == {
        (name, me) for name in ("m", "other", "UTC")
    }
