"""Series modelled on public bug reports, with the energy that was really used."""

import json
import random
from datetime import UTC, datetime, timedelta
from pathlib import Path

from tests.metering.support import add_meter, close, compress, correct, derived, ingest

START = datetime(2026, 2, 2, tzinfo=UTC)
CASES = [
    json.loads(line)
    for name in ("registers.jsonl", "more_registers.jsonl")
    for line in (Path(__file__).parents[1] / "cases" / name).read_text().splitlines()
]
TOTAL = """
    select sum(kwh_imported), sum(kwh_exported), bool_or(has_anomaly or has_reset)
    from metering.{} where device = %s
"""


def rows_of(case, device):
    return [
        {"device": device, "time": START + n * timedelta(seconds=case["step_seconds"])}
        | (reading if isinstance(reading, dict) else {"energy_imported_kwh": reading})
        for n, reading in enumerate(case["readings"])
        if reading is not None
    ]


def pieces(rows):
    """Single rows, but for a long series."""
    size = 1 + len(rows) // 25
    return [rows[n : n + size] for n in range(0, len(rows), size)]


def test_every_case_in_any_order_hot_and_cold(db):
    rng = random.Random(1)
    ways = {
        "at once": lambda rows: [rows],
        "live": pieces,
        "backwards": lambda rows: pieces(rows[::-1]),
        "shuffled and cold": lambda rows: pieces(rng.sample(rows, len(rows))),
    }
    wrong = {}
    for way, arrange in ways.items():
        batches = []
        for case in CASES:
            device = f"{case['name']}, {way}"
            add_meter(db, device, **case.get("meter", {}))
            batches.append(arrange(rows_of(case, device)))
            if way != "at once":
                for correction in case.get("corrections", []):
                    correct(db, device=device, **correction)
        for turn in range(max(map(len, batches))):
            ingest(
                db, [row for each in batches for batch in each[turn : turn + 1] for row in batch]
            )
            if "cold" in way and turn % 3 == 0:
                compress(db)

        for case in CASES:
            device = f"{case['name']}, {way}"
            if way == "at once":
                for correction in case.get("corrections", []):
                    correct(db, device=device, **correction)
            else:
                assert derived(db, device) == derived(db, f"{case['name']}, at once"), device
            *kwh, flagged = db.row(TOTAL.format("monthly"), device)
            if kwh != close([case["kwh_imported"], case["kwh_exported"]]) or (
                flagged and case["name"].startswith("guard_")
            ):
                wrong[device] = (*kwh, flagged)
    assert wrong == {}
