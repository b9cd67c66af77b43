"""waypost import meters"""

import json
import shlex
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from psycopg.errors import Diagnostic
from psycopg.rows import DictRow

from waypost.cli.authors import author_option
from waypost.cli.base import import_group, plain, tenant_option, with_target
from waypost.cli.import_choices import (
    answered,
    as_flags,
    choice_options,
    overridden,
    parse_flags,
    profile_flags,
)
from waypost.cli.import_options import dry_run_option, file_argument, strict_option
from waypost.cli.import_report import (
    SHOWN_PROBLEMS,
    conclude,
    naming_refused_lines,
    progress,
    say,
    set_aside,
    warn,
)
from waypost.errors import WaypostError
from waypost.files.questions import Question
from waypost.files.zones import find_zone
from waypost.postgres import migrate
from waypost.postgres.database import Connection
from waypost.postgres.target import Target

if TYPE_CHECKING:
    from waypost.files.meters import MeterFile
    from waypost.files.meters.store import Stored

_SHOWN_METERS = 20


@import_group.command("meters")
@file_argument
@click.option("--site", help="Add unknown meters to this site, and the site if it is new.")
@dry_run_option
@click.option(
    "--replace",
    is_flag=True,
    help="Replace the stored readings of the period that the file covers.",
)
@author_option
@click.option("--profile", metavar="NAME", help="Take the flags that were saved under this name.")
@click.option("--save-profile", metavar="NAME", help="Save the flags and answers under this name.")
@strict_option
@choice_options
@tenant_option
@with_target
def command(
    target: Target,
    tenant: str,
    file: str,
    site: str | None,
    dry_run: bool,
    replace: bool,
    author: str,
    profile: str | None,
    save_profile: str | None,
    **given: Any,
) -> None:
    """Import meter readings from CSV, xlsx, xls, JSON, Green Button XML, NEM12 or a zip of them.

    Safe to repeat. "-" is standard input. Times are in the zone of the meter's site unless the
    file or --time-zone says otherwise. On a terminal, what the file leaves open is asked.

    --column takes time, date, start, end, duration, device, register, tariff, unit, import,
    export, power, reactive_power, apparent_power, power_factor, voltage and frequency.
    """
    from waypost.files.meters.store import rows_of, store, try_out

    with ExitStack() as stack:
        target = stack.enter_context(_running(target, tenant, dry_run and not save_profile))
        db = stack.enter_context(target.connect("import"))
        flags = overridden(profile_flags(db, tenant, profile) if profile else [], as_flags(given))
        zones = _zones(db, tenant, "devices", "device")
        site_zone = _zones(db, tenant, "sites", "site").get(site or "")
        if site and not site_zone and not parse_flags(flags)[0].time_zone:
            raise WaypostError(f"there is no site {site!r}", "Give --time-zone too, to add it.")
        files, passed, settled = _read(stack, db, file, flags, zones, site_zone)
        zone = files[0].options.time_zone
        devices = list(dict.fromkeys(device for each in files for device in each.devices))
        unknown = [device for device in devices if device not in zones]
        with progress() as report, target.connect("import") as beside:
            rows = stack.enter_context(rows_of(db, files, report))
            totals = try_out(beside, tenant, devices, rows.batches())
        say(_answer(t, zones.get(t["device"], site_zone or zone)) for t in totals[:_SHOWN_METERS])
        say([f"And {len(totals) - _SHOWN_METERS:,} more meters"] * (len(totals) > _SHOWN_METERS))
        _explain(files, passed)
        warn(
            f"{t['anomalies']:,} steps or samples of {t['device']!r} are glitches, resets or "
            "impossible, and count nothing."
            for t in totals[:_SHOWN_METERS]
            if t["anomalies"]
        )
        if save_profile:
            query = "select metering.save_import_profile(%s, %s, %s)"
            db.execute(query, [tenant, save_profile, settled])
            say([f"Saved profile {save_profile!r}: {shlex.join(settled)}"])
        elif settled != flags:
            say([f"Next time, give {shlex.join(settled)}; --save-profile NAME keeps them."])
        if dry_run:
            say(_preview(files, rows.batches()))
            return
        if site:
            _add_meters(db, tenant, site, site_zone or zone, unknown)
        db.add_notice_handler(_pass_on)
        with naming_refused_lines(db, tenant, "metering.rows", "$.line"), progress() as report:
            batches, name = rows.batches(report, "Importing"), plain(Path(file).name)[-200:]
            stored = store(db, tenant, files, batches, name=name, author=author, replace=replace)
    say(_waiting(device, tenant) for device in unknown[:SHOWN_PROBLEMS] if not site)
    _tell_of(stored, tenant, replace)
    conclude(stored.counts, "Rows")


@contextmanager
def _running(target: Target, tenant: str, writes_nothing: bool) -> Iterator[Target]:
    """A dry run needs no installation: without one, it has a database for the moment."""
    if not writes_nothing or target.url or target.server.exists:
        with target.open() as url:
            yield Target(url, None)
        return
    with tempfile.TemporaryDirectory() as folder:
        scratch = Target(None, Path(folder))
        with scratch.open(create=True) as url:
            migrate.migrate(url)
            with Target(url, None).connect("import") as db:
                db.execute("select core.create_tenant(%s)", [tenant])
            yield Target(url, None)


def _zones(db: Connection, tenant: str, view: str, name: str) -> dict[str, str]:
    query = f"select {name} as name, time_zone from metering.{view} where tenant = %s"
    return {row["name"]: row["time_zone"] for row in db.execute(query, [tenant])}


def _read(
    stack: ExitStack,
    db: Connection,
    file: str,
    flags: list[str],
    zones: dict[str, str],
    site_zone: str | None,
) -> tuple[list["MeterFile"], list[str], list[str]]:
    """The files, why others were passed over, and the flags with the answers that it took."""
    from waypost.files.meters import open_meter_files
    from waypost.files.meters.store import lookups

    known = lookups(db, lambda device: zones.get(device, site_zone))
    while True:
        try:
            with progress() as report:
                opened = open_meter_files(file, *parse_flags(flags), known, report)
                return *stack.enter_context(opened), flags
        except Question as question:
            if not Path(file).is_file():  # A pipe cannot be read again.
                raise
            flags = answered(question, flags)


def _answer(totals: DictRow, zone: str | None) -> str:
    def shown(time: datetime) -> str:
        return f"{time.astimezone(find_zone(zone or 'UTC')):%Y-%m-%d %H:%M}"

    multiplier = totals["multiplier"]
    scaled = f", with its multiplier of {multiplier:g}" if multiplier != 1 else ""
    return (
        f"{totals['device']}: {totals['kwh_imported']:,.3f} kWh imported and "
        f"{totals['kwh_exported']:,.3f} kWh exported, from {shown(totals['since'])} to "
        f"{shown(totals['until'])} ({zone or 'UTC'}){scaled}"
    )


def _explain(files: list["MeterFile"], passed: list[str]) -> None:
    from waypost.files.meters import describe, warnings

    for file in files:
        say([f"File: {file.name}"] * (len(files) + len(passed) > 1) + describe(file))
        set_aside(bad["reason"] for bad in file.stage.rejected())
        warn(warnings(file))
    warn(f"a file is passed over: {reason}" for reason in passed)


def _pass_on(notice: Diagnostic) -> None:
    """Such as that a correction still applies to what was replaced."""
    if notice.severity_nonlocalized == "WARNING":
        warn([f"{notice.message_primary}. {notice.message_hint or ''}".strip()])


def _tell_of(stored: "Stored", tenant: str, replace: bool) -> None:
    undo = _command(tenant, "meters", "undo-import", str(stored.import_id), "--reason", "REASON")
    if replace:
        say([f"Replaced {stored.replaced:,} stored readings"])
    if stored.counts["accepted"] or stored.counts["conflicts"] or stored.counts["waiting"]:
        say([f"This is import {stored.import_id}. To take it back: {undo}"])
    if conflicts := stored.counts["conflicts"]:
        warn(
            [
                f"{conflicts:,} rows conflict with other values for the same time, which stand. "
                "To put this file in place of what is stored, import it again with --replace."
            ]
        )


def _command(tenant: str, *words: str) -> str:
    return shlex.join(["waypost", *words, *["--tenant", tenant] * (tenant != "default")])


def _add_meters(db: Connection, tenant: str, site: str, zone: str | None, names: list[str]) -> None:
    with db.transaction():
        for device in names:
            db.execute("select metering.add_site(%s, %s, %s)", [tenant, site, zone])
            db.execute("select metering.add_device(%s, %s, %s)", [tenant, site, device])
    say(f"Added meter {device!r} to site {site!r}" for device in names[:SHOWN_PROBLEMS])


def _preview(files: list["MeterFile"], batches: Iterator[str]) -> Iterator[str]:
    count = 0
    for rows in map(json.loads, batches):
        yield from (json.dumps(row, ensure_ascii=False) for row in rows[: 0 if count else 3])
        count += len(rows)
    unreadable = sum(file.stage.rejects for file in files)
    yield f"Dry run: {count:,} rows and {unreadable:,} unreadable; nothing was imported"


def _waiting(device: str, tenant: str) -> str:
    add = _command(tenant, "meters", "add", device, "--site", "SITE")
    return (
        f"There is no meter {device!r} yet, so its rows wait for it. "
        f'Add it with "{add}", or import again with --site.'
    )
