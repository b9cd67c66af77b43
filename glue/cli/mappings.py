"""waypost mappings"""

import base64
import json
from pathlib import Path
from typing import IO, Any

import click
from psycopg.types.json import Jsonb

from waypost import mapping_text
from waypost.cli.base import (
    call,
    cli,
    json_option,
    plain,
    print_rows,
    show,
    tenant_option,
    with_target,
)
from waypost.postgres import database
from waypost.postgres.target import Target

# Enough of a payload for the database to see that it is past the limit.
_MAX_PAYLOAD_BYTES = (4 << 20) + 1
# The kinds whose handlers keep single events as dead letters.
_KINDS = {"iot.tag_reads": "reads", "iot.camera_reads": "cameras", "metering.rows": "meters"}

DefinitionFile = click.Path(exists=True, dir_okay=False, allow_dash=True, path_type=Path)


@cli.group()
def mappings() -> None:
    """Manage mappings, which read the payloads of devices that are not built in."""


@mappings.command("list")
@tenant_option
@json_option
@with_target
def list_mappings(target: Target, tenant: str, as_json: bool) -> None:
    """List the shipped mappings and the tenant's own."""
    query = """
        select mapping, kind, is_shipped, is_built_in, description
        from core.mappings where tenant = %s order by is_shipped, kind, mapping
    """
    show(target, query, tenant, as_json, "There is no such tenant.", "site")


@mappings.command("show")
@click.argument("name")
@tenant_option
@json_option
@with_target
def show_mapping(target: Target, name: str, tenant: str, as_json: bool) -> None:
    """Print a mapping as YAML, to copy and change."""
    query = "select definition from core.mappings where tenant = %s and mapping = %s"
    with target.connect("mappings", "site") as db:
        row = db.execute(query, [tenant, name]).fetchone()
    if not row:
        raise click.ClickException('There is no such mapping. See "waypost mappings list".')
    click.echo(mapping_text.write(row["definition"], as_json))


@mappings.command("add")
@click.argument("name")
@click.argument("file", type=DefinitionFile)
@tenant_option
@with_target
def add_mapping(target: Target, name: str, file: Path, tenant: str) -> None:
    """Add or replace a mapping, from a YAML or JSON file."""
    with target.connect("mappings", "site") as db:
        _save(db, tenant, name, file)
    click.echo("Saved. It applies to the next messages that name it.")


@mappings.command("remove")
@click.argument("name")
@tenant_option
@with_target
def remove_mapping(target: Target, **given: Any) -> None:
    """Remove one of the tenant's own mappings."""
    if not call(target, "core.remove_mapping", given, "site"):
        raise click.ClickException("The tenant has no mapping of its own by that name.")
    click.echo("Removed.")


@mappings.command("passed-over")
@tenant_option
@json_option
@with_target
def list_passed_over(target: Target, tenant: str, as_json: bool) -> None:
    """Count the messages that were skipped on purpose, such as heartbeats."""
    query = """
        select kind, mapping, reason, messages, last_topic, last_at
        from core.passed_over where tenant = %s order by 1, 2, 3
    """
    show(target, query, tenant, as_json, "None was passed over.", "site")


@mappings.command("try")
@click.argument("payload", type=click.File("rb"), required=False)
@click.option("--text", help="The payload itself, in place of a file.")
@click.option("--dead-letter", type=int, metavar="ID", help="Take the payload from a dead letter.")
@click.option("--mapping", help="A mapping's name; by default that of the topic's route.")
@click.option("--file", type=DefinitionFile, help="A mapping that is not saved yet.")
@click.option("--topic", help="The topic that the payload comes on.")
@click.option("--kind", help="reads, cameras or meters, to try the built-in shapes.")
@click.option("--device", help="By default the route's, or else 'example'.")
@tenant_option
@json_option
@with_target
def try_mapping(
    target: Target,
    payload: IO[bytes] | None,
    text: str | None,
    dead_letter: int | None,
    file: Path | None,
    as_json: bool,
    **given: Any,
) -> None:
    """Show what a payload (a file, or -) would become, and store nothing.

    Exits 1 if any of it would become a dead letter.
    """
    if [payload, text, dead_letter].count(None) != 2:
        raise click.UsageError("Give one of a payload's file, --text and --dead-letter.")
    if file and given["mapping"]:
        raise click.UsageError("Give either --mapping or --file.")
    body = payload.read(_MAX_PAYLOAD_BYTES) if payload else (text or "").encode(errors="replace")
    trial: dict[str, Any] = given | {"payload": body, "received_at": None}
    with target.connect("mappings", "site") as db, db.transaction(force_rollback=True):
        if dead_letter is not None:
            letter = _letter(db, dead_letter)
            trial |= {name: value for name, value in letter.items() if not given.get(name)}
            trial["tenant"] = letter["tenant"] or given["tenant"]
        if file:
            trial["mapping"] = "draft"
            _save(db, trial["tenant"], "draft", file)
        rows = db.execute(
            "select * from core.try_message(%(tenant)s, %(payload)b, %(topic)s, %(kind)s,"
            " %(mapping)s, %(device)s, %(received_at)s)",
            trial,
        ).fetchall()
    if as_json:
        print_rows(rows, as_json)
    else:
        _print_trial(rows)
    if any(row["outcome"] == "dead letter" for row in rows):
        raise SystemExit(1)


def _letter(db: database.Connection, letter_id: int) -> dict[str, Any]:
    """The arguments of core.try_message that a dead letter gives, as its retry would use them."""
    query = "select * from core.dead_letters where dead_letter_id = %s"
    letter = db.execute(query, [letter_id]).fetchone()
    if not letter:
        raise click.ClickException('There is no such dead letter. See "waypost dead-letters list".')
    kept = letter["payload"] if isinstance(letter["payload"], dict) else {}
    if letter["processor"] in _KINDS:
        event = kept.get("event", letter["payload"])
        kept = kept | {"kind": _KINDS[letter["processor"]]}
        body = json.dumps(event).encode()
    elif letter["processor"] == "core.messages" and "base64" in kept:
        body = base64.b64decode(kept["base64"])
    else:
        raise click.ClickException("That dead letter does not hold a device's whole message.")
    names = ["topic"] if letter["topic"] else ["kind", "device", "mapping"]
    return {name: kept.get(name) for name in names} | {
        "payload": body,
        "received_at": letter["received_at"],
        "tenant": letter["tenant"],
    }


def _print_trial(rows: list[dict[str, Any]]) -> None:
    *outcomes, counts = rows
    for row in outcomes:
        by = f" by {row['read_by']}" if row["read_by"] else ""
        item = json.dumps(row["item"], ensure_ascii=False) if row["item"] is not None else ""
        click.echo(plain(" ".join(filter(None, [f"{row['outcome']}{by}:", item, row["reason"]]))))
    summary = "Nothing was stored. It would give: {accepted} accepted, {duplicates} duplicates, "
    click.echo((summary + "{rejected} rejected.").format(**counts["item"]))
    if counts["item"]["rejected"] and all(row["outcome"] != "dead letter" for row in outcomes):
        click.echo("The rejected rows would wait until their meter is added.")


def _save(db: database.Connection, tenant: str, name: str, file: Path) -> None:
    with click.open_file(file, "rb") as stream:
        content = stream.read(mapping_text.MAX_BYTES + 1)
    definition = mapping_text.parse(content, str(file))
    db.execute("select core.set_mapping(%s, %s, %s)", [tenant, name, Jsonb(definition)])
