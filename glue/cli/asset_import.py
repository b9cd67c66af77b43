"""waypost import assets"""

from collections import Counter

import click

from waypost.cli.base import import_group, tenant_option, with_target
from waypost.cli.import_options import dry_run_option, file_argument, file_options, strict_option
from waypost.cli.import_report import conclude, say, set_aside
from waypost.errors import WaypostError
from waypost.files.options import ReadOptions
from waypost.postgres.target import Target

_BATCH = 1000


@import_group.command("assets")
@file_argument
@dry_run_option
@strict_option
@file_options
@tenant_option
@with_target
def command(target: Target, tenant: str, file: str, options: ReadOptions, dry_run: bool) -> None:
    """Give assets names and types, from CSV or xlsx. Safe to repeat.

    The columns are epc, and name or type or both. An empty cell leaves what is there.
    """
    from waypost.files.asset_lists import read_assets

    description, assets = read_assets(file, options)
    say(description)
    if not assets:
        raise WaypostError("the file names no asset", "Give it a row for each one.")
    good = [asset for asset in assets if not asset.problem]
    counts: Counter[str] = Counter()
    with target.connect("import", "site") as db, db.transaction(force_rollback=dry_run):
        for start in range(0, len(good), _BATCH):
            batch = good[start : start + _BATCH]
            query = "select * from tracking._describe_assets(%s, %s, %s, %s)"
            columns = [[getattr(each, name) for each in batch] for name in ("epc", "name", "type")]
            for asset, row in zip(batch, db.execute(query, [tenant, *columns]), strict=True):
                asset.problem = row["problem"] or ""
                counts["accepted" if row["changed"] else "duplicates"] += not asset.problem
    bad = [f"line {asset.line}: {asset.problem}" for asset in assets if asset.problem]
    set_aside(bad, most=None)
    if dry_run:
        click.echo("Dry run, nothing was written.")
    conclude({**counts, "rejected": len(bad)}, "Assets", kept=False)
