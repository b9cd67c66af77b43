"""python -m tests.faults"""

import random
import signal
import sys
import time

import click

from tests.faults.campaign import Campaign
from tests.faults.faults import plan


@click.command()
@click.option("--seed", default=1, show_default=True, help="Fixes the data and the faults.")
@click.option(
    "--size",
    type=click.IntRange(5000, 5_000_000),
    default=1_000_000,
    show_default=True,
    help="Different tag reads and measurements.",
)
@click.option("--faults", type=click.IntRange(0, 2000), default=102, show_default=True)
def main(seed, size, faults):
    """Run the fault campaign on loopback. Exits 1 if the promise was broken."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    began = time.monotonic()

    def say(line):
        click.echo(f"{time.monotonic() - began:4.0f} s  {line}")

    report = Campaign(seed, size, plan(random.Random(seed), faults), say=say).run()
    say(
        f"seed {seed}: {report.facts:,} reads and measurements in {report.messages:,} messages, "
        f"{report.duplicates:,} duplicates turned away, {report.faults} faults "
        f"({report.before_commit} just before a commit)"
    )
    for problem in report.problems:
        click.echo(f"BROKEN  {problem}")
    if report.problems:
        sys.exit(1)
    click.echo("The promise held: nothing lost, nothing counted twice, and the same answers.")


main()
