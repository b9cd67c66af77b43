"""waypost bills"""

import json
from collections.abc import Callable
from datetime import datetime
from decimal import Decimal
from typing import Any
from zoneinfo import ZoneInfo

import click

from waypost.cli.authors import Command
from waypost.cli.base import cli, json_option, plain, print_rows, tenant_option, with_target
from waypost.cli.tariffs import device_option, fetch, site_option
from waypost.postgres.target import Target

_NONE = 'No bills. A site or a meter needs a tariff: see "waypost tariffs assignments".'
_LINE = ("item", "quantity", "unit", "price", "share", "amount")
_MOST_DOUBTS = 20


def month_option(name: str, help: str) -> Callable[[Command], Command]:
    return click.option(
        name,
        metavar="YYYY-MM",
        type=click.DateTime(["%Y-%m"]),
        callback=lambda _, __, moment: moment and moment.date(),
        help=help,
    )


@cli.group()
def bills() -> None:
    """Show what sites and meters cost under their tariffs."""


@bills.command("list")
@site_option
@device_option
@month_option("--since", "The first month. By default, a year back.")
@month_option("--until", "The month after the last.")
@tenant_option
@json_option
@with_target
def list_bills(target: Target, as_json: bool, **given: Any) -> None:
    """List the bills and their amounts."""
    query = """
        select site, device, first_day, last_day, kwh_imported, kwh_exported, amount, currency,
            is_open, is_complete, interpolated, has_anomaly
        from metering.list_bills(
            %(tenant)s, %(site)s, %(device)s,
            coalesce(%(since)s, coalesce(%(until)s, current_date) - 366), %(until)s
        )
    """
    print_rows(fetch(target, query, given), as_json, _NONE)


@bills.command("show")
@site_option
@device_option
@month_option("--month", "The month in which the bills start. The default is the open bills.")
@tenant_option
@json_option
@with_target
def show_bills(target: Target, as_json: bool, **given: Any) -> None:
    """Show a month's bills, with their lines and any doubts about the data."""
    query = """
        select to_json(b)::text as bill from metering.list_bills(
            %(tenant)s, %(site)s, %(device)s, %(month)s, %(month)s::date + 1
        ) b
    """
    found = [json.loads(row["bill"], parse_float=Decimal) for row in fetch(target, query, given)]
    if as_json or not found:
        print_rows(found, as_json, _NONE)
        return
    for bill in found:
        _print_bill(bill)


def _print_bill(bill: dict[str, Any]) -> None:
    def clock(text: str) -> str:
        return f"{datetime.fromisoformat(text).astimezone(ZoneInfo(bill['time_zone'])):%F %R}"

    name = ", meter ".join(filter(None, (bill["site"], bill["device"])))
    state = ", so far" if bill["is_open"] else ""
    click.echo(f"{plain(name)}: {bill['first_day']} to {bill['last_day']}{state}")
    print_rows(
        [
            {
                "from": line["first_day"],
                **{key: line[key] for key in _LINE},
                "peak": line["peak_at"] and clock(line["peak_at"]),
            }
            for line in bill["lines"]
        ]
    )
    click.echo(f"Total: {bill['amount']} {bill['currency']}")
    for doubt in bill["doubts"][:_MOST_DOUBTS]:
        meter = f" ({plain(doubt['device'])})" if doubt["device"] else ""
        span = f"{clock(doubt['since'])} to {clock(doubt['until'])}"
        click.echo(f"{span}{meter}: {doubt['meaning']}")
    if (more := len(bill["doubts"]) - _MOST_DOUBTS) > 0:
        click.echo(f"And {more} more; --json lists them all.")
    click.echo()
