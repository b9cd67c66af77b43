"""Compares a database with what must follow from a world. Each check yields what is wrong.

The models share no code with the product, and know nothing of the order of arrival.
"""

from bisect import bisect_right
from collections import Counter
from datetime import timedelta
from zoneinfo import ZoneInfo

from tests.faults.world import LOCATIONS, ZONE
from tests.shipments.model import OUTCOME, outcome
from tests.tracking.model import track, tracked

HOUR = timedelta(hours=1)
METERING_VIEWS = ["metering.hourly", "metering.daily", "metering.monthly", "metering.gaps"]
SITE_VIEWS = METERING_VIEWS + [
    f"tracking.{name}"
    for name in (
        *("assets", "movements", "loads", "stacks", "trips", "labels", "exceptions"),
        *("load_counts", "exception_counts", "cycle_times"),
    )
]


def differences(what, expected, found):
    """Compares with multiplicity, so a row that is there twice is one too many."""
    expected, found = Counter(expected), Counter(found)
    for verdict, rows in (("lost", expected - found), ("too many", found - expected)):
        if rows:
            yield f"{what}: {rows.total():,} {verdict}, such as {next(iter(rows))}"


def check_site(world, db, cut_off=()):
    """`cut_off` are the parcels that should be dead letters."""
    yield from _reads(world, db)
    yield from _shipments(world, db)
    yield from check_meters(world, db)
    unexplained = db.column(
        "select coalesce(payload ->> 'preview', last_error) from core.dead_letters"
        " where last_error !~ '^(missing_stack|no_baskets):'"
    )
    yield from differences("dead letters", [parcel.body for parcel in cut_off], unexplained)


def _counted(db, tenant, kind, expected):
    query = "select sum(accepted) from core.ingest_totals where tenant = %s and kind = %s"
    if (found := db.value(query, tenant, kind)) != expected:
        yield f"{kind} of {tenant}: {found} were counted as new, and {expected} were sent"


def _reads(world, db):
    stored = db.rows("select device, epc, read_at, antenna, rssi::int from iot.tag_reads")
    yield from differences("tag reads", world.reads, stored)
    yield from _counted(db, "default", "reads", len(world.reads))
    assets, movements = track(world.reads, lambda read: LOCATIONS[read.device])
    found_assets, found_movements = tracked(db)
    yield from differences("assets", assets.items(), found_assets.items())
    yield from differences("movements", movements, found_movements)


def _shipments(world, db):
    labels = [label for week in world.weeks for label in week.labels]
    stored = db.rows("select read_at, image, oblpn from iot.camera_reads")
    yield from differences("camera reads", labels, stored)
    yield from _counted(db, "default", "cameras", len(labels))
    listed = sum(len(each.oblpns) for week in world.weeks for each in week.listings)
    yield from _counted(db, "default", "manifests", listed)
    weeks = [outcome(*week) for week in world.weeks]
    for n, what in enumerate(["loads", "trips", "waiting labels"]):
        expected = [row for week in weeks for row in week[n]]
        yield from differences(what, expected, db.rows(f"select {OUTCOME[n]} true"))


def check_meters(world, db, tenant="default"):
    stored = db.rows(
        "select device, time, active_power_kw, energy_imported_kwh from metering.measurements"
    )
    yield from differences(f"measurements of {tenant}", world.measurements, stored)
    yield from _counted(db, tenant, "meters", len(world.measurements))
    hours, days = {}, Counter()
    for device, points in world.true_registers.items():
        for hour, kwh in _hourly(points):
            hours[device, hour] = kwh
            days[device, hour.astimezone(ZoneInfo(ZONE)).date()] += kwh
    for bucket, view, expected in (("hour", "hourly", hours), ("day", "daily", days)):
        rows = db.rows(f"select device, {bucket}, kwh_imported from metering.{view}")
        found = {(device, start): kwh or 0 for device, start, kwh in rows}
        wrong = [k for k in {*expected, *found} if abs(expected.get(k, 0) - found.get(k, 0)) > 1e-6]
        if wrong:
            yield f"{view} kWh of {tenant}: {len(wrong):,} wrong, such as {min(wrong)}"


def _hourly(points):
    """The rise of a register in each hour, spread evenly between its good readings."""

    def level(moment):
        n = bisect_right(points, moment, key=lambda point: point[0])
        if n in (0, len(points)):
            return points[max(n - 1, 0)][1]
        (t0, e0), (t1, e1) = points[n - 1 : n + 1]
        return e0 + (e1 - e0) * ((moment - t0) / (t1 - t0))

    hour = points[0][0].replace(minute=0, second=0)
    while hour <= points[-1][0]:
        yield hour, level(hour + HOUR) - level(hour)
        hour += HOUR


def check_same(views, undisturbed, db):
    """Every column must be equal, except those that merely number rows in order of arrival."""
    ignored = "{tenant,load_id,exception_id,movement_id,page_key}"
    for view in views:
        query = f"select (to_jsonb(v) - '{ignored}'::text[])::text from {view} v"
        yield from differences(
            f"{view} against the undisturbed run", undisturbed.column(query), db.column(query)
        )
