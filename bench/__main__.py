"""python -m bench [--quick] [NAME ...]"""

import os
import platform
import sys
import tempfile
from pathlib import Path

import click

from bench._harness import Bench
from waypost.discovery import modules_in
from waypost.postgres.embedded import EmbeddedPostgres

MODULES = {module.__name__.partition(".")[2]: module for module in modules_in("bench")}


@click.command()
@click.argument("names", nargs=-1, type=click.Choice(list(MODULES)))
@click.option("--quick", is_flag=True, help="Small sizes, to see that the benchmarks run.")
def main(names: tuple[str, ...], quick: bool) -> None:
    """Run benchmarks, by default all. Nothing else should be running."""
    sys.stdout.reconfigure(line_buffering=True)  # type: ignore[union-attr]
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}")
    # /tmp may be in memory, where fsync costs nothing.
    with (
        tempfile.TemporaryDirectory(prefix="waypost-bench-", dir="/var/tmp") as folder,
        EmbeddedPostgres(Path(folder)) as server,
    ):
        for name in names or MODULES:
            print(f"{name}: {(MODULES[name].__doc__ or '').splitlines()[0]}")
            MODULES[name].run(Bench(server, quick))


main()
