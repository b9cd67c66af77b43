"""python -m tests.soak"""

import signal
import sys

import click

from tests.soak.soak import Soak


@click.command()
@click.option("--minutes", type=click.FloatRange(0.5, 40), default=20, show_default=True)
@click.option("--seed", default=1, show_default=True)
def main(minutes, seed):
    """Run the stack on loopback at its full rate. Exits 1 if it slowed down or anything grew."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    soak = Soak(minutes * 60, seed, click.echo).run()
    table = soak.table()
    click.echo(f"\n{'':<40}{'start':>12}{'end':>12}{'peak':>12}")
    for name, values in table.items():
        click.echo(f"{name:<40}" + "".join(f"{value:>12,.1f}" for value in values))
    for name, dead, live in soak.dead_tuples:
        click.echo(f"{name} ends with {dead:,} dead tuples and {live:,} live.")
    start, end, _ = table["rows a second"]
    click.echo(f"Throughput at the end is {end / max(start, 1):.0%} of that at the start.")
    grew, unchecked = soak.growth_of_reads()
    click.echo(
        f"In the second half, raw reads grew by {grew:,.1f} MB. "
        f"With no retention they would have grown by at least {unchecked:,.0f} MB."
    )
    problems = [*soak.problems, *soak.drifts()]
    for problem in problems:
        click.echo(f"FAILED  {problem}")
    sys.exit(bool(problems))


main()
