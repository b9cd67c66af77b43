"""So many days in the life of a site or a hub, entered through the public functions."""

import json
import uuid
from datetime import UTC, datetime, timedelta
from functools import partial
from typing import Any

from waypost.demo.readers import basket_epc
from waypost.postgres.database import Connection, value

METERS = 10
CUSTOMERS = 5
_ROUND = {"gantry": "packing", "out": "shipping", "in": "returns", "wash": None}
_LOADS_A_DAY, _BASKETS_A_LOAD = 4, 50

_json = partial(json.dumps, default=datetime.isoformat)


def _starts(days: int) -> list[datetime]:
    """Oldest first; the last day has just ended."""
    now = datetime.now(UTC).replace(minute=0, second=0, microsecond=0)
    return [now - timedelta(days=n) for n in range(days, 0, -1)]


def _readings(start: datetime, count: int = 96) -> list[dict[str, Any]]:
    times = (start + timedelta(minutes=15 * n) for n in range(count))
    return [
        {"time": t, "active_power_kw": 36, "energy_imported_kwh": t.timestamp() / 100}
        for t in times
    ]


def fill_site(db: Connection, days: int) -> None:
    for device, role in _ROUND.items():
        db.execute("select tracking.map_device('default', %(d)s, %(d)s)", {"d": device})
        db.execute("select tracking.set_location_role('default', %s, %s)", [device, role])
    db.execute("select tracking.map_device('default', 'cam', 'gantry')")
    db.execute("select metering.add_site('default', 'Plant', 'Europe/Berlin')")
    db.execute(
        "select metering.add_device('default', 'Plant', 'm' || n) from generate_series(1, %s) n",
        [METERS],
    )
    for day, start in enumerate(_starts(days)):
        _ship(db, day, start, returning=day < days - 1)
        _meter(db, start)
        db.execute("select core.work('queues')")
        _correct(db, start)
    db.execute("select alert.evaluate('default')")
    _onboard(db, 100 * days)


def _ship(db: Connection, day: int, start: datetime, returning: bool) -> None:
    """New baskets go out on each load, and one of them is never seen again."""
    reads: dict[str, list[dict[str, Any]]] = {device: [] for device in _ROUND}
    lines, labels = [], []
    for load in range(day * _LOADS_A_DAY, (day + 1) * _LOADS_A_DAY):
        at = start + timedelta(hours=load % _LOADS_A_DAY)
        line = {"load": f"L{load}", "ship_at": at, "destination": f"Shop {load % 8}"}
        lines += [line | {"oblpn": f"S{load}"}, line | {"oblpn": f"UNSEEN{load}"}]
        labels.append({"image": f"{load}.jpg", "time": at, "oblpn": f"S{load}"})
        for step, device in enumerate(list(_ROUND)[: 4 if returning else 2]):
            serials = range(load * _BASKETS_A_LOAD + (step > 1), (load + 1) * _BASKETS_A_LOAD)
            time = at + timedelta(hours=step * step)
            reads[device] += [{"epc": basket_epc(serial), "time": time} for serial in serials]
    reads["wash"] += [{"epc": f"not hex {day} {n}", "time": start} for n in range(50)]
    db.execute("select iot.ingest_manifest('default', %s, %s)", [f"{day}.json", _json(lines)])
    db.execute("select iot.ingest_camera_reads('default', 'cam', %s)", [_json(labels)])
    for device, events in reads.items():
        db.execute("select iot.ingest_tag_reads('default', %s, %s)", [device, _json(events)])


def _meter(db: Connection, start: datetime) -> None:
    """Each meter has a gap and a conflict every day."""
    day = _readings(start)[8:]
    rows = [*day, day[0] | {"active_power_kw": 1}]
    batch = [row | {"device": f"m{n + 1}"} for n in range(METERS) for row in rows]
    db.execute("select metering.ingest('default', %s)", [_json(batch)])


def _correct(db: Connection, start: datetime) -> None:
    """Each correction is an entry of the audit trail too."""
    db.execute(
        "select tracking.correct('default', 'ignore_reads', 'A stray.', device => 'wash',"
        " since => t, until => t + '1 second')"
        " from generate_series(1, 3) n, cast(%s + n * interval '1 minute' as timestamptz) t",
        [start],
    )


def _onboard(db: Connection, businesses: int) -> None:
    ids = list(range(1, businesses + 1))
    names = [f"Business {n}" for n in ids]
    db.execute("select from beacon.onboard_businesses('default', %s, %s)", [ids, names])
    for n in ids[: businesses // 10]:
        db.execute("select beacon.add_service_point('default', %s, 1, 'Table 1')", [n])
        db.execute("select beacon.add_hardware('default', %s)", [f"B{n:06}"])
        db.execute("select beacon.move_hardware('default', %s, %s, 1)", [f"B{n:06}", n])


def fill_hub(db: Connection, days: int) -> None:
    """Each customer pushes three good batches a day, and a bad one every other day."""
    for n in range(CUSTOMERS):
        token = value(db.execute("select fleet.register_customer(%s, 'Customer')", [f"C{n}"]))
        site, meter = str(uuid.uuid4()), str(uuid.uuid4())
        push = partial(_push, db, token)
        push("sites", [{"Id": site, "Name": "Plant"}])
        push("devices", [{"Id": meter, "SiteId": site, "Name": "Main", "ExternalId": "main"}])
        for day, start in enumerate(_starts(days)):
            if day % 2 == 0:
                push("unknown", [], status=400)
            for hours in (0, 8, 16):
                rows = _readings(start + timedelta(hours=hours), 32)
                push("measurements", [row | {"DeviceId": meter} for row in rows])


def _push(db: Connection, token: str, kind: str, rows: list[Any], status: int = 200) -> None:
    query = "select status from fleet.ingest(%s, %s, %s)"
    assert value(db.execute(query, [token, kind, _json(rows).encode()])) == status
