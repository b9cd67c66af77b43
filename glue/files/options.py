"""What a person can say about a file when it does not speak for itself."""

from collections.abc import Sequence
from dataclasses import dataclass

from waypost.files.limits import MAX_FILE_BYTES


@dataclass(frozen=True)
class ReadOptions:
    """Each field is a command-line flag of the same name; `None` means "find out"."""

    encoding: str | None = None
    separator: str | None = None
    sheet: str | None = None
    decimal: str | None = None  # "point" or "comma"
    date_order: str | None = None  # "dmy", "mdy" or "ymd"
    columns: Sequence[tuple[str, str]] = ()  # (our name, the file's header or column number)
    max_bytes: int = MAX_FILE_BYTES  # Holds after decompression too.
    has_header: bool | None = None
    members: Sequence[str] = ()  # Names or patterns of the files to read from a zip.


DEFAULTS = ReadOptions()
