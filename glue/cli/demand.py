"""waypost meters totals, demand and unmetered"""

from typing import Any

import click

from waypost.cli.base import json_option, print_rows, tenant_option, time_option, with_target
from waypost.cli.metering import meters
from waypost.cli.tariffs import day_option, device_option, fetch, site_option
from waypost.postgres.target import Target

_PAGE = 1000


@meters.command("totals")
@click.option("--period", type=click.Choice(["day", "month"]), default="month", show_default=True)
@click.option("--per", type=click.Choice(["device", "site", "tenant"]), help="By default, site.")
@site_option
@device_option
@day_option("--since", "The first day.")
@day_option("--until", "The day after the last.")
@tenant_option
@json_option
@with_target
def list_totals(target: Target, as_json: bool, per: str | None, **given: Any) -> None:
    """Show energy, consumption and peak demand for each day or month."""
    query = """
        select site, device, coalesce(day, month) as first_day, kwh_imported, kwh_exported,
            kwh_consumed, kwh_generated, peak_demand_kw, peak_demand_at, interpolated, has_anomaly,
            page_key
        from metering.list_totals(
            %(tenant)s, %(period)s, %(per)s, %(site)s, %(device)s, %(since)s::text,
            %(until)s::text, %(after)s, %(limit)s, true
        )
    """
    given["per"] = per or ("device" if given["device"] else "site")
    given |= {bound: given[bound] and given[bound].isoformat() for bound in ("since", "until")}
    rows: list[dict[str, Any]] = []
    keys = [None]
    while page := fetch(target, query, given | {"after": keys[-1], "limit": _PAGE}):
        keys = [row.pop("page_key") for row in page]
        rows += page
        if len(page) < _PAGE:
            break
    print_rows(rows, as_json, "No day or month with readings starts in that range. See --period.")


@meters.command("demand")
@site_option
@device_option
@time_option("--since", "By default, a day before the end.")
@time_option("--until", "By default, now.")
@tenant_option
@json_option
@with_target
def list_demand(target: Target, as_json: bool, **given: Any) -> None:
    """Show the mean imported power of a meter, a site or the tenant in each quarter-hour."""
    query = """
        select d.* from coalesce(%(until)s, now()) until, metering.list_demand(
            %(tenant)s, coalesce(%(since)s, until - interval '24 hours'), until,
            %(site)s, %(device)s
        ) d
    """
    print_rows(
        fetch(target, query, given),
        as_json,
        "No day or month with readings starts in that range. See --period.",
    )


@meters.command("unmetered")
@site_option
@day_option("--since", "The first day. By default, 30 days ago.")
@day_option("--until", "The day after the last.")
@tenant_option
@json_option
@with_target
def list_unmetered(target: Target, as_json: bool, **given: Any) -> None:
    """Show the kWh of each parent meter that none of its sub-meters accounts for."""
    query = """
        select site, device, min(day) as first_day, max(day) as last_day,
            round(sum(kwh_net::numeric), 3)::float8 as kwh_net,
            round(sum(kwh_submetered::numeric), 3)::float8 as kwh_submetered,
            round(sum(kwh_unmetered::numeric), 3)::float8 as kwh_unmetered
        from metering.unmetered_daily
        where tenant = %(tenant)s and (%(site)s::text is null or site = %(site)s)
            and day >= coalesce(%(since)s, current_date - 30)
            and day < coalesce(%(until)s, date 'infinity')
        group by site, device order by site, device
    """
    empty = 'No parent meter has readings then. "waypost meters update --parent" makes one.'
    print_rows(fetch(target, query, given), as_json, empty)
