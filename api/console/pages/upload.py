"""Uploading a meter file or a manifest. The command that imports it also previews it."""

import asyncio
import json
import os
import re
import sys
import tempfile
from pathlib import Path

from litestar import Router, get

from waypost.api.console.access import ADMIN, ONE_TENANT
from waypost.api.console.fields import Field, Kind, hidden
from waypost.api.console.forms import Action, Form, Shown, Values, call, routes
from waypost.api.console.visit import Answer, Visit, Visiting
from waypost.errors import WaypostError

MODES = ["site"]

_SHOWN_ROWS = 20


@get("/energy/imports/upload")
async def meter_file(visit: Visiting) -> Answer:
    return visit.page(
        "energy/upload",
        profiles=await visit.rows(
            "select name, flags from metering.import_profiles where tenant = %(tenant)s order by 1"
        ),
        sites=await visit.column(
            "select site from metering.sites where tenant = %(tenant)s order by site"
        ),
    )


@get("/tracking/manifests/upload")
async def manifest(visit: Visiting) -> Answer:
    return visit.page("tracking/upload")


def _flags(values: Values) -> list[str]:
    """Each field is named after its flag, and each of its lines is one use of that."""
    flags = []
    for name, value in values.items():
        flag = f"--{'dry-run' if name == 'preview' else name.replace('_', '-')}"
        if value is True:
            flags.append(flag)
        elif isinstance(value, str):
            flags += [f"{flag}={line.strip()}" for line in value.splitlines() if line.strip()]
    return flags


def _importing(kind: str) -> Action:
    async def action(visit: Visit, values: Values) -> Shown:
        file = values["file"]
        name = re.sub(r"[^\w.() -]", "_", file.filename)[-60:].lstrip(".-") or "file"
        arguments = ["import", kind, name, f"--tenant={visit.tenant}", *_flags(values)]
        lines = await _run(visit, arguments, name, await file.read())
        # A dry run prints the rows as it has read them, each as a line of JSON.
        rows = [json.loads(line) for line in lines if line.startswith('{"')]
        report = "\n".join(line for line in lines if not line.startswith('{"'))
        context = {"rows": rows[:_SHOWN_ROWS], "report": report, "is_preview": values["preview"]}
        return Shown("imported", context)

    return action


async def _run(visit: Visit, arguments: list[str], name: str, content: bytes) -> list[str]:
    """In a process of its own, so that reading a large file does not hold up the API."""
    settings = {
        "DATABASE_URL": str(visit.store.pool.conninfo),
        "WAYPOST_AUTHOR": visit.frame["name"],
        "PYTHONUNBUFFERED": "1",
        "PYTHONUTF8": "1",
    }
    with tempfile.TemporaryDirectory() as folder:
        await asyncio.to_thread(Path(folder, name).write_bytes, content)
        process = await asyncio.create_subprocess_exec(
            # -P keeps the folder, and so the upload, off the path of Python's own imports.
            *(sys.executable, "-P", "-m", "waypost", *arguments),
            cwd=folder,
            env=os.environ | settings,
            stdin=asyncio.subprocess.DEVNULL,
            stdout=asyncio.subprocess.PIPE,
            stderr=asyncio.subprocess.STDOUT,
        )
        lines = (await process.communicate())[0].decode(errors="replace").strip().split("\n")
    if process.returncode:
        raise WaypostError(
            lines[-1].removeprefix("waypost: ") or "the import was stopped",
            'This form has a field for each such flag, most of them under "More options".',
        )
    return lines


def _option(name: str, help: str, *choices: str, kind: Kind = "text") -> Field:
    return Field(
        name,
        kind="choice" if choices else kind,
        help=f"--{name.replace('_', '-')}: {help}",
        optional=True,
        advanced=True,
        choices={choice: choice for choice in choices},
        attributes={"rows": 2} if kind == "lines" else {},
    )


_READING = [
    _option("date_order", "how to read 01/02/03.", "dmy", "mdy", "ymd"),
    _option("decimal", "the decimal mark.", "point", "comma"),
    _option("encoding", "a code page, such as cp1250."),
    _option("separator", "a character, tab or space."),
    _option("sheet", "a workbook's sheet, by name or number."),
    _option("column", "NAME=HEADER, one on each line.", kind="lines"),
    _option("header", "the first row names the columns.", kind="tick"),
    _option("no_header", "the first row is data.", kind="tick"),
]
_METER_FILE = [
    Field("file", kind="file", help="CSV, a workbook, JSON, Green Button XML, NEM12 or a zip."),
    Field("device", "Meter", optional=True, help="Not needed if the file names it."),
    Field("site", kind="choice", optional=True, help="Unknown meters are added to it."),
    Field("profile", kind="choice", optional=True, help="Options that were saved before."),
    Field("time_zone", optional=True, help="Of times without an offset. If empty, the site's."),
    Field("replace", "Put it in place of the readings in its span", "tick"),
    _option("unit", "such as kWh or W, one on each line.", kind="lines"),
    _option("where", "HEADER=VALUE, to take only those rows.", kind="lines"),
    _option("values", "what its energy is.", "register", "interval"),
    _option("power", "what its power is.", "mean", "samples"),
    _option("time_marks", "which end of its interval a time is.", "start", "end"),
    _option("interval", "the length of each, such as 15min."),
    _option("member", "the files of a zip; * is a wildcard."),
    _option("save_profile", "keeps these options under a name."),
    *_READING,
    _option("as_is", "go on though many times repeat or do not exist.", kind="tick"),
]
_MANIFEST = [
    Field("file", kind="file", help="CSV, a workbook, JSON, or an export of Oracle WMS."),
    Field(
        "time_zone",
        optional=True,
        help="Of times without an offset. If empty, the setting tracking.time_zone.",
    ),
    *_READING,
]
_FORMS = routes(
    Form("/energy/imports/upload", "Import", _importing("meters"), _METER_FILE, preview="Preview"),
    Form(
        "/tracking/manifests/upload", "Import", _importing("manifest"), _MANIFEST, preview="Preview"
    ),
    Form(
        "/energy/imports/forget",
        "Remove",
        call("metering.remove_import_profile"),
        [hidden("name")],
        title="Remove the profile {name}",
        style="danger",
        done="Removed {name}.",
    ),
)
router = Router("/", route_handlers=[meter_file, manifest, *_FORMS], opt=ONE_TENANT | ADMIN)
