"""waypost import reads"""

from collections import Counter
from contextlib import ExitStack
from itertools import chain, islice

import click

from waypost.cli.base import import_group, tenant_option, with_target
from waypost.cli.import_options import (
    dry_run_option,
    file_argument,
    file_options,
    member_option,
    strict_option,
    time_zone_option,
)
from waypost.cli.import_report import (
    SHOWN_PROBLEMS,
    conclude,
    naming_refused_lines,
    progress,
    say,
    set_aside,
    warn,
)
from waypost.files.options import ReadOptions
from waypost.files.source import open_members
from waypost.postgres.database import Connection, one
from waypost.postgres.target import Target


@import_group.command("reads")
@file_argument
@click.option("--device", help="The reader. Not needed if the file names it.")
@click.option("--time", help="When the reads were made, if the file does not say.")
@time_zone_option
@dry_run_option
@strict_option
@member_option
@file_options
@tenant_option
@with_target
def command(
    target: Target, tenant: str, file: str, options: ReadOptions, dry_run: bool, **flags: str | None
) -> None:
    """Import tag reads from Zebra, Impinj or Waypost JSON, a table, or a zip of them.

    Safe to repeat. "-" is standard input.
    --column takes epc, time, date, device, antenna, rssi and direction.
    """
    from waypost.files.tag_events import TagReadOptions
    from waypost.files.tag_reads import open_tag_reads

    counts: Counter[str] = Counter()
    with ExitStack() as stack:
        sources, passed = stack.enter_context(open_members(file, options))
        asked = TagReadOptions(**flags)
        with progress() as report:
            files = [
                stack.enter_context(open_tag_reads(s, asked, options, report)) for s in sources
            ]
        for found in files:
            say([f"File: {found.source.name}"] * (len(files) > 1) + found.description)
            say(f"Events of {name!r}: {count:,}" for name, count in found.devices.most_common(10))
            set_aside(f"line {event.line}: {event.problem}" for event in found.problems)
            if dry_run:
                say(" ".join(event.text[:400].split()) for event in islice(found.events(), 3))
        warn(f"a file is passed over: {reason}" for reason in passed)
        if dry_run:
            click.echo("Dry run: nothing was written")
            return
        db = stack.enter_context(target.connect("import"))
        query = "select * from iot.ingest_tag_reads(%s, %s, %s::text)"
        with (
            naming_refused_lines(db, tenant, "iot.tag_reads", "$.event._line"),
            progress() as report,
        ):
            for device, payload in chain.from_iterable(found.payloads(report) for found in files):
                counts.update(one(db.execute(query, [tenant, device, payload])))
        if counts["accepted"] or counts["duplicates"]:
            _mention_unmapped(db, tenant, [device for found in files for device in found.devices])
    conclude(counts, "Reads")


def _mention_unmapped(db: Connection, tenant: str, devices: list[str]) -> None:
    query = """
        select device from tracking.unmapped_devices
        where tenant = %s and device = any(%s) order by device limit %s
    """
    say(
        f'Reader {row["device"]!r} has no location; its reads wait for "waypost readers map".'
        for row in db.execute(query, [tenant, devices, SHOWN_PROBLEMS])
    )
