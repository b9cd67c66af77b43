"""waypost push and waypost fleet: a site's link to its hub."""

import asyncio
import json
from dataclasses import asdict
from datetime import date, datetime
from typing import TYPE_CHECKING

import click

from waypost import runtime
from waypost.cli.base import cli, json_option, print_rows, with_target
from waypost.cli.services import announce, runtime_for
from waypost.errors import WaypostError
from waypost.postgres import database
from waypost.postgres.target import Target

if TYPE_CHECKING:
    from waypost.fleet.config import Config
    from waypost.fleet.push import Pusher
    from waypost.fleet.verify import Report


@cli.command("push")
@click.option(
    "--once", is_flag=True, help="Send the backlog and exit, with status 1 if that fails."
)
@with_target
def push_command(target: Target, once: bool) -> None:
    """Push sites, meters and measurements to the hub.

    It needs WAYPOST_FLEET_URL and WAYPOST_FLEET_TOKEN. The first push sends all history.
    """
    from waypost.fleet import config
    from waypost.services import pusher

    chosen = config.require()
    with runtime_for(target, "site") as base:
        if once:
            asyncio.run(_push_once(base.database_url, chosen))
        else:
            runtime.run(base, [pusher.run], announce("Pushing"))


async def _push_once(url: str, chosen: "Config") -> None:
    from waypost.fleet import push

    async with push.connect(url, chosen) as pusher:
        await pusher.open_link(at_once=True)
        await pusher.drain()
        link = await pusher.link()
    click.echo(_summary(pusher))
    if link and link["awaiting_hub_upgrade"]:
        click.echo(
            f"The hub is too old for {link['awaiting_hub_upgrade']:,} corrections, removals,"
            " settings or tariffs. They are kept, and sent once it is upgraded.",
            err=True,
        )
    if pusher.given_up:
        raise WaypostError(
            f"the hub kept rejecting {pusher.given_up:,} of the rows",
            '"waypost dead-letters list" shows them, with its reasons.',
        )


def _summary(pusher: "Pusher") -> str:
    sites, meters, rows = (pusher.sent[kind] for kind in ("sites", "devices", "measurements"))
    others = pusher.sent.total() - sites - meters - rows
    also = f" With them went {others:,} corrections, removals and tariffs." if others else ""
    return f"Pushed {sites:,} sites, {meters:,} meters and {rows:,} measurements.{also}"


@cli.group()
def fleet() -> None:
    """Check and manage a site's link to its hub."""


@fleet.command("status")
@json_option
@with_target
def show_status(target: Target, as_json: bool) -> None:
    """Show the link's state and backlog."""
    with target.connect("fleet", "site") as db:
        links = db.execute("select * from fleet.links order by tenant").fetchall()
    if as_json or not links:
        print_rows(links, as_json, empty="Push is off.")
        return
    for link in links:
        print_rows([{"link": name, "": value} for name, value in link.items()])


@fleet.command("verify")
@click.option("--repair", is_flag=True, help="Send again what differs, and compare once more.")
@click.option("--since", type=click.DateTime(["%Y-%m-%d"]), help="The first UTC day to compare.")
@json_option
@with_target
def verify_command(target: Target, repair: bool, since: datetime | None, as_json: bool) -> None:
    """Compare each meter and day with the hub. Exits 1 if any differs."""
    from waypost.fleet import config

    chosen = config.require()
    with runtime_for(target, "site") as base:
        first_day = since.date() if since else None
        report = asyncio.run(_verify(base.database_url, chosen, first_day, repair))
    if as_json:
        click.echo(json.dumps(asdict(report), default=str, indent=2))
    elif report.differences:
        print_rows(report.differences)
    else:
        rest = f"; {report.days_under_way:,} of them still being pushed" * (
            report.days_under_way > 0
        )
        click.echo(
            f"Site and hub agree: {report.readings:,} readings in {report.days:,} meter-days{rest}."
        )
    if report.differences:
        if any(each["problem"] == "hub too old" for each in report.differences):
            remedy = "Upgrade the hub. What it cannot take yet is kept, and sent then."
        elif repair:
            remedy = (
                "Sending again cannot remove or overwrite what the hub holds; its operator can"
                ' correct that. See also "waypost dead-letters list".'
            )
        else:
            remedy = '"waypost fleet verify --repair" sends those again.'
        raise WaypostError(f"site and hub differ in {len(report.differences):,} places", remedy)


async def _verify(url: str, chosen: "Config", since: date | None, repair: bool) -> "Report":
    from waypost.fleet import push, verify

    async with push.connect(url, chosen) as pusher:
        if repair:
            await pusher.open_link(at_once=True)
            await pusher.drain()
        report = await verify.compare(pusher, since, repair)
        if repair and report.differences:
            await pusher.drain()
            report = await verify.compare(pusher, since, repair=False)
        if pusher.sent:
            click.echo(_summary(pusher), err=True)
    return report


@fleet.command()
@click.option("--tenant", envvar="WAYPOST_FLEET_TENANT", default="default", show_envvar=True)
@with_target
def unlink(target: Target, tenant: str) -> None:
    """Empty the outbox and stop filling it. Stop the pusher first, or it links again."""
    with target.connect("fleet", "site") as db:
        closed = database.value(db.execute("select fleet.unlink(%s)", [tenant]))
    click.echo("Unlinked. Another push would send all history." if closed else "Push is off.")
