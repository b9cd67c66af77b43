import json

import pytest

from waypost.files import ReadOptions
from waypost.files.meters import MeterOptions, open_meter_files, warnings
from waypost.files.meters.store import lookups, rows_of
from waypost.postgres import database

SHORT = {
    "interval_imported_kwh": "in",
    "interval_exported_kwh": "out",
    "interval_seconds": "s",
    "energy_imported_kwh": "IN",
    "energy_exported_kwh": "OUT",
    "active_power_kw": "kW",
    "voltage_v": "V",
}


@pytest.fixture(scope="module")
def read(server, template):
    """Reads a meter file, whose lines may be joined by " / ", and stores nothing.

    Gives rows as "01-15 00:00 in=0.25 s=900" in UTC, then the reasons of unreadable lines. The
    warnings are left in `read.warnings`. No database can be cloned while a module has this.
    """

    def read(data, columns=(), zones=None, members=(), **flags):
        options = MeterOptions(**{"device": "m", "time_zone": "UTC"} | flags)
        data = data.replace(" / ", "\n").encode() if isinstance(data, str) else data
        reading, known = (
            ReadOptions(columns=columns, members=members),
            lookups(db, (zones or {}).get),
        )
        with open_meter_files(data, options, reading, known) as (files, passed):
            read.warnings = [text for file in files for text in warnings(file)] + passed
            with rows_of(db, files) as rows:
                found = [_short(row) for batch in rows.batches() for row in json.loads(batch)]
            return found + [bad["reason"] for file in files for bad in file.stage.rejected()]

    with database.connect(server.url(template("site")), "test") as db:
        yield read


def _short(row):
    device, time, _ = row.pop("device"), row.pop("time"), row.pop("line")
    values = [f"{short}={row.pop(name):.10g}" for name, short in SHORT.items() if name in row]
    return " ".join([device] * (device != "m") + [time[5:10], time[11:16], *values, *row])
