"""Watches the folder that WAYPOST_MANIFEST_FOLDER names, if any, for warehouse files."""

import asyncio
import os
from typing import TYPE_CHECKING

import psycopg

from waypost.errors import WaypostError
from waypost.postgres import database
from waypost.runtime import Ready, Runtime

if TYPE_CHECKING:
    from waypost.files.manifests.folder import Folder

SETTLE_SECONDS = 5.0


def scan_interval(settle: float) -> float:
    return min(max(settle / 2, 0.1), 30)


async def watch(folder: "Folder", settle: float, runtime: Runtime, ready: Ready) -> None:
    """Outlasts a database or a folder that is away for a while."""

    def scan() -> None:
        try:
            with database.connect(runtime.database_url, "watch") as db:
                folder.scan(db)
        except (WaypostError, psycopg.Error) as error:
            folder.complain(folder.path, error)

    ready({"Manifests": folder.path})
    while True:
        await asyncio.to_thread(scan)
        await asyncio.sleep(scan_interval(settle))


def _settle_seconds() -> float:
    text = os.environ.get("WAYPOST_MANIFEST_SETTLE") or str(SETTLE_SECONDS)
    if not text.replace(".", "", 1).isdecimal():
        raise WaypostError(
            f"WAYPOST_MANIFEST_SETTLE cannot be {text!r}", "Give seconds, such as 5."
        )
    return float(text)


async def run(runtime: Runtime, ready: Ready) -> None:
    url = os.environ.get("WAYPOST_MANIFEST_FOLDER")
    if not url or runtime.mode != "site":
        return
    from waypost.files.manifests import Reading
    from waypost.files.manifests.folder import Folder

    settle = _settle_seconds()
    folder = Folder(url, os.environ.get("WAYPOST_TENANT") or "default", Reading(), settle)
    await watch(folder, settle, runtime, ready)
