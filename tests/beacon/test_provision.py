"""The installer's commands: bleak, the fake BlueZ and the real API."""

import asyncio
import itertools
import json
import logging
from dataclasses import replace
from uuid import UUID

import httpx
import pytest

from tests.beacon.fake_beacons import Beacon, FakeCP27, FakeKBeacon
from tests.beacon.helpers import FAST, call, health, open_business
from tests.support import processes
from tests.support.system import eventually, free_port
from waypost.ble.client import Api, UnreachableError, open_api
from waypost.ble.locate import locate
from waypost.ble.provision import Job, Provisioner, StepError
from waypost.demo import cafe as demo
from waypost.errors import WaypostError
from waypost.postgres import database

JOB = Job("caf", "Patio", beacon="bc5729010203")


class InterruptionError(Exception):
    pass


@pytest.fixture
def provision(db, api_url, bluez, cafe):
    token = db.token("admin")

    def run(timing=FAST, stop_after=None, **changes):
        said = {}

        def progress(step, outcome):
            said[step] = outcome
            if step == stop_after:
                raise InterruptionError

        async def main():
            async with open_api(api_url, token, use_proxy=False) as api:
                await Provisioner(api, replace(JOB, **changes), progress, timing).run()

        asyncio.run(main())
        return said

    return run


@pytest.fixture
def laptop(db, api_url, bus):
    """The environment of a computer that has a token and no database."""
    return {"WAYPOST_URL": api_url, "WAYPOST_TOKEN": db.token("admin"), "no_proxy": "127.0.0.1"}


def test_a_run_resumes_after_any_step(db, bluez, provision):
    for step in range(1, 9):
        beacon = bluez.add(FakeKBeacon(f"BC:57:29:00:00:0{step}"))
        job = {"beacon": beacon.address, "business": str(100 + step)}
        call(db, "add_business", 100 + step, "Bar")
        with pytest.raises(InterruptionError):
            provision(stop_after=step, **job)
        said = provision(**job)
        assert list(said) == list(range(1, 10))
        assert said[6].startswith("already" if step >= 6 else "written")
        assert beacon.on_air[1:] == (step, 0, -59)
        assert len(call(db, "list_service_points", 100 + step)) == 1
        history = call(db, "list_hardware_history", beacon.address)
        assert [event["event"] for event in history] == ["verified", "assigned", "added"]


@pytest.mark.parametrize(
    ("fault", "step", "words", "status"),
    [
        ({"rssi": None}, 5, "was not heard", []),
        ({"password": "not the default"}, 5, "refused the password", []),
        ({"drop_at": [6, 12, 18, 24]}, 6, "link to the beacon dropped", []),
        (
            {"stuck": True},
            8,
            "UUID is 7777772e.*major is 1, not 0; minor is 1, not 3",
            ["assigned"],
        ),
        ({"company": 0xFFFF}, 8, "company id is 0xFFFF", ["assigned"]),
    ],
)
def test_a_fault_names_its_step_and_the_next_run_ends_well(
    db, bluez, provision, fault, step, words, status
):
    beacon = bluez.add(FakeKBeacon(**fault))
    with pytest.raises(StepError, match=words) as failure:
        provision(replace(FAST, find=1, verify=1), interval_ms=100)
    assert failure.value.step == step
    assert [row["status"] for row in call(db, "list_hardware")] == status
    vars(beacon).update({name: getattr(FakeKBeacon(), name) for name in fault})
    provision()
    assert health(db, beacon.address)["health"] == "ok"


def test_another_beacon_with_the_right_address_verifies_nothing(db, bluez, cafe, provision):
    bluez.beacons += [FakeKBeacon(stuck=True), Beacon("02:00:00:00:00:01", *cafe, 3)]
    with pytest.raises(StepError, match="not as registered"):
        provision(replace(FAST, verify=1), interval_ms=100, tx_power=-57)


def test_a_beacon_in_service_is_not_overwritten_unless_moved(db, bluez, provision):
    beacon, spare = bluez.add(FakeKBeacon()), bluez.add(FakeCP27())
    provision()
    with pytest.raises(StepError, match=r"Step 5 .* is already assigned to service point 4"):
        provision(service_point="Table 1")
    assert beacon.on_air[2] == 3
    provision(service_point=None, service_point_id=1, move=True)
    assert beacon.on_air[2] == 0
    for _ in range(2):
        provision(service_point="Table 1", beacon=spare.address, replaces=beacon.address)
    assert [row["health"] for row in call(db, "list_hardware")] == ["ok", "retired"]


def test_an_unclear_business_is_not_guessed(db, provision):
    open_business(db, 2, "Café Two", 0)
    with pytest.raises(StepError, match=r"Step 1 .* Café \(id 1\), Café Two \(id 2\)"):
        provision()
    with pytest.raises(StepError, match="No business is 'Pub'"):
        provision(business="Pub")


def test_a_killed_command_resumes(db, bluez, cafe, laptop, spawn):
    beacon = bluez.add(FakeCP27())
    command = ["beacon", "provision", "--business", "1", "--service-point", "Table 2"]
    command += ["--beacon", beacon.address]
    first = spawn(*command, **laptop)
    eventually(lambda: len(beacon.writes) > 8)
    first.kill()
    done = processes.run(*command, **laptop)
    assert done.returncode == 0, done.stderr
    assert [line[:5] for line in done.stdout.splitlines()] == [f"[{n}/9]" for n in range(1, 10)]
    assert beacon.on_air == (*cafe, 1, -59)
    assert health(db, beacon.address)["battery_mv"] == 2980


def test_scan_names_places_and_reports_health(db, bluez, cafe, laptop):
    beacon = bluez.add(FakeKBeacon(on_air=(*cafe, 1, -59)))
    bluez.add(FakeCP27(rssi=-70))
    call(db, "register_hardware", beacon.address, 1, 2, *cafe, 1)
    done = processes.run("beacon", "scan", "--seconds=0.5", "--report", "--json", **laptop)
    assert [row["place"] for row in json.loads(done.stdout)] == ["Café, Table 2", None]
    row = health(db, beacon.address)
    assert (row["last_rssi"], row["battery_percent"]) == (-50, 100)
    assert "Table 3" in processes.run("beacon", "service-points", 1, "3", **laptop).stdout


def test_scan_reports_every_frame_and_names_a_uuid_sent_backwards(db, bluez, cafe, laptop):
    beacon = bluez.add(Beacon("02:00:00:00:00:01", *cafe, 1))
    backwards = Beacon(beacon.address, UUID(bytes=UUID(cafe[0]).bytes[::-1]), cafe[1], 1)
    beacon.advert = itertools.cycle([beacon.advert(), backwards.advert()]).__next__
    call(db, "register_hardware", beacon.address, 1, 2, *cafe, 1)
    done = processes.run("beacon", "scan", "--seconds=1", "--report", "--json", **laptop)
    assert sorted(row["place"] for row in json.loads(done.stdout)) == [
        "Café, Table 2",
        "Café, Table 2 (but its UUID is sent backwards)",
    ]
    assert health(db, beacon.address)["mismatches"] == []


def test_locate_follows_the_strongest_table(db, bluez, cafe, laptop, spawn):
    near = bluez.add(Beacon("02:00:00:00:00:01", *cafe, 0))
    bluez.add(Beacon("02:00:00:00:00:02", *cafe, 1, rssi=-60))
    bluez.add(Beacon("02:00:00:00:00:03", *cafe, 2, rssi=-30, company=0xFFFF))
    app = laptop | {"WAYPOST_TOKEN": db.token("resolve")}
    running = spawn("beacon", "locate", "--profile=walking", **app)
    running.wait_for("Café, Table 1 (business_locked)")
    near.rssi, bluez.beacons[1].rssi = -80, -45
    running.wait_for("Café, Table 2 (stronger)")


def test_locate_rides_out_a_server_that_is_away(db, api_url, bluez, cafe):
    bluez.add(Beacon("02:00:00:00:00:01", *cafe, 0))
    outages, away = [], iter(range(3))

    class Flaky(httpx.AsyncHTTPTransport):
        async def handle_async_request(self, request):
            if request.method == "POST" and next(away, None) is not None:
                raise httpx.ConnectError("no route")
            return await super().handle_async_request(request)

    def stop(state):
        raise InterruptionError(state["service_point_name"])

    async def main():
        async with httpx.AsyncClient(
            base_url=f"{api_url}/api/beacon-sharding/",
            headers={"Authorization": f"Bearer {db.token('resolve')}"},
            transport=Flaky(),
        ) as http:
            await locate(Api(http), "default", 60, stop, outages.append, scan_seconds=0.1)

    with pytest.raises(InterruptionError, match="Table 1"):
        asyncio.run(main())
    assert outages == ["The server did not answer: no route"]


def test_no_adapter_is_one_clear_line(bluez):
    bluez.objects.clear()
    done = processes.run("beacon", "scan")
    assert done.returncode == 1
    (line,) = done.stderr.splitlines()
    assert "No Bluetooth adapters found" in line
    assert "Run this on a computer with" in line


@pytest.mark.parametrize(
    ("url", "token", "error", "words"),
    [
        (f"http://127.0.0.1:{free_port()}", "x", UnreachableError, "did not answer"),
        ("127.0.0.1", "x", WaypostError, "--url"),
        ("http://127.0.0.1:99999", "x", WaypostError, "--url"),
        ("http://127.0.0.1", "", WaypostError, "--token"),
    ],
    ids=["unreachable", "no scheme", "no such port", "no token"],
)
def test_a_bad_server_or_token_is_named(url, token, error, words):
    async def ask():
        async with open_api(url, token, use_proxy=False) as api:
            await api.get("businesses")

    with pytest.raises(error, match=words):
        asyncio.run(ask())


def test_the_demo_guest_finds_two_tables_and_leaves(db, api_url, caplog):
    caplog.set_level(logging.INFO, demo.log.name)
    with database.connect(db.url, "test") as connection:
        beacons = demo.open_cafe(connection)
        assert demo.open_cafe(connection) == beacons
    assert [row["health"] for row in call(db, "list_hardware")] == ["ok"] * 5 + ["low_battery"]

    async def watch():
        async with open_api(api_url, db.token("resolve"), use_proxy=False) as api:
            guest = asyncio.create_task(demo.visit(api, beacons, seconds_per_scan=0))
            while not (guest.done() or ("(lost)" in caplog.text and "(stronger)" in caplog.text)):
                await asyncio.sleep(0.05)
            assert guest.cancel()

    asyncio.run(watch())
    assert "now at: Café Waypost, Table" in caplog.text
