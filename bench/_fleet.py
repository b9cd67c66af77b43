"""Meters and customers for the fleet's benchmark."""

import json
import random
from datetime import UTC, datetime, timedelta
from uuid import UUID

from waypost.postgres.database import Connection, one

METERS, BATCH = 50, 5000
_START = datetime.now(UTC).replace(second=0, microsecond=0) - timedelta(days=7)
_STEP = timedelta(seconds=20)


def add_meters(db: Connection) -> None:
    db.execute("select metering.add_site('default', 'Plant', 'Europe/Brussels')")
    query = "select metering.add_device('default', 'Plant', 'm' || n) from generate_series(0, %s) n"
    db.execute(query, [METERS - 1])
    db.execute("select core.work()")


def catalog() -> dict[str, list[dict[str, str]]]:
    """The same meters, as a site would push them."""
    site = str(UUID(int=0))
    return {
        "sites": [{"id": site, "name": "Plant"}],
        "devices": [{"id": str(UUID(int=n)), "site_id": site} for n in range(METERS)],
    }


def batch(number: int, by_uuid: bool = False, steps: int = BATCH // METERS) -> str:
    """Every meter's next readings, with all eight fields rounded as meters round them."""
    rng = random.Random(number)
    names = [
        {"device_id": str(UUID(int=n))} if by_uuid else {"device": f"m{n}"} for n in range(METERS)
    ]
    rows = [
        name
        | {
            "time": (_START + step * _STEP).isoformat(),
            "active_power_kw": round(rng.uniform(2, 9), 3),
            "reactive_power_kvar": round(rng.uniform(0, 2), 3),
            "apparent_power_kva": round(rng.uniform(2, 10), 3),
            "power_factor": round(rng.uniform(0.8, 1), 3),
            "voltage_v": round(rng.uniform(225, 235), 1),
            "frequency_hz": round(rng.uniform(49.9, 50.1), 2),
            "energy_imported_kwh": round(1000 + (step + rng.random()) * 0.03, 3),
            "energy_exported_kwh": 0,
        }
        for step in range(number * steps, (number + 1) * steps)
        for name in names
    ]
    return json.dumps(rows, separators=(",", ":"))


def ingest(db: Connection, bodies: list[str]) -> None:
    for body in bodies:
        stored = one(db.execute("select * from metering.ingest('default', %s::json)", [body]))
        assert stored["accepted"] == BATCH


_CUSTOMERS = """
    create temporary table added as
    with tenants as (
        insert into core.tenant (code) select 'C' || n from generate_series({first}, {last}) n
        returning tenant_id, code
    )
    table tenants;
    insert into fleet.customer (tenant_id, name, token_digest)
    select tenant_id, 'Customer ' || code, core._digest(code) from added;
    insert into fleet.customer_state (tenant_id, last_seen_at) select tenant_id, now() from added;
    insert into metering.site (tenant_id, site_id, name, time_zone)
    select tenant_id, 1, 'Plant', 'Europe/Brussels' from added;
    insert into metering.meter (tenant_id, meter_id, site_id, device, name)
    select tenant_id, n, 1, n, n from added, generate_series(1, 5) n;
    insert into metering.stay (tenant_id, meter_id, site_id)
    select tenant_id, n, 1 from added, generate_series(1, 5) n;
    insert into metering.meter_state (tenant_id, meter_id, first_at, last_at, power_at, power_kw)
    select tenant_id, n, now() - interval '8 days', now(), now(), 5
    from added, generate_series(1, 5) n;
    insert into metering.day (
        tenant_id, meter_id, day, samples, power_samples, energy_in, energy_out, interpolated,
        has_reset
    )
    select tenant_id, n, current_date - age, 1440, 1440, 1e11, 0, false, false
    from added, generate_series(1, 5) n, generate_series(-1, 8) age;
    insert into fleet.traffic
    select tenant_id, date_trunc('hour', now()) - age * interval '1 hour', 60, 300, 1800, 60
    from added, generate_series(0, 24) age;
    insert into fleet.ingest_event (
        tenant_id, received_at, id, status, requests, rows_accepted, rows_duplicate, rows_rejected
    )
    select tenant_id, now() - age * interval '1 minute', gen_random_uuid(), 200, 1, 5, 0, 0
    from added, generate_series(1, case when code = 'C77' then 43200 else 10 end) age;
    drop table added
"""


def add_customers(db: Connection, first: int, last: int) -> None:
    """Customers with five meters, ten days of totals and a log, written straight to the tables."""
    db.execute(_CUSTOMERS.format(first=first, last=last).encode())
    db.execute("vacuum analyze")
