"""waypost migrate"""

import click

from waypost.cli.base import cli, mode_option, print_rows, with_target
from waypost.postgres import database, migrate
from waypost.postgres.target import Target


@cli.command("migrate")
@click.argument("action", type=click.Choice(["up", "status", "rollback", "sql"]), default="up")
@mode_option
@click.option("--distribute", is_flag=True, help="With up: spread a hub over its Citus cluster.")
@click.option("--all", "everything", is_flag=True, help="With sql: for a new database, offline.")
@click.option("--yes", is_flag=True, help="With rollback: do not ask.")
@with_target
def command(
    target: Target, action: str, mode: str | None, distribute: bool, everything: bool, yes: bool
) -> None:
    """Bring the database's schema up to date.

    \b
    up        apply what is pending (the default)
    status    list the migrations; exits 1 if anything is pending
    rollback  undo the newest migration, and delete the data in its tables
    sql       print what "up" would run, to review and apply with psql
    """
    if distribute and action != "up":
        raise click.UsageError(f'--distribute does not go with "{action}".')
    if action == "sql" and everything:
        click.echo(migrate.script(migrate.SCHEMA.migrations, mode))
        return
    target.refuse_default_for(mode)
    with target.open(create=action == "up") as url:
        if action == "up":
            _up(url, mode, distribute)
            return
        with database.connect(url, "migrate") as db:
            found = migrate.status(db)
        found.refuse_other_mode(mode)
        if action == "status":
            _status(found)
        elif action == "sql":
            found.refuse_newer()
            click.echo(
                migrate.script(
                    found.pending, mode, distributed=found.distributed, record=found.record
                )
            )
        else:
            if found.applied and not yes:
                newest = found.applied[-1].path.stem
                click.confirm(f"Roll back {newest}, deleting the data in its tables?", abort=True)
            click.echo(f"Rolled back {migrate.rollback(url).path.stem}.")


def _up(url: str, mode: str | None, distribute: bool) -> None:
    before = migrate.migrate(url, mode, distribute=distribute)
    for migration in before.pending:
        click.echo(f"Applied {migration.path.stem}.")
    if distribute and not before.distributed:
        click.echo("The hub is distributed.")
    else:
        click.echo("Nothing to do." if before.current else "Functions and views are up to date.")


def _status(found: migrate.Status) -> None:
    states = {
        **{migration.path.stem: "applied" for migration in found.applied},
        **{migration.path.stem: "pending" for migration in found.pending},
        **dict.fromkeys(found.unknown, "applied by a newer release"),
        "functions and views": "current" if found.functions_current else "pending",
        "mode": (found.mode or "not set") + (", distributed" if found.distributed else ""),
    }
    print_rows([{"part": part, "state": state} for part, state in states.items()])
    found.refuse_newer()
    if not found.current:
        raise SystemExit(1)
