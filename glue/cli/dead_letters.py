"""waypost dead-letters"""

import click

from waypost.cli.base import cli, json_option, limit_option, print_rows, with_target
from waypost.postgres import database
from waypost.postgres.target import Target

_BRIEF = ("dead_letter_id", "tenant", "processor", "state", "attempts", "topic", "last_error")

any_tenant_option = click.option("--tenant", help="Select only this tenant's dead letters.")
processor_option = click.option("--processor", help="Select only this processor's dead letters.")


@cli.group("dead-letters")
def dead_letters() -> None:
    """List, retry or discard rejected input and failed work."""


@dead_letters.command("list")
@any_tenant_option
@processor_option
@click.option("--after", type=int, metavar="ID", help="Show the rows that follow this one.")
@limit_option(100)
@json_option
@with_target
def list_(
    target: Target,
    tenant: str | None,
    processor: str | None,
    after: int | None,
    limit: int,
    as_json: bool,
) -> None:
    """List dead letters, newest first; --json adds their payloads."""
    with target.connect("dead-letters") as db:
        rows = db.execute(
            "select * from core.list_dead_letters(%s, %s, %s, %s)",
            [tenant, processor, after, limit],
        ).fetchall()
    shown = rows if as_json else [{key: row[key] for key in _BRIEF} for row in rows]
    print_rows(shown, as_json, empty="No dead letters.")


def _action(name: str, summary: str, outcome: str) -> click.Command:
    @dead_letters.command(name, help=summary)
    @click.argument("ids", nargs=-1, type=int)
    @click.option(
        "--all",
        "everything",
        is_flag=True,
        help="Select every dead letter that matches the filters.",
    )
    @any_tenant_option
    @processor_option
    @with_target
    def command(
        target: Target,
        ids: tuple[int, ...],
        everything: bool,
        tenant: str | None,
        processor: str | None,
        mapping: str | None = None,
    ) -> None:
        if bool(ids) == everything:
            raise click.UsageError("Give either ids or --all.")
        with target.connect("dead-letters") as db:
            arguments = [tenant, processor, list(ids) or None, *([mapping] if mapping else [])]
            query = f"select core.{name}_dead_letters(%s, %s, %s::bigint[]{', %s' * bool(mapping)})"
            count = database.value(db.execute(query, arguments))
        click.echo(f"{count} {outcome}.")
        if count < len(set(ids)):
            raise click.ClickException('Some ids are unknown. See "waypost dead-letters list".')

    return command


click.option("--mapping", help="Read messages that came by HTTP or SQL with this mapping.")(
    _action(
        "retry",
        "Process dead letters again, after you have fixed their cause.",
        "handed back to the worker",
    )
)
_action("discard", "Delete dead letters permanently.", "discarded")
