"""From bytes to text: finding the encoding, and refusing to guess between code pages."""

import codecs
import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TextIO

from waypost.errors import WaypostError
from waypost.files.limits import MIB
from waypost.files.questions import Ask, Question
from waypost.files.source import OtherFormat, Source

DAMAGED = "utf-8 with damaged lines"
"""Bytes that are not UTF-8 come through as lone surrogates, for `damage` to find."""

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CONTROL = re.compile(rb"[\x01-\x08\x0e-\x19\x1c-\x1f]")
_ESCAPED = re.compile("[\udc80-\udcff]")
_DECODED = re.compile("[^\x00-\x7f\udc80-\udcff]")
_MIXED = re.compile(f"{_ESCAPED.pattern}{_DECODED.pattern}|{_DECODED.pattern}{_ESCAPED.pattern}")
_SIGN = "[ƒ†‡ˆ‰‹›¤¦¨¬¯¸¹¶¼½¾¡¢£¥±×÷¿˜]"
_HIGH = "[^\x00-\x7f\xa0]"
_NOT_WESTERN = re.compile(  # What other code pages look like when read as Windows-1252:
    f"\ufffd|{_HIGH}{{3}}"  # unassigned bytes, runs of accents,
    f"|(?<![A-Za-z])[À-ÿ]{{2}}(?![A-Za-z])"  # words of nothing else,
    f"|[A-Za-z](?:{_SIGN}|³)[A-Za-z]|{_SIGN}{_HIGH}|{_HIGH}{_SIGN}"  # and signs inside words.
    f"|[‘“”•–—™ŒŠŽ][@-~]?{_HIGH}"
)
_PREAMBLE = re.compile(r"(?:\s|\ufeff|(?://|```|#)[^\r\n]*)*")


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("waypost-1252", _as_windows_1252)


def find_encoding(source: Source, stated: str | None = None, *, allow_damage: bool = False) -> str:
    """The encoding that the file marks, else the stated one, else what its bytes allow.

    A caller that can set single lines aside may `allow_damage`, and then may get `DAMAGED`.
    """
    head = source.head(4096)
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if stated:
        return _checked(source, stated)
    for encoding, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if high_bytes.count(0) > len(head) / 3 > head.count(0) - high_bytes.count(0):
            return encoding
    if len(_CONTROL.findall(head)) > max(4, len(head) / 20):
        raise OtherFormat(f"{source.name} is not text", "Export it as CSV, JSON or xlsx.")
    return _utf8_or_western(source, allow_damage)


def damage(text: str) -> str:
    """What is wrong with the bytes behind decoded text, if anything."""
    if text.isascii() or not _ESCAPED.search(text):
        return ""
    return "it is not UTF-8; if it is in a code page, name that with --encoding"


def escaped(text: str) -> str:
    """Damaged text in a form that can be kept: each bad byte as a backslash escape."""
    return text.encode(errors="surrogateescape").decode(errors="backslashreplace")


@contextmanager
def open_text(source: Source, encoding: str | None = None) -> Iterator[TextIO]:
    """The file as text from its start, with every kind of line end turned into a line feed."""
    with decode(source, find_encoding(source, encoding)) as text:
        yield text


@contextmanager
def decode(source: Source, encoding: str) -> Iterator[TextIO]:
    """Like `open_text`, for an encoding that `find_encoding` gave."""
    source.stream.seek(0)
    errors = "waypost-1252" if encoding.startswith("utf-8") else "replace"
    if encoding == DAMAGED:
        encoding, errors = "utf-8", "surrogateescape"
    text = io.TextIOWrapper(source.stream, encoding, errors)
    try:
        yield text
    finally:
        if not source.stream.closed:
            text.detach()


def opening(source: Source, encoding: str | None = None) -> str:
    """The start of the text, after space and comments; nothing for a workbook."""
    if source.is_workbook:
        return ""
    with decode(source, find_encoding(source, encoding, allow_damage=True)) as text:
        return _PREAMBLE.sub("", text.read(65_536), count=1)


def first_character(source: Source, encoding: str | None = None) -> str:
    """The first character after space and comments: "{" or "[" for JSON, "<" for XML."""
    return opening(source, encoding)[:1]


def markup_kind(source: Source, encoding: str | None = None) -> str:
    """What the file is, in words, if it is HTML or XML."""
    text = opening(source, encoding)
    root = re.search(r"<([A-Za-z][\w:.-]{0,60})", text)
    if not text.startswith("<") or not root or not re.search(r"</|/>|<\?xml", text):
        return ""
    is_html = root[1].lower() in ("html", "table", "meta", "head", "body", "div", "style")
    return "a web page (HTML)" if is_html else f"an XML document of <{root[1]}>"


def _chunks(source: Source) -> Iterator[bytes]:
    source.stream.seek(0)
    while chunk := source.stream.read(MIB):
        yield chunk


def _checked(source: Source, encoding: str) -> str:
    try:
        b"\n\n\n\n".decode(encoding, "replace")  # Refuses codecs that are not for text.
        name = codecs.lookup(encoding).name
        decoder = codecs.getincrementaldecoder(name)()
        for chunk in _chunks(source):
            decoder.decode(chunk)
    except UnicodeError as error:
        raise WaypostError(
            f"{source.name} is not {encoding} text", "Give its real encoding with --encoding."
        ) from error
    except (LookupError, ValueError) as error:
        raise WaypostError(
            f"There is no encoding {encoding!r}", "Use a name such as utf-8, cp1252 or cp932."
        ) from error
    return name


def _utf8_or_western(source: Source, allow_damage: bool) -> str:
    """UTF-8, also with stray Western letters; else Windows-1252, if that gives Western words."""
    decoder = codecs.getincrementaldecoder("utf-8")("surrogateescape")
    good = bad = lines = odd_lines = 0
    sample = ""  # Lines that are not UTF-8.
    for chunk in _chunks(source):
        text = decoder.decode(chunk)
        lines += max(chunk.count(b"\n"), chunk.count(b"\r"))
        if not text.isascii():
            good += _DECODED.subn("", text)[1]
            bad += _ESCAPED.subn("", text)[1]
            odd = [line for line in text.splitlines() if _ESCAPED.search(line)]
            odd_lines += len(odd)
            sample += "\n".join([*odd, ""]) if len(sample) < MIB else ""
    if not bad:
        return "utf-8"
    strays = _DECODED.sub("a", sample).encode(errors="surrogateescape").decode("cp1252", "replace")
    if not _NOT_WESTERN.search(strays) and not _MIXED.search(sample):
        return "utf-8" if good * 10 >= bad else "cp1252"
    raw = sample.encode(errors="surrogateescape")
    if allow_damage and odd_lines * 3 <= lines and source.head(16) != raw[:16]:
        return DAMAGED
    raise _unknown_code_page(source, raw)


def _unknown_code_page(source: Source, sample: bytes) -> WaypostError:
    from charset_normalizer import from_bytes

    likely = from_bytes(sample[:65_536]).best()
    return Question(
        f"{source.name} is neither UTF-8 nor Western European text"
        + (f"; it may be {likely.encoding}" if likely else ""),
        "Name its code page with --encoding NAME, or save it as UTF-8.",
        Ask("--encoding"),
    )
