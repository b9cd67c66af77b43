"""The bytes of a file, from wherever they come, unpacked and readable more than once."""

import gzip
import io
import lzma
import sys
import tempfile
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from fnmatch import fnmatch
from pathlib import Path
from typing import IO

from waypost.errors import WaypostError
from waypost.files.cells import listed
from waypost.files.limits import FREE_EXPANSION_BYTES, MAX_EXPANSION, MAX_MEMBERS, MIB
from waypost.files.options import DEFAULTS, ReadOptions

OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"
_SAVE_AS = "Save or export it as CSV or xlsx."
_OTHER_FORMATS = {
    b"%PDF-": "a PDF document",
    b"SQLite format 3": "an SQLite database",
    b"\x89PNG": "an image",
    b"\xff\xd8\xff": "an image",
    b"PAR1\x15": "a Parquet file",
    b"7z\xbc\xaf": "a 7-Zip archive",
    b"Rar!\x1a": "a RAR archive",
    b"UNA:+": "an EDIFACT message",
    b"UNB+UN": "an EDIFACT message",
}
# zipfile raises RuntimeError for a password or an unknown method, ValueError for a bad offset.
_ARCHIVE_FAULTS = (
    zipfile.BadZipFile,
    zlib.error,
    lzma.LZMAError,
    EOFError,
    OSError,
    OverflowError,
    RuntimeError,
    ValueError,
)


class OtherFormat(WaypostError):
    """The file is not of a kind that the import reads. In a zip, it is passed over."""


@dataclass
class Source:
    """An open, seekable file. One reader at a time may use it."""

    name: str
    stream: IO[bytes]
    size: int
    is_workbook: bool = False

    def head(self, size: int) -> bytes:
        self.stream.seek(0)
        return self.stream.read(size)

    def fraction_read(self) -> float:
        return self.stream.tell() / max(self.size, 1)


Input = bytes | str | Path | IO[bytes] | Source
"""Content, a path ("-" is standard input), a binary stream, or a source that is already open."""


@contextmanager
def open_source(file: Input, options: ReadOptions = DEFAULTS) -> Iterator[Source]:
    """Open `file`. A pipe is copied to a temporary file; gzip and one-file zip are unpacked."""
    if isinstance(file, Source):
        yield file
        return
    with ExitStack() as stack:
        yield _unpacked(_open(file, options.max_bytes, stack), options.max_bytes, stack)


@contextmanager
def open_members(
    file: Input, options: ReadOptions = DEFAULTS
) -> Iterator[tuple[list[Source], list[str]]]:
    """Each file of a zip that `options.members` admits, or else the file itself; and why any
    other is passed over."""
    with ExitStack() as stack:
        whole = file if isinstance(file, Source) else _open(file, options.max_bytes, stack)
        with _reading_archive(whole):
            archive = _archive(whole, options.max_bytes, stack)
            names = _members(whole, archive) if archive and not whole.is_workbook else []
        if not archive or len(names) < 2:
            yield [_unpacked(whole, options.max_bytes, stack)], []
            return
        sources, passed = [], []
        room = _room(whole, options.max_bytes)
        for name in _chosen(names, options.members):
            with _reading_archive(whole):
                member = _copy(name, archive.open(name), room, stack)
            try:
                sources.append(_unpacked(member, room, stack))
                room -= sources[-1].size
            except OtherFormat as error:
                passed.append(error.message)
        yield sources, passed


def _chosen(names: list[str], patterns: Sequence[str]) -> list[str]:
    chosen = [
        name
        for name in sorted(names)
        if not patterns or any(name == each or fnmatch(name, each) for each in patterns)
    ]
    if not 0 < len(chosen) <= MAX_MEMBERS:
        raise WaypostError(
            f"{len(chosen):,} of the archive's files are chosen, and 1 to {MAX_MEMBERS} may be",
            f"Give --member a name or a pattern. It holds {listed(names)}.",
        )
    return chosen


@contextmanager
def _reading_archive(source: Source) -> Iterator[None]:
    try:
        yield
    except _ARCHIVE_FAULTS as error:
        raise WaypostError(
            f"{source.name} is an archive that cannot be unpacked ({error})",
            "Download or export it again, without a password.",
        ) from error


def _open(file: bytes | str | Path | IO[bytes], limit: int, stack: ExitStack) -> Source:
    name = str(file) if isinstance(file, str | Path) else "The file"
    try:
        if isinstance(file, bytes):
            stream: IO[bytes] = io.BytesIO(file)
        elif file == "-":
            name, stream = "Standard input", sys.stdin.buffer
        elif isinstance(file, str | Path):
            stream = stack.enter_context(Path(file).open("rb"))  # noqa: SIM115
        else:
            stream = file
        if not stream.seekable():
            return _copy(name, stream, limit, stack)
        size = stream.seek(0, io.SEEK_END)
    except OSError as error:
        raise WaypostError(
            f"{name} cannot be read: {error.strerror}", "Check the path and its permissions."
        ) from error
    if size > limit:
        raise _too_large(name, limit)
    return Source(name, stream, size)


def _copy(name: str, stream: IO[bytes] | gzip.GzipFile, limit: int, stack: ExitStack) -> Source:
    copy = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
    while chunk := stream.read(MIB):
        copy.write(chunk)
        if copy.tell() > limit:
            raise _too_large(name, limit)
    return Source(name, copy, copy.tell())


def _room(source: Source, limit: int) -> int:
    return min(limit, max(FREE_EXPANSION_BYTES, source.size * MAX_EXPANSION))


def _archive(source: Source, limit: int, stack: ExitStack) -> zipfile.ZipFile | None:
    """The source as a zip, if it is one. An xlsx workbook is marked as such."""
    if source.head(4) != b"PK\x03\x04":
        return None
    archive = stack.enter_context(zipfile.ZipFile(source.stream))
    if sum(member.file_size for member in archive.infolist()) > _room(source, limit):
        raise _too_large(source.name, _room(source, limit))
    source.is_workbook = "[Content_Types].xml" in archive.namelist()
    return archive


def _members(source: Source, archive: zipfile.ZipFile) -> list[str]:
    names = [m for m in archive.namelist() if not m.endswith("/") and "__MACOSX/" not in m]
    if "mimetype" in names:
        raise OtherFormat(f"{source.name} is an OpenDocument file", _SAVE_AS)
    return names


def _unpacked(source: Source, limit: int, stack: ExitStack) -> Source:
    """What a gzip or a zip of one file holds, or else the source itself."""
    room = _room(source, limit)
    with _reading_archive(source):
        if source.head(2) == b"\x1f\x8b":
            source.stream.seek(0)
            source = _copy(source.name, gzip.GzipFile(None, "rb", 9, source.stream), room, stack)
        elif (archive := _archive(source, room, stack)) and not source.is_workbook:
            if len(names := _members(source, archive)) != 1:
                raise OtherFormat(
                    f"{source.name} is an archive of {len(names)} files ({listed(names)})",
                    "Unpack it and import them one by one.",
                )
            source = _copy(source.name, archive.open(names[0]), room, stack)
        _archive(source, room, stack)
    source.is_workbook |= source.head(4) == OLD_WORKBOOK
    _refuse_other_formats(source)
    return source


def _refuse_other_formats(source: Source) -> None:
    head = source.head(16)
    if not head:
        raise OtherFormat(f"{source.name} is empty", "Export it again.")
    if head.startswith((b"PK\x03\x04", b"\x1f\x8b")) and not source.is_workbook:
        raise OtherFormat(f"{source.name} holds another archive", "Unpack it first.")
    for magic, kind in _OTHER_FORMATS.items():
        if head.startswith(magic):
            raise OtherFormat(f"{source.name} is {kind}", _SAVE_AS)


def _too_large(name: str, limit: int) -> WaypostError:
    return WaypostError(
        f"{name} is, or unpacks to, more than the limit of {limit:,} bytes",
        "Unpack it or split it into smaller files.",
    )
