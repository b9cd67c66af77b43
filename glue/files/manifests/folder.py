"""A watched folder, on disk or in object storage. Its files are only ever read."""

import logging
import time
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import PurePosixPath
from typing import Any

import fsspec
import psycopg

from waypost.errors import WaypostError
from waypost.files.manifests.fields import MAX_BYTES
from waypost.files.manifests.manifest import INGEST, SETTINGS, Reading, read_manifest
from waypost.postgres import database

log = logging.getLogger(__name__)

Info = dict[str, Any]

_UNFINISHED = (".tmp", ".temp", ".part", ".partial", ".filepart", ".crdownload", ".swp", "~")
# What each kind of storage calls the time of the last change.
_MODIFIED = ("mtime", "LastModified", "last_modified", "updated", "created")
# Rows whose last has no line end may have been cut there, so they rest this many times longer.
_OPEN_END_PATIENCE = 12


class Folder:
    """Imports each file once it has stood unchanged for `settle` seconds."""

    def __init__(
        self,
        url: str,
        tenant: str,
        reading: Reading,
        settle: float,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        try:
            self._fs, self.path = fsspec.core.url_to_fs(url)
        except (ImportError, ValueError) as error:
            raise WaypostError(
                f"the manifest folder cannot be opened: {error}",
                "Give a path or a URL, and install its storage's package (s3fs, adlfs, gcsfs).",
            ) from error
        self._tenant, self._reading, self._settle, self._clock = tenant, reading, settle, clock
        self._first_seen: dict[tuple[str, str], float] = {}
        self._complaints: dict[str, str] = {}
        self.failed: set[str] = set()
        """The files that could not be read, or were refused, at their latest try."""

    def scan(self, db: database.Connection) -> int:
        """Import what is ready, and return how many files have yet to come to rest."""
        files = self._list()
        query = "select iot._unread_files(%s, %s, %s) as path"
        found = db.execute(query, [self._tenant, list(files), list(map(_version, files.values()))])
        keys = sorted((row["path"], _version(files[row["path"]])) for row in found)
        now = self._clock()
        self._first_seen = {key: self._first_seen.get(key, now) for key in keys}
        resting = sum(
            not self._try(db, files[path], now - since)
            for (path, _), since in self._first_seen.items()
        )
        if files:
            self._complaints.pop(self.path, None)
        return resting

    def complain(self, about: str, error: Exception) -> bool:
        """Log a trouble once, however many scans meet it, and say whether it is new."""
        if is_new := self._complaints.get(about) != _described(error):
            self._complaints[about] = _described(error)
            log.warning("%r is put off: %s", about, _described(error))
        return is_new

    def _list(self) -> dict[str, Info]:
        try:
            entries = self._entries()
        except Exception as error:  # Each storage library has errors of its own.
            raise WaypostError(
                f"the manifest folder {self.path} cannot be listed: {error}",
                "Check that it exists and may be read.",
            ) from error
        return {_key(entry): entry for entry in entries if _is_candidate(entry)}

    def _entries(self) -> list[Info]:
        self._fs.invalidate_cache()
        try:
            entries: list[Info] = self._fs.ls(self.path, detail=True)
        except FileNotFoundError:
            # In a bucket, a folder exists only while something is in it.
            bucket, _, prefix = self.path.partition("/")
            if not (bucket and prefix and self._fs.exists(bucket)):
                raise
            self.complain(
                self.path, FileNotFoundError("the bucket has nothing under that name yet")
            )
            return []
        return entries

    def _try(self, db: database.Connection, info: Info, rested: float) -> bool:
        """Whether there is nothing more to wait for."""
        if rested < self._settle:
            return False
        try:
            # By name: the storages differ in the order of these arguments.
            content = self._fs.cat_file(info["name"], start=0, end=min(info["size"], MAX_BYTES) + 1)
            self._fs.invalidate_cache()
            if _version(self._fs.info(info["name"])) != _version(info):
                return False
        except FileNotFoundError:  # It was taken away since the listing.
            return True
        except Exception as error:
            if self.complain(_key(info), error):
                # Under no version, so that each scan tries it again.
                self._mark(db, info, "", f"it cannot be read: {_described(error)}")
            return True
        self._complaints.pop(_key(info), None)
        if _has_open_end(content) and rested < self._settle * _OPEN_END_PATIENCE:
            return False
        self._import(db, info, content)
        return True

    def _import(self, db: database.Connection, info: Info, content: bytes) -> None:
        name = PurePosixPath(_key(info)).name[-200:]
        reading = self._reading.over(database.one(db.execute(SETTINGS, [self._tenant])))
        try:
            manifest = read_manifest(content, name, reading)
            arguments = manifest.arguments(self._tenant, _modified(info))
            with db.transaction():
                result = database.one(db.execute(INGEST, arguments))
                self._mark(db, info, _version(info), None)
        except psycopg.OperationalError:
            raise
        except (WaypostError, psycopg.Error) as error:
            self._mark(db, info, _version(info), _described(error))
            log.warning("%r is refused: %s", name, _described(error))
        else:
            log.info("%r: %d lines accepted, %d duplicate, %d rejected", name, *result.values())
            if result["rejected"] and not result["accepted"]:
                self.failed.add(_key(info))

    def _mark(self, db: database.Connection, info: Info, version: str, problem: str | None) -> None:
        query = "select iot._mark_file_read(%s, %s, %s, %s)"
        db.execute(query, [self._tenant, _key(info), version, problem])
        (self.failed.add if problem else self.failed.discard)(_key(info))


def _described(error: Exception) -> str:
    return database.describe(error) if isinstance(error, psycopg.Error) else str(error)


def _key(info: Info) -> str:
    """The path as text that a database takes, whatever bytes the name has."""
    return str(info["name"]).encode(errors="backslashreplace").decode()


def _is_candidate(info: Info) -> bool:
    name = PurePosixPath(info["name"]).name.lower()
    is_finished = not name.startswith((".", "~")) and not name.endswith(_UNFINISHED)
    return info["type"] == "file" and bool(info["size"]) and is_finished


def _modified(info: Info) -> datetime | None:
    value = next((info[key] for key in _MODIFIED if info.get(key)), None)
    if isinstance(value, int | float):
        return datetime.fromtimestamp(value, UTC)
    with suppress(ValueError):
        moment = datetime.fromisoformat(str(value))
        return moment if moment.tzinfo else moment.replace(tzinfo=UTC)
    return None


def _version(info: Info) -> str:
    """An object's ETag, or else size and time: stores list times finer than they answer them."""
    if tag := info.get("ETag") or info.get("etag"):
        return str(tag).strip('"')
    return f"{info['size']} {_modified(info)}"


def _has_open_end(content: bytes) -> bool:
    """JSON, XML, workbooks and archives show by themselves whether they are whole."""
    start = content[:64].lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n")
    shows_its_end = start.startswith((b"{", b"[", b"<", b"PK\x03\x04", b"\x1f\x8b"))
    return not shows_its_end and not content.rstrip(b"\0\x1a").endswith((b"\n", b"\r"))
