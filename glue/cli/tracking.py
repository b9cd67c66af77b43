"""waypost tracking"""

from collections.abc import Callable
from typing import Any

import click

from waypost.cli.authors import justified
from waypost.cli.base import (
    call,
    cli,
    json_option,
    show,
    tenant_option,
    time_option,
    with_target,
)
from waypost.postgres.target import Target


def word_options(command: Callable[..., None]) -> Callable[..., None]:
    """The flags of every correction."""
    return justified(tenant_option(command))


def record(target: Target, **arguments: object) -> None:
    """Call tracking.correct with these arguments, by their names."""
    number = call(target, "tracking.correct", arguments, "site")
    click.echo(f"Recorded as correction {number}.")


@cli.group()
def tracking() -> None:
    """Correct tag reads and shipments, and name assets."""


@tracking.command("correct")
@click.argument("action")
@click.option("--epc", help="A tag or basket, in hex.")
@click.option("--new-epc", help="The tag that replaces it.")
@click.option("--device")
@time_option("--since", "The start of a span of reads.")
@time_option("--until", "The end of that span, which is not included.")
@click.option("--image", help="A camera read's image.")
@click.option("--oblpn", help="The right label.")
@click.option("--load-id", type=int)
@click.option("--exception-id", type=int)
@time_option("--effective-at", "When it happened; default: now.")
@word_options
@with_target
def correct(target: Target, **word: object) -> None:
    """Correct tag reads or shipments. A correction takes effect at once, and can be undone.

    \b
    ignore_reads                  --epc or --device, optionally both, --since and --until
    retag                         --epc, --new-epc
    return_basket, write_off      --epc, optionally --effective-at
    add_basket, remove_basket     --epc, --image
    relabel                       --image, --oblpn
    ignore_label                  --image
    ship_load, cancel_load        --load-id
    dismiss                       --exception-id
    """
    record(target, **word)


@tracking.command("undo")
@click.argument("correction_id", type=int)
@word_options
@with_target
def undo(target: Target, **given: Any) -> None:
    """Undo a correction. It stays in the list."""
    call(target, "tracking.undo_correction", given, "site")
    click.echo("Undone.")


@tracking.command("corrections")
@tenant_option
@json_option
@with_target
def list_corrections(target: Target, tenant: str, as_json: bool) -> None:
    """List the corrections of tag reads and shipments, oldest first."""
    query = """
        select correction_id, action, concat_ws(
            ' ', epc, new_epc, device, location, image, oblpn, load_number, exception, clock_offset
        ) as concerns, since, until, reason, author, made_at, undone_at
        from tracking.corrections where tenant = %s order by correction_id
    """
    show(target, query, tenant, as_json, "No corrections.", "site")


@tracking.command("describe")
@click.argument("epc")
@click.option("--name", help='"" takes it away.')
@click.option("--type", help='Such as basket or pallet; "" takes it away.')
@tenant_option
@with_target
def describe(target: Target, **given: Any) -> None:
    """Give an asset a name and a type. "waypost import assets" does so from a file."""
    call(target, "tracking.describe_asset", given, "site")
    click.echo("Set.")
