"""waypost import meters"""

import json
import shlex
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from itertools import islice
from typing import TYPE_CHECKING, Any

import click

from waypost.cli.base import Target, import_group, tenant_option, with_target
from waypost.cli.import_options import (
    dry_run_option,
    file_argument,
    file_options,
    split_pairs,
    time_zone_option,
)
from waypost.cli.import_report import SHOWN_PROBLEMS, conclude, progress, say
from waypost.database import Connection, one, value
from waypost.errors import WaypostError
from waypost.files.options import ReadOptions

if TYPE_CHECKING:
    from waypost.files.meters import MeterFile

_BATCH_ROWS = 5000
_BATCH_CHARACTERS = 4_000_000


@import_group.command("meters")
@file_argument
@click.option("--device", help="The meter. Not needed if a column names it.")
@time_zone_option
@click.option("--site", help="Add unknown meters to this site, and the site if it is new.")
@dry_run_option
@click.option("--unit", "units", multiple=True, help="For numbers without one: kWh, Wh, kW, W...")
@click.option(
    "--values",
    type=click.Choice(["register", "interval"]),
    help="Whether energy counts up, or is the amount of each interval.",
)
@click.option(
    "--time-marks", type=click.Choice(["start", "end"]), help="Which end of its interval a time is."
)
@click.option("--interval", metavar="LENGTH", help="The length of each interval: 15min, 1h, 1d.")
@click.option(
    "--where", metavar="HEADER=VALUE", multiple=True, callback=split_pairs, help="Only these rows."
)
@click.option("--as-is", is_flag=True, help="Go on though many times repeat or do not exist.")
@file_options
@tenant_option
@with_target
def command(
    target: Target,
    tenant: str,
    file: str,
    options: ReadOptions,
    site: str | None,
    dry_run: bool,
    **flags: Any,
) -> None:
    """Import a meter's readings from CSV or xlsx ("-" is standard input). Safe to repeat.

    Times are in the zone of the meter's site unless the file or --time-zone says otherwise.

    --column takes time, date, start, end, duration, device, register, tariff, unit, import,
    export, power, reactive_power, apparent_power, power_factor, voltage and frequency.
    """
    from waypost.files.meters import MeterOptions, describe, open_meter_file

    asked = MeterOptions(**flags)
    with ExitStack() as stack:
        has_database = target.url or target.server.exists or not dry_run
        db = stack.enter_context(target.connect("import")) if has_database else None
        zones = _zones(db, tenant, "devices", "device")
        site_zone = _zones(db, tenant, "sites", "site").get(site or "")
        if site and not site_zone and not asked.time_zone:
            raise WaypostError(f"there is no site {site!r}", "Give --time-zone too, to add it.")
        with progress() as report:
            found = stack.enter_context(
                open_meter_file(file, asked, options, lambda d: zones.get(d, site_zone), report)
            )
        say(describe(found))
        say(f"Set aside {bad['reason']}" for bad in islice(found.stage.rejected(), SHOWN_PROBLEMS))
        unknown = [device for device in found.devices if device not in zones]
        if dry_run or not db:
            say(_preview(found))
            return
        if site:
            _add_meters(db, tenant, site, site_zone or asked.time_zone, unknown)
            unknown = []
        counts = _store(db, tenant, found)
    say(_waiting(device, tenant) for device in unknown[:SHOWN_PROBLEMS])
    conclude(counts, "Rows")


def _zones(db: Connection | None, tenant: str, view: str, name: str) -> dict[str, str]:
    query = f"select {name} as name, time_zone from metering.{view} where tenant = %s"
    return {row["name"]: row["time_zone"] for row in db.execute(query, [tenant])} if db else {}


def _add_meters(db: Connection, tenant: str, site: str, zone: str | None, names: list[str]) -> None:
    with db.transaction():
        for device in names:
            db.execute("select metering.add_site(%s, %s, %s)", [tenant, site, zone])
            db.execute("select metering.add_device(%s, %s, %s)", [tenant, site, device])
    say(f"Added meter {device!r} to site {site!r}" for device in names[:SHOWN_PROBLEMS])


def _batches(items: Iterable[dict[str, Any]]) -> Iterator[str]:
    texts: list[str] = []
    size = 0
    for item in items:
        texts.append(json.dumps(item))
        size += len(texts[-1])
        if len(texts) == _BATCH_ROWS or size > _BATCH_CHARACTERS:
            yield f"[{','.join(texts)}]"
            texts, size = [], 0
    if texts:
        yield f"[{','.join(texts)}]"


def _store(db: Connection, tenant: str, found: "MeterFile") -> Counter[str]:
    counts: Counter[str] = Counter()
    for batch in _batches(found.stage.rejected()):
        cursor = db.execute("select metering.reject_rows(%s, %s::jsonb)", [tenant, batch])
        counts["rejected"] += value(cursor)
    with progress() as report:
        for batch in _batches(found.rows(report)):
            query = "select * from metering._import_rows(%s, %s::json)"
            counts.update(one(db.execute(query, [tenant, batch])))
    return counts


def _preview(found: "MeterFile") -> Iterator[str]:
    count = 0
    amounts = {"interval_imported_kwh": 0.0, "interval_exported_kwh": 0.0}
    for count, row in enumerate(found.rows(), 1):
        if count <= 3:
            yield json.dumps(row, ensure_ascii=False)
        for name in amounts:
            amounts[name] += row.get(name, 0)
    if any(amounts.values()):
        yield "The intervals add up to {:,.3f} kWh imported and {:,.3f} exported".format(
            *amounts.values()
        )
    yield f"Dry run: {count:,} rows and {found.stage.rejects:,} unreadable; nothing was written"


def _waiting(device: str, tenant: str) -> str:
    add = ["waypost", "meters", "add", device, "--site", "SITE"]
    add += ["--tenant", tenant] * (tenant != "default")
    return (
        f"There is no meter {device!r} yet, so its rows wait for it. "
        f'Add it with "{shlex.join(add)}", or import again with --site.'
    )
