"""Compares a database with a chapter or with the reference. Each check yields what is wrong."""

from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

from tests.faults.traffic import STRAGGLING_ANTENNA
from tests.faults.world import WEEK, ZONE
from tests.shipments.model import OUTCOME

METERING_VIEWS = [
    f"metering.{name}" for name in ("hourly", "daily", "monthly", "gaps", "anomalies", "conflicts")
]
SITE_VIEWS = METERING_VIEWS + [
    f"tracking.{name}"
    for name in (
        *("assets", "tags", "movements", "stock", "loads", "stacks", "trips", "labels"),
        *("exceptions", "load_counts", "exception_counts", "cycle_times"),
    )
]
# Rows fall into buckets by their hash. Only the rows of some buckets that differ are fetched.
_BUCKETS, _BUCKETS_FETCHED, _ROWS_SHOWN = 4096, 128, 40


def differences(what, expected, found):
    """Compares with multiplicity, so a row that is there twice is one too many.

    A problem's first line sums it up, and the others show its first rows.
    """
    expected, found = Counter(expected), Counter(found)
    if dict.__eq__(expected, found):
        return
    for verdict, rows in (("lost", expected - found), ("too many", found - expected)):
        if shown := sorted(map(_in_words, rows))[:_ROWS_SHOWN]:
            yield f"{what}: {rows.total():,} {verdict}, such as " + "\n    ".join(shown)


def _in_words(row):
    return ", ".join(map(str, row)) if isinstance(row, tuple) else str(row)


def compare(what, reference, expected, db, found):
    """The same for the rows of two queries, which may be more than memory holds."""
    rows = "(select t::text as line, hashtextextended(t::text, 0) as hash from ({}) t) t"
    bucket = f"hash & {_BUCKETS - 1}"

    def in_both(query):
        with ThreadPoolExecutor() as pool:
            sides = [(reference, expected), (db, found)]
            return list(pool.map(lambda s: s[0].rows(query.format(rows.format(s[1]))), sides))

    ours, theirs = in_both(f"select {bucket}, count(*), sum(hash) from {{}} group by 1")
    if differing := sorted({row[0] for row in set(ours) ^ set(theirs)}):
        if len(differing) > _BUCKETS_FETCHED:
            what += f" (in {_BUCKETS_FETCHED} of {len(differing):,} buckets that differ)"
        wanted = f"array{differing[:_BUCKETS_FETCHED]}"
        yield from differences(
            what, *in_both(f"select line from {{}} where {bucket} = any({wanted})")
        )


def check_reads(chapter, db, since=None):
    """Each of a chapter's tag reads is stored once: all of them, or those from a time on."""
    since = since or chapter.start
    stored = db.rows(
        "select device, epc, read_at, antenna, rssi::int from iot.tag_reads"
        " where read_at >= %s and read_at < %s",
        *(since, chapter.start + WEEK),
    )
    sent = [read for read in chapter.reads if read.time >= since]
    yield from differences(f"tag reads of chapter {chapter.number}", sent, stored)


def check_expiry(chapter, moment, db):
    """Reads were let expire up to a moment of this chapter, and the retention has moved on since.

    The horizon trails the retention, deleting trails the horizon, and clocks have offsets.
    """
    limit = db.value("select now() - retention from iot.read_storage")
    yield from check_reads(chapter, db, since=limit)
    query = "select count(*) from iot.tag_reads where read_at < %s"
    if left := db.value(query, moment - timedelta(hours=1)):
        yield f"retention: {left:,} reads are left from an hour or more before {moment}"


def check_dead_letters(db, cut_off=(), stragglers=()):
    """Copies of expired reads may be dead letters too, since a listener may lag that far."""
    unexplained = db.column(
        "select coalesce(payload ->> 'preview', last_error) from core.dead_letters"
        " where last_error !~ '^(missing_stack|no_baskets|expired_time):'"
    )
    yield from differences("dead letters", [parcel.body for parcel in cut_off], unexplained)
    expired = db.column(
        "select (payload #>> '{event,time}')::timestamptz from core.dead_letters"
        " where last_error ~ '^expired_time:' and payload #>> '{event,antenna}' = %s",
        str(STRAGGLING_ANTENNA),
    )
    yield from differences("reads that came after they had expired", stragglers, expired)


def check_tracking(reference, db):
    for what, found in [
        ("assets", "epc, location, last_seen_at from tracking.assets"),
        ("movements", "epc, from_location, to_location, moved_at from tracking.movements"),
        ("camera_reads", "read_at, image, oblpn from iot.camera_reads"),
        ("loads", f"{OUTCOME[0]} true"),
        ("trips", f"{OUTCOME[1]} true"),
        ("waiting_labels", f"{OUTCOME[2]} true"),
    ]:
        yield from compare(what, reference, f"table model.{what}", db, f"select {found}")
    yield from _corrections(reference, db, "tracking", "default")
    for kind in ("reads", "cameras", "manifests"):
        yield from _counted(reference, db, kind, "default")


def check_meters(reference, db, tenant="default"):
    stored = "select device, time, active_power_kw, energy_imported_kwh from metering.measurements"
    yield from compare(
        f"measurements of {tenant}", reference, "table model.measurements", db, stored
    )
    yield from _corrections(reference, db, "metering", tenant)
    yield from _counted(reference, db, "meters", tenant)
    day = f"(hour at time zone '{ZONE}')::date"
    for view, column, start in (("hourly", "hour", "hour"), ("daily", "day", day)):
        rows = reference.rows(f"select device, {start}, sum(kwh) from model.hourly group by 1, 2")
        expected = Counter({(device, start): kwh for device, start, kwh in rows})
        rows = db.rows(f"select device, {column}, kwh_imported from metering.{view}")
        found = Counter({(device, start): kwh or 0 for device, start, kwh in rows})
        if wrong := sorted(k for k in {*expected, *found} if abs(expected[k] - found[k]) > 1e-6):
            shown = [f"{_in_words(k)}: {found[k]}, not {expected[k]}" for k in wrong[:_ROWS_SHOWN]]
            yield f"{view} kWh of {tenant}: {len(wrong):,} wrong, such as " + "\n    ".join(shown)


def _corrections(reference, db, schema, tenant):
    yield from differences(
        f"corrections of {schema} of {tenant}",
        reference.rows("select reason, is_undone from model.corrections where schema = %s", schema),
        db.rows(f"select reason, undone_at is not null from {schema}.corrections"),
    )


def _counted(reference, db, kind, tenant):
    expected = reference.value("select sum(facts) from model.accepted where kind = %s", kind)
    query = "select sum(accepted) from core.ingest_totals where tenant = %s and kind = %s"
    if (found := db.value(query, tenant, kind)) != expected:
        yield f"{kind} of {tenant}: {found} were counted as new, and {expected} were sent"


def check_same(views, reference, db, tenant="default"):
    """Every column must be equal, except those that tell when or in what order rows arrived."""
    ignored = "{tenant,load_id,exception_id,movement_id,page_key,found_at}"
    for view in views:
        query = f"select to_jsonb(v) - '{ignored}'::text[] from {view} v"
        what = f"{view} of {tenant} against the undisturbed run"
        yield from compare(what, reference, query, db, query)
