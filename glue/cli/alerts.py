"""waypost alerts"""

import sys
from typing import Any

import click

from waypost.cli.base import (
    call,
    cli,
    json_option,
    limit_option,
    print_rows,
    show,
    tenant_option,
    with_target,
)
from waypost.errors import WaypostError
from waypost.postgres.target import Target

_BRIEF = ("alert_id", "tenant", "state", "severity", "rule", "summary")
_SEVERITY = click.Choice(["warning", "critical"])
_STATE = click.Choice(["active", "open", "acknowledged", "silenced", "closed"])

# Not taken from WAYPOST_TENANT: leaving it out means all tenants.
owner_option = click.option("--tenant", help="Show only this tenant's alerts.")


@cli.group()
def alerts() -> None:
    """Show alerts, and manage their rules and channels."""


@alerts.command("list")
@owner_option
@click.option("--state", type=_STATE, default="active", help="The default omits closed alerts.")
@click.option("--after", type=int, metavar="ID", help="Show the rows that follow this one.")
@limit_option(100)
@json_option
@with_target
def list_(target: Target, as_json: bool, **options: Any) -> None:
    """List alerts, newest first."""
    query = "select * from alert.list_alerts(%(tenant)s, %(state)s, %(after)s, %(limit)s)"
    with target.connect("alerts") as db:
        rows = db.execute(query, options).fetchall()
    shown = rows if as_json else [{key: row[key] for key in _BRIEF} for row in rows]
    print_rows(shown, as_json, empty="No alerts.")


@alerts.command()
@click.argument("alert_id", type=int)
@click.option("--note", help="What is being done about it.")
@tenant_option
@with_target
def acknowledge(target: Target, **options: Any) -> None:
    """Record that someone is dealing with an alert."""
    call(target, "alert.acknowledge", options)
    click.echo("Acknowledged.")


@alerts.command()
@click.argument("duration")
@click.option(
    "--alert", "alert_id", type=int, metavar="ID", help="Only this alert's rule and subject."
)
@click.option("--rule", help="Only this rule's alerts.")
@click.option("--subject", help="Only this meter's, reader's or other subject's alerts.")
@click.option("--reason")
@tenant_option
@with_target
def silence(target: Target, **options: Any) -> None:
    """Stop sending a tenant's alerts for a DURATION, such as "2 hours"."""
    made = call(target, "alert.silence", options)
    click.echo(f'Silenced. "waypost alerts unsilence {made}" ends it early.')


@alerts.command()
@click.argument("silence_id", type=int)
@tenant_option
@with_target
def unsilence(target: Target, **options: Any) -> None:
    """End a silence early."""
    call(target, "alert.unsilence", options)
    click.echo("Ended.")


@alerts.group()
def rules() -> None:
    """Manage the rules that raise alerts."""


@rules.command("list")
@tenant_option
@json_option
@with_target
def list_rules(target: Target, tenant: str, as_json: bool) -> None:
    """List the rules in force for a tenant."""
    query = """
        select name, kind, subject, threshold, delay, severity, enabled, is_shared
        from alert.rules where tenant = %s order by name
    """
    show(target, query, tenant, as_json, empty="No rules.")


@rules.command("set")
@click.argument("name")
@click.option("--kind", help="A kind from the view alert.kinds. The default is NAME.")
@click.option("--subject", help="Only this meter, site or other subject.")
@click.option("--threshold", type=float, help="Alert above this value.")
@click.option("--delay", default="0", help='How old the cause must be, such as "1 hour".')
@click.option("--severity", type=_SEVERITY, default="warning", show_default=True)
@click.option("--on/--off", "enabled", default=True)
@owner_option
@with_target
def set_rule(target: Target, **options: Any) -> None:
    """Add a rule, or replace one completely."""
    call(target, "alert.set_rule", options)
    click.echo("Set.")


@rules.command("remove")
@click.argument("name")
@owner_option
@with_target
def remove_rule(target: Target, **options: Any) -> None:
    """Remove a rule."""
    call(target, "alert.remove_rule", options)
    click.echo("Removed.")


@alerts.group()
def channels() -> None:
    """Manage where alerts are sent: e-mail, chat or any other service that Apprise supports."""


@channels.command("list")
@json_option
@with_target
def list_channels(target: Target, as_json: bool) -> None:
    """List the channels, without their URLs."""
    with target.connect("alerts") as db:
        rows = db.execute("select * from alert.channels order by tenant, name").fetchall()
    print_rows(rows, as_json, empty="No channels.")


@channels.command("set")
@click.argument("name")
@click.option("--min-severity", type=_SEVERITY, default="warning", show_default=True)
@owner_option
@with_target
def set_channel(target: Target, **options: Any) -> None:
    """Add or change a channel. Its Apprise URL is a secret, and is read from standard input."""
    from waypost.notify.channels import load

    typed = click.prompt("URL", hide_input=True) if sys.stdin.isatty() else sys.stdin.readline()
    if not load(url := typed.strip()):
        raise WaypostError(
            "Apprise does not understand that URL",
            "Give one such as mailtos://USER:PASSWORD@example.com or slack://TOKEN/CHANNEL.",
        )
    call(target, "alert.set_channel", options | {"url": url})
    click.echo('Set. "waypost alerts channels test" tries it.')


@channels.command("test")
@click.argument("name")
@owner_option
@with_target
def test_channel(target: Target, **options: Any) -> None:
    """Send a test message to a channel."""
    call(target, "alert.test_channel", options)
    click.echo('Queued. "waypost alerts channels list" shows how it went.')


@channels.command("remove")
@click.argument("name")
@owner_option
@with_target
def remove_channel(target: Target, **options: Any) -> None:
    """Remove a channel."""
    call(target, "alert.remove_channel", options)
    click.echo("Removed.")
