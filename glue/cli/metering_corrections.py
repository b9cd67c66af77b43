"""The commands of waypost meters and waypost sites that find what is wrong, and put it right."""

from typing import Any, LiteralString

import click
from psycopg import sql
from psycopg.errors import Diagnostic

from waypost.cli.authors import justified
from waypost.cli.base import (
    json_option,
    limit_option,
    plain,
    print_rows,
    show,
    tenant_option,
    time_option,
    with_target,
)
from waypost.cli.metering import meters, sites
from waypost.postgres import database
from waypost.postgres.target import Target

ID = click.IntRange(1, 2**63 - 1)
_TOTALS = """
    select device, sum(kwh_imported) as imported, sum(kwh_exported) as exported
    from metering.daily where tenant = %(tenant)s and device = any(%(devices)s) group by device
"""
_OVERLAPPING = """
    select o.import_id
    from metering.imports i
    join metering.imports o on o.tenant = i.tenant and o.devices && i.devices
        and o.first_at <= i.last_at and i.first_at <= o.last_at
    where i.tenant = %(tenant)s and i.import_id = %(import_id)s and o.undone_at is null
    order by 1
"""

yes_option = click.option("--yes", is_flag=True, help="Do not ask.")


def _listing(name: str, about: str, key: str, columns: str) -> None:
    """Adds a command that prints a page of a list: some of its columns, or as JSON all."""
    function = sql.Identifier("metering", f"list_{name.replace('-', '_')}")
    query = sql.SQL("select * from {}(%s, %s, %s, %s)").format(function)

    @meters.command(name, help=f"{about}, newest first. Give a meter to see only its own.")
    @click.argument("device", required=False)
    @click.option("--after", metavar="KEY", help="Show the rows that follow this one.")
    @limit_option(100)
    @tenant_option
    @json_option
    @with_target
    def command(target: Target, as_json: bool, **given: Any) -> None:
        with target.connect("meters") as db:
            arguments = [given[each] for each in ("tenant", "device", "after", "limit")]
            rows = db.execute(query, arguments).fetchall()
        shown = [{column: row[column] for column in columns.split()} for row in rows]
        print_rows(rows if as_json else shown, as_json, f"No {name.replace('-', ' ')}.")
        if len(rows) == given["limit"]:
            click.echo(f"There may be more: add --after {plain(rows[-1][key])!r}", err=True)


_listing(
    "anomalies",
    "List readings that look wrong",
    "page_key",
    "device time last_at field kind value impossible",
)
_listing(
    "conflicts",
    "List values that conflict with a stored reading",
    "page_key",
    "device time field kept_value other_value source is_taken",
)
_listing(
    "corrections",
    "List corrections",
    "correction_id",
    "correction_id device action since until factor field value author reason undone_by",
)
_listing(
    "imports",
    "List file imports",
    "import_id",
    "import_id name replaces devices first_at last_at row_count author undone_by",
)
_listing(
    "revised-totals",
    "List the days whose energy an upgrade corrected",
    "page_key",
    "device day old_kwh_imported kwh_imported old_kwh_exported kwh_exported",
)


def _warn(notice: Diagnostic) -> None:
    click.echo(plain(f"Note: {notice.message_primary}. {notice.message_hint or ''}"), err=True)


def _mend(db: database.Connection, function: str, devices: LiteralString, given: Any) -> Any:
    """Makes a change, and says what it did to the energy of the meters that `devices` selects."""

    def totals() -> dict[tuple[str, str], float]:
        rows = db.execute(_TOTALS, given | {"devices": affected}).fetchall()
        return {(row["device"], way): row[way] for row in rows for way in ("imported", "exported")}

    db.add_notice_handler(_warn)
    affected = [row["device"] for row in db.execute(devices, given)]
    before = totals()
    result = database.value(db.execute(database.call_of(function, given), given))
    after = totals()
    changes = [
        f"{plain(device)} has {way} {now:,.3f} kWh in all, where it had {then:,.3f}."
        for device, way in sorted(before | after)
        for then, now in [(before.get((device, way), 0), after.get((device, way), 0))]
        if round(now - then, 3)
    ]
    click.echo("\n".join(changes) or "No meter's total energy has changed.")
    return result


@meters.command()
@click.argument("action", type=click.Choice(["exclude", "scale", "replace_meter", "take_other"]))
@click.argument("device")
@time_option("--since", "The first time that it applies to.")
@time_option("--until", "The first time that it does not apply to.")
@click.option("--factor", type=float, help="For scale, such as 0.001 for Wh taken as kWh.")
@click.option("--field", help="Only this field, such as active_power_kw.")
@click.option("--value", type=float, help="For take_other, where there are several.")
@justified
@tenant_option
@with_target
def correct(target: Target, **given: Any) -> None:
    """Correct a meter's totals. Its readings stay as they were sent.

    \b
    exclude        The readings from --since to --until count for nothing.
    scale          They are multiplied by --factor.
    replace_meter  --since is the first reading of a new meter.
    take_other     The other value of the conflict at --since counts.
    """
    with target.connect("meters", "site") as db:
        number = _mend(db, "metering.correct", "select %(device)s::text as device", given)
    click.echo(f"Recorded as correction {number}.")


@meters.command()
@click.argument("correction_id", type=ID)
@justified
@tenant_option
@with_target
def undo(target: Target, **given: Any) -> None:
    """Undo a correction, or a move to another site that was given a date."""
    devices = """select device from metering.corrections
        where tenant = %(tenant)s and correction_id = %(correction_id)s"""
    with target.connect("meters", "site") as db:
        _mend(db, "metering.undo_correction", devices, given)
    click.echo("Undone.")


@meters.command("undo-import")
@click.argument("import_id", type=ID)
@justified
@tenant_option
@with_target
def undo_import(target: Target, **given: Any) -> None:
    """Undo a whole import, and restore any readings that it replaced."""
    devices = """select unnest(devices) as device from metering.imports
        where tenant = %(tenant)s and import_id = %(import_id)s"""
    with target.connect("meters", "site") as db:
        _mend(db, "metering.undo_import", devices, given)
        click.echo("Taken back.")
        for row in db.execute(_OVERLAPPING, given):
            click.echo(f"Import {row['import_id']} still has readings in its span.")


def _remove(target: Target, function: str, what: str, given: Any) -> None:
    with target.connect("meters", "site") as db:
        if not given.pop("yes"):
            click.confirm(f"Delete {plain(what)} for good, here and on the hub?", abort=True)
        readings = database.value(db.execute(database.call_of(function, given), given))
    click.echo(f"Removed, with {readings:,} readings.")


@meters.command("remove")
@click.argument("device")
@justified
@yes_option
@tenant_option
@with_target
def remove_meter(target: Target, **given: Any) -> None:
    """Delete a meter and its history. To keep that, update it with --inactive instead."""
    _remove(
        target, "metering.remove_device", f"the meter {given['device']} and all its readings", given
    )


@sites.command("remove")
@click.argument("site")
@click.option("--with-devices", is_flag=True, help="Delete its meters and their history too.")
@justified
@yes_option
@tenant_option
@with_target
def remove_site(target: Target, **given: Any) -> None:
    """Delete a site."""
    more = ", its meters and all their readings" * given["with_devices"]
    _remove(target, "metering.remove_site", f"the site {given['site']}{more}", given)


@meters.command()
@tenant_option
@json_option
@with_target
def removals(target: Target, tenant: str, as_json: bool) -> None:
    """List the meters and sites that were removed, with the author and the reason."""
    query = """
        select removed_at, kind, name, site, readings, author, reason
        from metering.removals where tenant = %s order by removed_at desc
    """
    show(target, query, tenant, as_json, "Nothing was removed.")
