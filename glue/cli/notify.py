"""waypost notify"""

import asyncio

import click

from waypost import runtime
from waypost.cli.base import cli, mode_option, with_target
from waypost.cli.services import announce, runtime_for
from waypost.postgres.target import Target


@cli.command()
@mode_option
@click.option("--once", is_flag=True, help="Send all that is due, and exit.")
@with_target
def notify(target: Target, mode: str | None, once: bool) -> None:
    """Run the sender of alerts and webhooks.

    Webhooks reach only public addresses, and the networks that WAYPOST_WEBHOOK_NETWORKS lists.
    """
    from waypost.services import notifier

    with runtime_for(target, mode) as base:
        if once:
            asyncio.run(notifier.run_once(base.database_url))
        else:
            runtime.run(base, [notifier.run], announce("Sending"))
