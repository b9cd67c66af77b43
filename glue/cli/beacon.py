"""waypost beacon: the installer's commands, which need the HTTP API and no database."""

import asyncio
import json
import math
from collections.abc import Callable
from typing import Any

import click

from waypost.cli.base import cli, json_option, plain, print_rows, url_option


@cli.group()
def beacon() -> None:
    """Find, provision and locate beacons, and manage their addresses."""


def api_options(command: Callable[..., None]) -> Callable[..., None]:
    token = click.option(
        "--token", envvar="WAYPOST_TOKEN", default="", show_envvar=True, help="An API token."
    )
    return url_option(token(command))


@beacon.command()
@click.option("--seconds", type=click.FloatRange(0.1, 3600), default=5, show_default=True)
@click.option("--report", is_flag=True, help="Send what was heard to the health view.")
@json_option
@api_options
def scan(seconds: float, report: bool, as_json: bool, url: str, token: str) -> None:
    """List the beacons in range. With a token, also say where each belongs."""
    from waypost.ble import client, survey

    async def run() -> list[dict[str, Any]]:
        beacons = await survey.survey(seconds)
        if not (token or report):
            return [survey.describe(each) for each in beacons]
        async with client.open_api(url, token) as api:
            places = await survey.places(api, beacons)
            if report:
                click.echo(f"Reported {await survey.report(api, beacons)} known beacons.", err=True)
        return [survey.describe(each) | {"place": places.get(each.frame)} for each in beacons]

    print_rows(asyncio.run(run()), as_json, empty=f"No beacon was heard in {seconds:g} s.")


@beacon.command()
@click.option("--business", required=True, metavar="ID|NAME")
@click.option("--service-point", metavar="NAME", help="Its name. It is created if the name is new.")
@click.option("--service-point-id", type=int, help="Your own id for it.")
@click.option("--beacon", metavar="MAC", help="Needed when several are in range.")
@click.option("--driver", type=click.Choice(["cp27", "kbeacon"]), help="Detected if not given.")
@click.option(
    "--password",
    envvar="WAYPOST_BEACON_PASSWORD",
    show_envvar=True,
    help="The beacon's password, if it is not the factory's.",
)
@click.option(
    "--new-password",
    envvar="WAYPOST_BEACON_NEW_PASSWORD",
    show_envvar=True,
    help="Change it to this. Note it first: Waypost keeps no beacon's password.",
)
@click.option(
    "--tx-power",
    type=click.IntRange(-127, 20),
    default=-59,
    show_default=True,
    help="The RSSI at one metre that the beacon announces; not its radio power.",
)
@click.option(
    "--interval",
    "interval_ms",
    default=400,
    show_default=True,
    help="The advertising interval in milliseconds.",
)
@click.option("--radio-power", type=float, help="Transmit power in dBm. Unchanged if not given.")
@click.option(
    "--move", is_flag=True, help="Allow a beacon that is assigned to another service point."
)
@click.option("--replaces", metavar="MAC", help="Retire this beacon in the same step.")
@api_options
def provision(url: str, token: str, **job: Any) -> None:
    """Give a beacon a service point's address, then register and verify it.

    After a failure, run the same command again: it resumes. Needs an admin token.
    """
    from waypost.ble.client import open_api
    from waypost.ble.driver import Timing
    from waypost.ble.provision import STEPS, Job, Provisioner

    if job["service_point"] is None and job["service_point_id"] is None:
        raise click.UsageError("Give --service-point, --service-point-id or both.")

    def progress(step: int, outcome: str) -> None:
        click.echo(f"[{step}/{len(STEPS)}] {STEPS[step - 1]}: {plain(outcome)}")

    async def run() -> None:
        async with open_api(url, token) as api:
            await Provisioner(api, Job(**job), progress, Timing()).run()

    asyncio.run(run())


@beacon.command()
@click.option(
    "--profile", default="default", show_default=True, help="The lock's profile. Use adaptive."
)
@click.option("--seconds", type=click.FloatRange(0.1), help="Stop after this long.")
@json_option
@api_options
def locate(profile: str, seconds: float | None, as_json: bool, url: str, token: str) -> None:
    """Print the service point that this computer is at, whenever it changes."""
    from waypost.ble import client, locate

    def on_change(state: dict[str, Any]) -> None:
        line = f"{state['at_ms'] / 1000:6.1f} s  {locate.place_of(state)} ({state['reason']})"
        click.echo(json.dumps(state) if as_json else plain(line))

    def on_outage(message: str) -> None:
        click.echo(f"{plain(message)}. Still trying.", err=True)

    async def run() -> None:
        async with client.open_api(url, token) as api:
            await locate.locate(api, profile, seconds or math.inf, on_change, on_outage)

    asyncio.run(run())


@beacon.command()
@click.argument("search", required=False)
@click.option("--after", metavar="ID", help="Show the rows that follow this one.")
@json_option
@api_options
def businesses(search: str | None, after: str | None, as_json: bool, url: str, token: str) -> None:
    """List businesses, or search them by name or id."""
    _print_page(url, token, "businesses", search, after, as_json)


@beacon.command("service-points")
@click.argument("business_id", type=int)
@click.argument("search", required=False)
@click.option("--after", metavar="ID", help="Show the rows that follow this one.")
@json_option
@api_options
def service_points(
    business_id: int, search: str | None, after: str | None, as_json: bool, url: str, token: str
) -> None:
    """List or search a business's service points."""
    _print_page(url, token, f"businesses/{business_id}/service_points", search, after, as_json)


def _print_page(
    url: str, token: str, path: str, search: str | None, after: str | None, as_json: bool
) -> None:
    from waypost.ble.client import open_api

    async def fetch() -> dict[str, Any]:
        async with open_api(url, token) as api:
            return await api.get(path, search=search, after=after)

    page = asyncio.run(fetch())
    print_rows(page["items"], as_json, empty="None found.")
    if page["next"]:
        click.echo(f"There may be more: add --after {plain(page['next'])}", err=True)
