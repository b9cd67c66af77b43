"""waypost import manifest and waypost watch"""

import json
import time
from datetime import UTC, datetime
from functools import partial
from pathlib import Path

import click

from waypost import runtime
from waypost.cli.base import (
    cli,
    import_group,
    json_option,
    plain,
    tenant_option,
    time_option,
    with_target,
)
from waypost.cli.import_options import dry_run_option, file_options, strict_option, time_zone_option
from waypost.cli.import_report import fail_for_bad_rows, naming_refused_lines
from waypost.cli.services import announce, runtime_for
from waypost.errors import WaypostError
from waypost.files import ReadOptions
from waypost.postgres import database
from waypost.postgres.target import Target
from waypost.services import manifests as watcher


@import_group.command("manifest")
@click.argument("files", metavar="FILE...", nargs=-1, required=True)
@time_zone_option
@time_option("--issued-at", "When the file was issued. The latest version is used.")
@dry_run_option
@strict_option
@file_options
@tenant_option
@json_option
@with_target
def import_manifest(
    target: Target,
    files: tuple[str, ...],
    time_zone: str | None,
    issued_at: datetime | None,
    dry_run: bool,
    options: ReadOptions,
    tenant: str,
    as_json: bool,
) -> None:
    """Read warehouse files: CSV, xlsx, JSON, or Oracle WMS's XML and pipe-delimited exports.

    All of the files are stored, or none. "-" is standard input. Without --time-zone, the
    setting tracking.time_zone applies.
    """
    from waypost.files.manifests import INGEST, SETTINGS, Reading, read_manifest

    with target.connect("import", "site") as db:
        reading = Reading(options, time_zone).over(database.one(db.execute(SETTINGS, [tenant])))
        manifests = [read_manifest(file, _name(file), reading, issued_at) for file in files]
        with (
            db.transaction(force_rollback=dry_run),
            naming_refused_lines(db, tenant, "iot.manifests", "$.line.line", err=True),
        ):
            results = [
                database.one(db.execute(INGEST, manifest.arguments(tenant, _modified_at(file))))
                for file, manifest in zip(files, manifests, strict=True)
            ]
    for manifest, result in zip(manifests, results, strict=True):
        for line in manifest.lines if dry_run else ():
            click.echo(json.dumps(line, sort_keys=True))
        report = {"file": manifest.name, "format": manifest.format, **result}
        click.echo(json.dumps(report) if as_json else _outcome(manifest.name, result, dry_run))
    # A file without a usable line fails the command, whatever the others hold.
    usable = [result["accepted"] for result in results if result["rejected"]]
    fail_for_bad_rows(sum(r["rejected"] for r in results), min(usable, default=0), kept=not dry_run)


def _name(file: str) -> str:
    return "standard input" if file == "-" else plain(Path(file).name)[-200:]


def _modified_at(file: str) -> datetime | None:
    return None if file == "-" else datetime.fromtimestamp(Path(file).stat().st_mtime, UTC)


def _outcome(name: str, result: dict[str, int], dry_run: bool) -> str:
    if result["duplicates"]:
        return f"{name}: imported before, so nothing changes."
    counts = f"{name}: {result['accepted']:,} lines accepted, {result['rejected']:,} rejected."
    return f"{counts} Nothing was stored." if dry_run else counts


@cli.command()
@click.argument("folder", envvar="WAYPOST_MANIFEST_FOLDER")
@click.option(
    "--settle",
    metavar="SECONDS",
    envvar="WAYPOST_MANIFEST_SETTLE",
    type=click.FloatRange(min=0),
    default=watcher.SETTLE_SECONDS,
    show_default=True,
    show_envvar=True,
    help="How long a file must stand unchanged before it is read.",
)
@click.option("--once", is_flag=True, help="Import the files and exit, with status 1 if one fails.")
@time_zone_option
@file_options
@tenant_option
@with_target
def watch(
    target: Target,
    folder: str,
    settle: float,
    once: bool,
    time_zone: str | None,
    options: ReadOptions,
    tenant: str,
) -> None:
    """Import the manifests that appear in FOLDER: a path, or a URL such as s3://bucket/loads."""
    from waypost.files.manifests import Reading
    from waypost.files.manifests.folder import Folder

    watched = Folder(folder, tenant, Reading(options, time_zone), settle)
    if once:
        with target.connect("watch", "site") as db:
            while watched.scan(db):
                time.sleep(watcher.scan_interval(settle))
        if watched.failed:
            raise WaypostError(
                f"not imported: {', '.join(sorted(watched.failed)[:10])}",
                '"waypost dead-letters list" says why.',
            )
        return
    with runtime_for(target, "site") as base:
        runtime.run(base, [partial(watcher.watch, watched, settle)], announce("Watching"))
