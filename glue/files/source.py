"""The bytes of a file, from wherever they come, unpacked and readable more than once."""

import gzip
import io
import lzma
import sys
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from waypost.errors import WaypostError
from waypost.files.cells import listed
from waypost.files.limits import FREE_EXPANSION_BYTES, MAX_EXPANSION, MIB
from waypost.files.options import DEFAULTS, ReadOptions

_SAVE_AS = "Save or export it as CSV or xlsx."
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old Excel (.xls) or password-protected workbook",
    b"%PDF-": "a PDF document",
    b"SQLite format 3": "an SQLite database",
    b"\x89PNG": "an image",
    b"\xff\xd8\xff": "an image",
    b"PAR1\x15": "a Parquet file",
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
        source = _open(file, options.max_bytes, stack)
        try:
            source = _unpack(source, options.max_bytes, stack)
        except _ARCHIVE_FAULTS as error:
            raise WaypostError(
                f"{source.name} is an archive that cannot be unpacked ({error})",
                "Download or export it again, without a password.",
            ) from error
        _refuse_other_formats(source)
        yield source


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


def _unpack(source: Source, limit: int, stack: ExitStack) -> Source:
    limit = min(limit, max(FREE_EXPANSION_BYTES, source.size * MAX_EXPANSION))
    magic = source.head(4)
    source.stream.seek(0)
    if magic.startswith(b"\x1f\x8b"):
        return _copy(source.name, gzip.GzipFile(fileobj=source.stream, mode="rb"), limit, stack)
    if magic != b"PK\x03\x04":
        return source
    archive = stack.enter_context(zipfile.ZipFile(source.stream))
    if sum(member.file_size for member in archive.infolist()) > limit:
        raise _too_large(source.name, limit)
    if "[Content_Types].xml" in archive.namelist():
        return Source(source.name, source.stream, source.size, is_workbook=True)
    return _copy(source.name, archive.open(_only_member(source.name, archive)), limit, stack)


def _only_member(name: str, archive: zipfile.ZipFile) -> str:
    members = [m for m in archive.namelist() if not m.endswith("/") and "__MACOSX/" not in m]
    if "mimetype" in members:
        raise WaypostError(f"{name} is an OpenDocument file", _SAVE_AS)
    if len(members) != 1:
        raise WaypostError(
            f"{name} is an archive of {len(members)} files ({listed(members)})",
            "Unpack it and import them one by one.",
        )
    return members[0]


def _refuse_other_formats(source: Source) -> None:
    head = source.head(16)
    if not head:
        raise WaypostError(f"{source.name} is empty", "Export it again.")
    if head.startswith((b"PK\x03\x04", b"\x1f\x8b")) and not source.is_workbook:
        raise WaypostError(f"{source.name} holds a workbook or an archive", "Unpack it first.")
    for magic, kind in _OTHER_FORMATS.items():
        if head.startswith(magic):
            raise WaypostError(f"{source.name} is {kind}", _SAVE_AS)


def _too_large(name: str, limit: int) -> WaypostError:
    return WaypostError(
        f"{name} is, or unpacks to, more than the limit of {limit:,} bytes",
        "Unpack it or split it into smaller files.",
    )
