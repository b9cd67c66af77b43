"""The campaign in short, and proof that it can fail."""

import random
import shutil
import sys
import warnings

import pytest

from tests.faults import checks, reference, traffic
from tests.faults.campaign import Campaign
from tests.faults.faults import FAULTS, Round, impossible, plan
from tests.faults.world import World
from tests.support.system import ROOT

KILL = Round(["kill -9 both listeners"], aimed=False, delay=1.2)


def test_the_promise_holds_through_each_kind_of_fault():
    left_out = impossible()
    for name, reason in left_out.items():
        warnings.warn(f'"{name}" is left out: {reason}', stacklevel=1)
    kinds = [name for name in FAULTS if name not in left_out]
    report = Campaign(1, 12_000, plan(random.Random(1), len(kinds), left_out)).run()
    assert report.problems == [], f"see {report.kept_in}"
    assert report.faults == len(kinds)
    assert report.before_commit > 0
    assert report.duplicates > report.facts * traffic.REPEATED
    assert report.expired_reads > report.facts / 5
    assert report.changes > report.facts / 20
    assert report.full_disks or not any("disk" in name for name in kinds)


@pytest.mark.slow
def test_acknowledging_before_the_commit_is_caught():
    sabotaged = [sys.executable, ROOT / "tests/faults/early_ack.py"]
    report = Campaign(1, 10_000, [KILL] * 2, listener=sabotaged).run()
    assert report.problems
    journal = (report.kept_in / "campaign.log").read_text()
    shutil.rmtree(report.kept_in)
    losses = [problem for problem in report.problems if " lost, such as " in problem]
    assert any(loss.startswith(("tag reads", "measurements of")) for loss in losses), report
    assert all(problem in journal for problem in report.problems)


def test_the_checks_see_a_wrong_answer(db, connect):
    world, same = World(2, 10_000), connect()
    reference.begin(db, world)
    reference.add(db, world, 0)
    db.execute("delete from model.corrections where is_undone")

    def problems():
        return [*checks.check_tracking(same, db), *checks.check_meters(same, db)]

    assert problems() == []
    for damage, verdict in [
        ("delete from tracking.movement where moved_at > '2005-01-03 06:00Z'", "movements: "),
        ("update tracking.load set state = 'planned'", "loads: "),
        ("update metering.day set energy_in = energy_in + 10000", "daily kWh"),
        ("update core.tally set accepted = accepted + 1 where kind = 'reads'", "counted as new"),
    ]:
        with db.conn.transaction(force_rollback=True):
            db.execute(damage)
            assert any(verdict in problem for problem in problems()), damage
