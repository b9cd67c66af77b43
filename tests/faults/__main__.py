"""python -m tests.faults"""

import random
import signal
import sys
import time

import click

from tests.faults.campaign import Campaign
from tests.faults.faults import impossible, plan
from tests.faults.world import MOST_FACTS


@click.command()
@click.option("--seed", default=1, show_default=True, help="Fixes the data and the faults.")
@click.option(
    "--size",
    type=click.IntRange(10_000, MOST_FACTS),
    default=1_000_000,
    show_default=True,
    help="Different tag reads and measurements.",
)
@click.option("--faults", type=click.IntRange(0, 2000), default=100, show_default=True)
def main(seed, size, faults):
    """Run the fault campaign on loopback. Exits 1 if the promise was broken."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    began = time.monotonic()

    def say(line):
        click.echo(f"{time.monotonic() - began:4.0f} s  {line}")

    left_out = impossible()
    for name, reason in left_out.items():
        say(f'LEFT OUT  "{name}": {reason}')
    report = Campaign(seed, size, plan(random.Random(seed), faults, left_out), say=say).run()
    say("spent " + ", ".join(f"{seconds:.0f} s {what}" for what, seconds in report.seconds.items()))
    say(
        f"seed {seed}: {report.facts:,} reads and measurements in {report.messages:,} messages, "
        f"{report.duplicates:,} duplicates turned away, {report.corrections:,} corrections, "
        f"{report.expired_reads:,} reads expired, {report.changes:,} changes in the feed, "
        f"{report.faults} faults ({report.before_commit} just before a commit), "
        f"{report.full_disks} full disks that refused a write"
    )
    if report.problems:
        sys.exit(f"The promise was broken. See {report.kept_in / 'campaign.log'}.")
    click.echo("The promise held: nothing lost, nothing counted twice, and the same answers.")


if __name__ == "__main__":
    main()
