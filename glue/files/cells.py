"""The text of one cell: cleaning it, comparing names, and marks for "no value"."""

import re
import unicodedata

from waypost.errors import WaypostError

_COLOUR_CODE = re.compile(r"\x1b\[[0-9;]*m")
_INVISIBLE = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\x7f\u200b\ufeff\ud800-\udfff]")
_HARD_SPACE = re.compile("[\u00a0\u2007\u2009\u202f]")
_WORD_START = re.compile(r"(?<=[a-z]{2})(?=[A-Z])")
_WORD = re.compile(r"[^\W_]+")
_PLAIN_LETTERS = str.maketrans({"ø": "o", "æ": "ae", "ł": "l", "đ": "d", "ı": "i"})
_MISSING = frozenset(
    {"", "?", "-", "--", "---", "–", "—", ".", "\\n", "#n/a", "n/a", "n.a.", "n/d", "na", "nan"}
    | {"nil", "none", "null", "missing", "no data", "unavailable", "undefined", "unknown"}
)


class BadValue(WaypostError):
    """One cell cannot be read. The rest of the file can."""


class Stored(str):
    """A number that a workbook stores as a number, so that its point is a decimal point."""

    __slots__ = ()


def clean(text: str) -> str:
    """Drop padding, control characters and Excel's ="..." guard; compose accents."""
    if not (text.isascii() and text.isprintable()):
        text = _INVISIBLE.sub("", _COLOUR_CODE.sub("", text))
        text = unicodedata.normalize("NFC", _HARD_SPACE.sub(" ", text))
    text = text.strip()
    if text.startswith('="') and text.endswith('"'):
        return text[2:-1].strip()
    return text


def one_line(text: str) -> str:
    """Free text, such as an address, with each line break or tab as one space. Not for ids."""
    return " ".join(filter(None, map(str.strip, text.replace("\t", "\n").splitlines())))


def is_missing(text: str) -> bool:
    """Whether the cell is empty or holds a usual mark for "no value"."""
    return text.lower() in _MISSING


def words(text: str) -> list[str]:
    """The words of a name, in lower case and without accents."""
    letters = unicodedata.normalize("NFKD", text)
    letters = "".join(c for c in letters if not unicodedata.combining(c))
    return _WORD.findall(_WORD_START.sub(" ", letters).casefold().translate(_PLAIN_LETTERS))


def name_key(text: str) -> str:
    """A name without case, accents, spaces and punctuation: "Min. RSSI" is "minrssi"."""
    return "".join(words(text))


def quoted(text: str) -> str:
    """A short, one-line quotation of a file's text for a message."""
    return repr(str(text if len(text) <= 60 else text[:57] + "..."))


def listed(names: list[str], most: int = 8) -> str:
    """A short list of quotations for a message."""
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(quoted(name) for name in names[:most]) + rest
