"""waypost status"""

import json
from typing import Any

import click

from waypost.cli.base import cli, json_option, plain, print_rows, with_target
from waypost.errors import WaypostError
from waypost.postgres import database
from waypost.postgres.target import Target

# severity, problem and remedy, as core.list_problems gives them.
Problem = dict[str, str]

_SECTIONS = {
    "last_5_minutes": """
        select kind, sum(accepted)::bigint as accepted, sum(duplicates)::bigint as duplicates,
            sum(rejected)::bigint as rejected
        from core.ingest_rates where minute > now() - interval '5 minutes'
        group by kind order by kind
    """,
    "queues": """
        select queue, state, messages, date_part('epoch', oldest_age) as oldest_seconds
        from core.list_queues()
    """,
    "dead_letters": """
        select processor, state, count(*) from core.dead_letters group by 1, 2 order by 1, 2
    """,
    "link": """
        select tenant, state, pusher_running, backlog_measurements, backlog_items, last_synced_at
        from fleet.links order by tenant
    """,
    "customers": "select status, count(*) from fleet.customers group by status order by status",
    "problems": "select * from core.list_problems()",
}


def as_problem(error: WaypostError, severity: str = "error") -> Problem:
    return {"severity": severity, "problem": error.message, "remedy": error.hint}


def _gather(target: Target) -> dict[str, Any]:
    try:
        with target.connect("status") as db:
            head = "select mode, code_version as version from core.describe_installation()"
            sections = {name: db.execute(query).fetchall() for name, query in _SECTIONS.items()}
            return database.one(db.execute(head)) | sections
    except WaypostError as error:
        return {"problems": [as_problem(error)]}


def is_healthy(problems: list[Problem]) -> bool:
    return all(problem["severity"] != "error" for problem in problems)


@cli.command()
@json_option
@with_target
def status(target: Target, as_json: bool) -> None:
    """Show ingest rates, queues and problems. Exits 1 when unhealthy."""
    report = _gather(target)
    healthy = is_healthy(report["problems"])
    if as_json:
        click.echo(json.dumps({"healthy": healthy} | report, default=str, indent=2))
    else:
        what = f"Waypost {report['version']}, a {report['mode']}" if "mode" in report else "Waypost"
        click.echo(f"{what}: {'healthy' if healthy else 'UNHEALTHY'}")
        for name in _SECTIONS:
            if report.get(name):
                click.secho(f"\n{name.replace('_', ' ').capitalize()}", bold=True)
                (print_problems if name == "problems" else print_rows)(report[name])
    if not healthy:
        raise SystemExit(1)


def print_problems(problems: list[Problem]) -> None:
    for each in problems:
        label = click.style(each["severity"], fg="red" if each["severity"] == "error" else "yellow")
        click.echo(f"{label}: {plain(each['problem'])}\n  {plain(each['remedy'])}")
