"""waypost import reads"""

from collections import Counter
from contextlib import ExitStack
from itertools import islice

import click

from waypost.cli.base import Target, import_group, tenant_option, with_target
from waypost.cli.import_options import dry_run_option, file_argument, file_options, time_zone_option
from waypost.cli.import_report import SHOWN_PROBLEMS, conclude, progress, say
from waypost.database import Connection, one
from waypost.files.options import ReadOptions


@import_group.command("reads")
@file_argument
@click.option("--device", help="The reader. Not needed if the file names it.")
@click.option("--time", help="When the reads were made, if the file does not say.")
@time_zone_option
@dry_run_option
@file_options
@tenant_option
@with_target
def command(
    target: Target, tenant: str, file: str, options: ReadOptions, dry_run: bool, **flags: str | None
) -> None:
    """Import tag reads from Zebra, Impinj or Waypost JSON, CSV or xlsx. Safe to repeat.

    "-" is standard input. --column takes epc, time, date, device, antenna and rssi.
    """
    from waypost.files.tag_events import TagReadOptions
    from waypost.files.tag_reads import open_tag_reads

    counts: Counter[str] = Counter()
    with ExitStack() as stack:
        with progress() as report:
            found = stack.enter_context(
                open_tag_reads(file, TagReadOptions(**flags), options, report)
            )
        say(found.description)
        say(f"Events of {name!r}: {count:,}" for name, count in found.devices.most_common(10))
        say(f"Set aside line {event.line}: {event.problem}" for event in found.problems)
        if dry_run:
            say(" ".join(event.text[:400].split()) for event in islice(found.events(), 3))
            click.echo("Dry run: nothing was written")
            return
        db = stack.enter_context(target.connect("import"))
        query = "select * from iot.ingest_tag_reads(%s, %s, %s::text)"
        with progress() as report:
            for device, payload in found.payloads(report):
                counts.update(one(db.execute(query, [tenant, device, payload])))
        if counts["accepted"] or counts["duplicates"]:
            _mention_unmapped(db, tenant, list(found.devices))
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
