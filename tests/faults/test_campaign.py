"""The campaign in short, and proof that it can fail."""

import random
import sys

import pytest

from tests.faults import checks, traffic
from tests.faults.campaign import Campaign
from tests.faults.faults import FAULTS, Round, plan
from tests.faults.world import World
from tests.support.system import ROOT

CRASH = Round(["crash the site's PostgreSQL"], aimed=True)


def test_the_promise_holds_through_each_kind_of_fault():
    report = Campaign(1, 10_000, [CRASH, *plan(random.Random(1), len(FAULTS))]).run()
    assert report.problems == []
    assert report.faults == len(FAULTS) + 1
    assert report.before_commit > 0
    assert report.duplicates > report.facts * traffic.REPEATED


def test_acknowledging_before_the_commit_is_caught():
    sabotaged = [sys.executable, ROOT / "tests/faults/early_ack.py"]
    report = Campaign(1, 5000, [CRASH] * 3, listener=sabotaged).run()
    losses = [problem for problem in report.problems if " lost, such as " in problem]
    assert any(loss.startswith(("tag reads:", "measurements of")) for loss in losses), report


@pytest.mark.parametrize(
    ("damage", "verdict"),
    [
        ("delete from tracking.movement where moved_at > '2025-05-05 03:00Z'", "movements: "),
        ("update tracking.load set state = 'planned'", "loads: "),
        ("update metering.day set energy_in = energy_in + 10000", "daily kWh"),
        ("update core.tally set accepted = accepted + 1 where kind = 'reads'", "counted as new"),
    ],
)
def test_the_checker_sees_a_wrong_answer(db, damage, verdict):
    world = World(2, 5000)
    world.furnish(db)
    for parcel in traffic.in_order(world):
        parcel.ingest(db.conn)
    db.drain()
    assert list(checks.check_site(world, db)) == []
    db.execute(damage)
    assert any(verdict in problem for problem in checks.check_site(world, db))
