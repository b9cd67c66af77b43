"""Importing a meter file with a saved profile."""

import asyncio
import os
import re
import sys
import tempfile
from pathlib import Path

from litestar import Router, get, post
from litestar.datastructures import UploadFile

from waypost.api.console.visit import Answer, Visit, Visiting
from waypost.errors import WaypostError

MODES = ["site"]
MAX_FILE_BYTES = 32 << 20

_ACTIONS = {"check": ["--dry-run"], "import": [], "replace": ["--replace"]}


@get("/")
async def form(visit: Visiting) -> Answer:
    return await _page(visit)


async def _page(visit: Visit, report: str = "", **chosen: str) -> Answer:
    query = "select name, flags from metering.import_profiles where tenant = %(tenant)s order by 1"
    return visit.page("upload", profiles=await visit.rows(query), report=report, chosen=chosen)


@post("/", request_max_body_size=MAX_FILE_BYTES)
async def upload(visit: Visiting) -> Answer:
    fields = await visit.request.form()
    file, action = fields.get("file"), str(fields.get("action"))
    chosen = {name: str(fields.get(name) or "")[:200] for name in ("device", "profile")}
    if (
        not isinstance(file, UploadFile)
        or action not in _ACTIONS
        or "\0" in "".join(chosen.values())
    ):
        raise WaypostError("the form is incomplete", "Choose a file, and press one of the buttons.")
    flags = [f"--{name}={text}" for name, text in chosen.items() if text] + _ACTIONS[action]
    flags += [f"--tenant={visit.tenant}", f"--author={visit.frame['name']}"]
    name = re.sub(r"[^\w.() -]", "_", file.filename)[-60:].lstrip(".-") or "file"
    report = await _run_import(str(visit.store.pool.conninfo), name, await file.read(), flags)
    return await _page(visit, report, **chosen)


async def _run_import(url: str, name: str, content: bytes, flags: list[str]) -> str:
    """In a process of its own, so that reading a large file does not hold up the API."""
    with tempfile.TemporaryDirectory() as folder:
        await asyncio.to_thread(Path(folder, name).write_bytes, content)
        process = await asyncio.create_subprocess_exec(
            # -P keeps the folder, and so the upload, off the path of Python's own imports.
            *(sys.executable, "-P", "-m", "waypost", "import", "meters", name, *flags),
            cwd=folder,
            env=os.environ | {"DATABASE_URL": url, "PYTHONUNBUFFERED": "1", "PYTHONUTF8": "1"},
            stdin=asyncio.subprocess.DEVNULL,
            stdout=asyncio.subprocess.PIPE,
            stderr=asyncio.subprocess.STDOUT,
        )
        said = (await process.communicate())[0].decode(errors="replace").strip()
    if process.returncode:
        raise WaypostError(
            said.rpartition("\n")[2].removeprefix("waypost: ") or "the import was stopped",
            'Flags are kept in a profile: see "waypost import meters --save-profile".',
        )
    return said


router = Router("/energy/imports/upload", route_handlers=[form, upload])
