"""Whatever the order of arrival, and whenever compression runs, the totals are the same."""

import random
from bisect import bisect_right
from datetime import UTC, datetime, timedelta
from itertools import pairwise
from zoneinfo import ZoneInfo

import pytest

from tests.metering.model import Meter
from tests.metering.support import HOUR, START, add_meter, close, compress, correct, derived, ingest

# Each starts shortly before a clock change, where the zone has one.
PLACES = [
    ("UTC", datetime(2024, 2, 28, 3, tzinfo=UTC)),
    ("Europe/Brussels", datetime(2023, 10, 28, 9, tzinfo=UTC)),
    ("Asia/Kathmandu", datetime(2024, 1, 31, 5, tzinfo=UTC)),
    ("Australia/Lord_Howe", datetime(2023, 9, 30, 1, tzinfo=UTC)),
    ("America/Havana", datetime(2023, 11, 4, 12, tzinfo=UTC)),
    ("America/St_Johns", datetime(2024, 3, 9, 12, tzinfo=UTC)),
]
OPTIONS = [
    {},
    {"wraps_at_kwh": 1000},
    {"max_gap": "10 minutes"},
    {"register": "net"},
    {"register": "daily"},
    {"max_power_kw": 700, "multiplier": 40},
    {"multiplier": 1000},
]


def times(rng, start, count):
    steps = rng.choice([[60], [900], [3600], [1, 59, 900, 3600, 7000, 100_000]])
    moment = start
    for _ in range(count):
        moment += timedelta(seconds=rng.choice(steps))
        yield moment


def deliver(db, rng, rows):
    """Send rows in pieces, some split by field, some twice, and mostly out of order."""
    pieces = []
    for row in rows:
        fields = [name for name in row if name not in ("device", "time")]
        parts = [[name] for name in fields] if rng.random() < 0.1 else [fields]
        for part in parts:
            if part != ["interval_seconds"]:
                kept = ["device", "time", "interval_seconds", *part]
                pieces.append({name: row[name] for name in kept if name in row})
    disorder = rng.choice([0, 3, 40, 10_000])
    order = sorted(range(len(pieces)), key=lambda n: n + rng.uniform(0, disorder))
    pieces = [pieces[n] for n in (order[::-1] if rng.random() < 0.2 else order)]
    while pieces:
        size = rng.choice([1, 1, 2, 7, 40])
        batch, pieces = pieces[:size], pieces[size:]
        assert ingest(db, batch)[2] == 0
        if rng.random() < 0.1:
            compress(db)
        if rng.random() < 0.1:
            assert ingest(db, batch) == (0, len(batch), 0)


def level_at(points, moment):
    """The energy used up to a moment, from true (time, energy) points."""
    n = bisect_right(points, moment, key=lambda point: point[0])
    if n in (0, len(points)):
        return points[max(n - 1, 0)][1]
    (t0, e0), (t1, e1) = points[n - 1 : n + 1]
    return e0 + (e1 - e0) * ((moment - t0) / (t1 - t0))


@pytest.mark.parametrize("seed", range(6))
def test_buckets_follow_the_register(db, seed):
    """The generator knows which readings it spoiled, and what was really used."""
    rng = random.Random(seed)
    zone, start = PLACES[seed % len(PLACES)]
    add_meter(db, zone=zone)
    rows, points, register, used, calm = [], [], 50_000.0, 0.0, 0
    reset_at = rng.choice([None, 70])
    for n, moment in enumerate(times(rng, start, 150)):
        rise = rng.choice([0, rng.randint(1, 2000) / 1000])
        register, used = round(register + rise, 3), used + rise
        if n == reset_at:
            register, used = 2000.0, used - rise
        reading, calm = register, calm + 1
        if calm > 3 and n < 148 and abs(n - 70) > 15 and rng.random() < 0.1:
            reading, calm = rng.choice([0, register - 1000, register + 4e6]), 0
        else:
            points.append((moment, used))
        rows.append({"device": "m", "time": moment, "energy_imported_kwh": reading})
    deliver(db, rng, rows)

    hours = db.rows("select hour, kwh_imported from metering.hourly order by hour")
    ends = [hour for hour, _ in hours[1:]] + [hours[-1][0] + HOUR]
    days = {}
    for (hour, kwh), end in zip(hours, ends, strict=True):
        assert kwh == close(level_at(points, end) - level_at(points, hour))
        day = hour.astimezone(ZoneInfo(zone)).date()
        days[day] = days.get(day, 0) + kwh
    assert dict(db.rows("select day, kwh_imported from metering.daily")) == close(days)
    totals = "select sum(kwh_imported), sum(samples)::int, bool_or(has_reset) from metering.monthly"
    assert db.row(totals) == (close(points[-1][1] - points[0][1]), 150, reset_at is not None)


def unruly_register(rng):
    """Glitches on glitches, resets, flicker and long runs of zeros."""
    value = rng.choice([0, 900])
    trouble = rng.choice([0.01, 0.05, 0.4])
    while True:
        value = round(value + rng.choice([0, 0.1, rng.random() * 5]), 3) % 1000
        yield value
        if rng.random() < trouble:
            odd = rng.choice([0, 0, None, None, 7, value - 0.1, value + 400, 1e300])
            yield from [odd] * rng.choice([1, 1, 2, 5, 14, 70])
            value = rng.choice([value, value, value, 0, value / 2])


@pytest.mark.parametrize("seed", range(12))
def test_any_order_gives_the_same_answer(db, seed):
    rng = random.Random(seed)
    zone, start = PLACES[seed % len(PLACES)]
    options = OPTIONS[seed % len(OPTIONS)]
    for device in ("m", "at_once"):
        add_meter(db, device, zone, **options)
    imported, exported = unruly_register(rng), unruly_register(rng)
    moments = list(times(rng, start, 260))
    rows = []
    for moment, following in pairwise(moments):
        row = {
            "voltage_v": 230.1,
            "active_power_kw": rng.choice([None, round(rng.uniform(-5, 20), 3)]),
            "energy_imported_kwh": next(imported),
            "energy_exported_kwh": next(exported) if seed % 2 else None,
        }
        if seed % 3 == 0 and rng.random() < 0.5:
            seconds = (following - moment).total_seconds()
            row |= {"interval_exported_kwh": rng.random(), "interval_seconds": seconds}
        known = {name: value for name, value in row.items() if value is not None}
        rows.append({"device": "m", "time": moment} | known)
    ingest(db, [row | {"device": "at_once"} for row in rows])
    deliver(db, rng, rows)

    expected = derived(db, "at_once")
    assert len(expected["measurements"]) == len(rows)
    assert derived(db) == expected
    for place in ("Asia/Tokyo", zone):
        db.execute("select metering.update_site('default', %s, time_zone => %s)", zone, place)
    assert derived(db) == expected


def any_rows(rng, count=120):
    """Every basis, coming and going. Sixteenths are exact in binary, and so scale exactly."""
    register = unruly_register(rng)
    moments = list(times(rng, START, count + 1))
    present = {"energy_imported_kwh"}
    for moment, following in pairwise(moments):
        row = {"device": "m", "time": moment, "voltage_v": 230}
        kwh = next(register)
        values = {
            "energy_imported_kwh": kwh and round(min(kwh, 4e9) * 16) / 16,
            "active_power_kw": rng.randint(-40, 200) / 16,
            "interval_imported_kwh": rng.randint(0, 3) / 16,
        }
        if rng.random() < 0.1:
            present ^= {rng.choice(sorted(values))}
        row |= {name: values[name] for name in sorted(present) if values[name] is not None}
        if "interval_imported_kwh" in row:
            row["interval_seconds"] = (following - moment).total_seconds() * rng.choice([1, 1, 3])
        yield row


def any_correction(rng, rows):
    since, until = sorted(row["time"] for row in rng.sample(rows, 2))
    span = rng.choice([{"since": since, "until": until}, {"since": until}, {"until": since}])
    field = rng.choice([{}, {"field": "energy_imported_kwh"}, {"field": "active_power_kw"}])
    return rng.choice(
        [
            {"action": "exclude"} | span | field,
            {"action": "scale", "factor": rng.choice([0.5, 4.0])} | span | field,
            {"action": "replace_meter", "since": since},
        ]
    )


def hourly(db, direction):
    query = f"select hour, kwh_{direction} from metering.hourly where kwh_{direction} > 1e-7"
    return dict(db.rows(f"{query} and device = 'm'"))


@pytest.mark.parametrize("seed", range(7))
def test_readings_corrections_and_undos_in_any_order_equal_the_model(db, seed):
    rng = random.Random(seed)
    options = rng.choice([{}, {}, {"max_power_kw": 60}, {"multiplier": 2}])
    add_meter(db, **options)
    rows = list(any_rows(rng))
    unsent = rng.choice([rows, rows, rows[::-1], rng.sample(rows, len(rows))])
    model, standing = Meter(**options), {}
    while unsent:
        size = rng.choice([1, 2, 7, 20])
        batch, unsent = unsent[:size], unsent[size:]
        ingest(db, batch)
        model.rows += batch
        match rng.randrange(8):
            case 0 | 1:
                correction = any_correction(rng, rows)
                standing[correct(db, **correction)] = correction
            case 2 if standing:
                del standing[undone := rng.choice(sorted(standing))]
                db.execute("select metering.undo_correction('default', %s, 'a test')", undone)
            case 3 if kwh := batch[0].get("energy_imported_kwh"):
                ingest(db, [batch[0] | {"energy_imported_kwh": kwh + 0.5}])
                taken = {"action": "take_other", "since": batch[0]["time"]}
                taken_id = correct(db, **taken)
                standing[taken_id] = taken | {"field": "energy_imported_kwh", "value": kwh + 0.5}
            case 4:
                compress(db)
        model.corrections = list(standing.values())
        for direction in ("imported", "exported"):
            assert hourly(db, direction) == close(model.hourly(direction))

    before = derived(db)
    db.execute("select metering._replay(1, '{1}')")
    assert derived(db) == before


@pytest.mark.parametrize("seed", range(7))
def test_live_rows_give_what_one_batch_gives(db, seed):
    """Mostly plain rows, which go to the tail, with now and then one that must not."""
    rng = random.Random(seed)
    zone, start = PLACES[seed % len(PLACES)]
    shapes = {
        "all": ["active_power_kw", "energy_imported_kwh", "energy_exported_kwh"],
        "import": ["active_power_kw", "energy_imported_kwh"],
        "export": ["active_power_kw", "energy_exported_kwh"],
        "power": ["active_power_kw"],
        "register": ["energy_imported_kwh"],
        "by turns": ["active_power_kw", "energy_imported_kwh", "energy_exported_kwh"],
    }
    rows, kwh, tails = [], 900, 0
    for device in shapes:
        for name in (device, f"{device} at once"):
            add_meter(db, name, zone, **OPTIONS[seed])
    for n in range(60):
        kwh += rng.choice([0, 0, rng.randint(1, 900) / 1000])
        values = {
            "active_power_kw": round(rng.uniform(-2, 9), 3),
            "energy_imported_kwh": kwh,
            "energy_exported_kwh": kwh / 8 * (seed % 2),
        }
        for device, fields in shapes.items():
            row = {"device": device, "time": start + 14 * HOUR + n * HOUR / 25, "voltage_v": 230}
            row |= {name: values[name] for name in fields}
            if device == "by turns":
                row |= dict.fromkeys(rng.choice([fields[:1], fields[1:]]))
            if rng.random() < 0.02:
                row[rng.choice(fields)] = rng.choice([None, 0, 7, 4294967.295])
            rows.append(row)
    ingest(db, [row | {"device": f"{row['device']} at once"} for row in rows])
    while rows:
        size = len(shapes) * rng.choice([1, 2, 3])
        ingest(db, rows[:size])
        rows = rows[size:]
        tails += db.value("select count((tail).samples) from metering.meter_state")

    assert tails > 10 or OPTIONS[seed] == {"register": "net"}
    state = """
        select (imported).good_at, (imported).changed_at, (imported).pace, (exported).pace
        from metering.meter_state join metering.meter using (tenant_id, meter_id) where device = %s
    """
    for device in shapes:
        assert derived(db, device) == derived(db, f"{device} at once")
        assert db.row(state, device) == db.row(state, f"{device} at once")
