"""Imports that replace a span, and that are taken back."""

import json
import random
from datetime import datetime

import pytest

from tests.metering.model import Meter
from tests.metering.support import (
    DAY,
    HOUR,
    START,
    add_meter,
    close,
    column,
    compress,
    correct,
    derived,
    ingest,
    refusal,
    series,
)

UNDO = "select metering.undo_import('default', %s, 'the wrong file')"
CONFLICTS = "select time, field, kept_value, other_value from metering.conflicts order by 1, 2, 4"


def send(db, import_id, rows):
    query = "select * from metering._import_rows('default', %s, %s)"
    return db.row(query, json.dumps(rows, default=datetime.isoformat), import_id)


def load(db, *batches, replaces=False, closes=True):
    import_id = db.value("select metering._open_import('default', 'a.csv', %s)", replaces)
    for rows in batches:
        send(db, import_id, rows)
    if closes:
        db.execute("select metering._close_import('default', %s)", import_id)
    return import_id


def amounts(values, start=START):
    return series(values, "interval_imported_kwh", HOUR, start, interval_seconds=3600)


def test_conflicts_are_counted_apart_from_duplicates(db):
    add_meter(db)
    load(db, amounts([1, 2]))
    assert send(db, load(db, closes=False), amounts([1, 5, 3])) == (1, 1, 0, 0, 1)


def test_a_file_replaces_its_span_when_it_is_whole_and_can_be_taken_back(db):
    add_meter(db)
    ingest(db, amounts([1000] * 72) + amounts([7], START + DAY))
    compress(db)
    before = derived(db), db.rows(CONFLICTS)
    halves = amounts([1] * 10, START + DAY), amounts([1] * 10, START + DAY + 14 * HOUR)
    import_id = load(db, *halves, replaces=True, closes=False)
    assert (derived(db), db.rows(CONFLICTS)) == before

    assert db.value("select metering._close_import('default', %s)", import_id) == 24
    assert column(db, "daily") == [24_000, 20, 24_000]
    assert db.rows(CONFLICTS) == []
    assert db.rows("select since, until from metering.rewrite") == [(START + DAY, START + 2 * DAY)]
    compress(db)
    db.execute(UNDO, import_id)
    assert (derived(db), db.rows(CONFLICTS)) == before
    assert db.rows("select devices, row_count, first_at, undo_reason from metering.imports") == [
        (["m"], 20, START + DAY, "the wrong file")
    ]
    assert (refusal(db, UNDO, import_id), refusal(db, UNDO, 9)) == ("WP409", "WP404")


def test_a_taken_value_goes_with_its_import_and_other_corrections_are_named(db):
    add_meter(db)
    ingest(db, amounts([1, 1]))
    import_id = load(db, amounts([5, 1]))
    correct(db, "take_other", since=START)
    scaled = correct(db, "scale", factor=10)
    warnings = []
    db.conn.add_notice_handler(lambda notice: warnings.append(notice.message_primary))
    db.execute(UNDO, import_id)
    assert column(db, "daily") == [20]
    # Citus adds a worker's hint to its message, as a second line.
    said = [warning.splitlines()[0] for warning in warnings]
    assert said == [f"correction {scaled} (scale) still applies to these times"]


def test_rows_that_waited_for_their_meter_go_with_their_import(db):
    first, second = load(db, amounts([1, 2])), load(db, amounts([4], START + DAY))
    db.execute(UNDO, second)
    add_meter(db)
    assert column(db, "daily") == [3]
    db.execute(UNDO, first)
    assert not any(derived(db).values())


@pytest.mark.parametrize("seed", range(4))
def test_the_readings_are_what_they_would_have_been_without_what_was_undone(db, seed):
    rng = random.Random(seed)
    add_meter(db)
    events = {}
    for turn in range(14):
        start, size = START + rng.randrange(60) * HOUR, rng.choice([1, 3, 20])
        field = rng.choice(["energy_imported_kwh", "active_power_kw"])
        level = (start - START) / HOUR + rng.choice([1, 1, 1.5])
        rows = series([level + n for n in range(size)], field, HOUR, start)
        imports = [key for key in events if key > 0]
        match rng.choice(["live", "import", "import", "replace", "undo"]):
            case "undo" if imports:
                del events[undone := rng.choice(imports)]
                db.execute(UNDO, undone)
            case "import" | "replace" as kind:
                events[load(db, rows[:2], rows[2:], replaces=kind == "replace")] = kind, rows
            case _:
                ingest(db, rows)
                events[-turn] = "live", rows
        if rng.random() < 0.3:
            compress(db)

        model = Meter()
        for kind, sent in events.values():
            if kind == "replace":
                first, last = sent[0]["time"], sent[-1]["time"]
                model.rows = [row for row in model.rows if not first <= row["time"] <= last]
            model.rows += sent
        for name in ("energy_imported_kwh", "active_power_kw"):
            query = f"select time, {name} from metering.measurements where {name} is not null"
            assert dict(db.rows(query)) == model.stored(name)
        hours = "select hour, kwh_imported from metering.hourly where kwh_imported > 0"
        assert dict(db.rows(hours)) == close(model.hourly())
