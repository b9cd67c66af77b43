"""waypost readers"""

from typing import Any

import click

from waypost.cli.base import call, cli, json_option, show, tenant_option, time_option, with_target
from waypost.cli.tracking import record, word_options
from waypost.postgres.target import Target


@cli.group()
def readers() -> None:
    """Manage RFID readers and cameras: their health, locations and clocks."""


@readers.command("list")
@tenant_option
@json_option
@with_target
def list_readers(target: Target, tenant: str, as_json: bool) -> None:
    """List the devices that have sent anything, with their health."""
    query = """
        select device, status, last_heard_at, last_error, (
            select string_agg(distinct l.location, ', ') from tracking.device_locations l
            where (l.tenant, l.device) = (h.tenant, h.device)
        ) as location, clock, date_trunc('second', clock_skew)::text as clock_skew,
            rejected_reads, split_part(last_rejection, ':', 1) as last_rejection
        from iot.reader_health h where tenant = %s order by device
    """
    show(target, query, tenant, as_json, "No reader was heard.", "site")


@readers.command("map")
@click.argument("device")
@click.argument("location")
@click.option("--antenna", type=int, help="Only this antenna.")
@click.option("--min-rssi", type=float, help="Weaker reads of the device do not count.")
@time_option("--since", "Only reads from then on; default: past ones too.")
@tenant_option
@with_target
def map_reader(target: Target, **given: Any) -> None:
    """Place a device at a location."""
    call(target, "tracking.map_device", given, "site")
    click.echo("Mapped.")


@readers.command("unmap")
@click.argument("device")
@click.option("--antenna", type=int, help="Only this antenna.")
@tenant_option
@with_target
def unmap_reader(target: Target, **given: Any) -> None:
    """Remove a device's location. None of its reads count until it is mapped again."""
    if not call(target, "tracking.unmap_device", given, "site"):
        raise click.ClickException('It is not on the map. See "waypost readers list".')
    click.echo("Unmapped.")


@readers.command("offset")
@click.argument("device")
@click.option(
    "--add", "clock_offset", required=True, metavar="INTERVAL", help='Such as "5 s" or "-2 hours".'
)
@time_option("--since", "From this time, by the device's own clock.")
@time_option("--until", "To just before this time, by the device's own clock.")
@word_options
@with_target
def set_offset(target: Target, **word: object) -> None:
    """Add an offset to a device's times, including past reads and those rejected for their time."""
    record(target, action="clock_offset", **word)


@readers.command("remove")
@click.argument("device")
@word_options
@with_target
def remove_reader(target: Target, **word: object) -> None:
    """Hide a retired device until it sends again. Its past reads still count."""
    record(target, action="remove_device", **word)
