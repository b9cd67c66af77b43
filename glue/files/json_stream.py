"""JSON of any size: one value, an array, a value per line, or values run together."""

import json
import math
import re
from collections.abc import Iterator
from typing import Any, NamedTuple, TextIO

from waypost.errors import WaypostError
from waypost.files.limits import MAX_LINE_CHARACTERS
from waypost.files.source import Source
from waypost.files.text import damage, decode, escaped, find_encoding

# Outer arrays only group the items, so their brackets and commas count as space.
_BETWEEN = re.compile(r"(?:[\s,\[\]\ufeff\x1e\0]+|(?://|```|#)[^\n]*)*+")
_TINY = re.compile(r"[eE]-?\d{4}")  # Zero to Python, but an overflow to PostgreSQL.
_NEXT_OBJECT = re.compile(r"(?<=\})(?=\s*,?\s*\{)|\n(?=[ \t]*[\[{])")


class JsonItem(NamedTuple):
    """An object and its text as written; or, with a `problem`, text that is no JSON object."""

    line: int
    text: str
    value: dict[str, Any]
    problem: str = ""


def _finite(text: str) -> float:
    if len(text) > 400 or not math.isfinite(value := float(text)) or _TINY.search(text):
        raise ValueError(f"{text[:20]} is not a number in range")
    return value


_DECODER = json.JSONDecoder(parse_float=_finite, parse_constant=_finite)


def json_items(source: Source, encoding: str | None = None) -> Iterator[JsonItem]:
    """Stream the objects of a file. After a broken one, reading goes on with the next."""
    with decode(source, find_encoding(source, encoding, allow_damage=True)) as text:
        for item in _items(text):
            spoilt = damage(item.text)
            yield JsonItem(item.line, escaped(item.text), {}, spoilt) if spoilt else item


def _items(text: TextIO) -> Iterator[JsonItem]:
    buffer, at, line, has_more = "", 0, 1, True
    while has_more or at < len(buffer):
        if has_more and len(buffer) - at <= MAX_LINE_CHARACTERS:
            more = text.read(2 * MAX_LINE_CHARACTERS)
            buffer, at, has_more = buffer[at:] + more, 0, bool(more)
            continue
        between = _BETWEEN.match(buffer, at, at + MAX_LINE_CHARACTERS)
        if between and between.end() > at:
            end = between.end()
        else:
            item = _read_item(buffer, at, line)
            end = at + len(item.text)
            yield item
        line += buffer.count("\n", at, end)
        at = end


def _read_item(buffer: str, at: int, line: int) -> JsonItem:
    if buffer[at] != "{":
        return _broken_item(buffer, at, line, "it is not a JSON object")
    # Small windows first: an error costs time in proportion to the text that was handed over.
    for size in (2048, 65_536, MAX_LINE_CHARACTERS):
        window = buffer[at : at + size]
        try:
            value, end = _DECODER.raw_decode(window)
        except json.JSONDecodeError as error:
            is_cut = error.pos > size - 20 or error.msg.startswith("Unterminated")
            if len(window) < size or not is_cut:
                return _broken_item(buffer, at, line, f"it is not valid JSON: {error.msg}")
        except RecursionError:
            return _broken_item(buffer, at, line, "it is nested too deeply")
        except ValueError as error:
            return _broken_item(buffer, at, line, f"it is not valid JSON: {error}")
        else:
            return JsonItem(line, window[:end], value)
    raise _too_long(line)


def _broken_item(buffer: str, at: int, line: int, problem: str) -> JsonItem:
    following = _NEXT_OBJECT.search(buffer, at + 1, at + MAX_LINE_CHARACTERS + 1)
    end = following.start() if following else len(buffer)
    if end - at > MAX_LINE_CHARACTERS:
        raise _too_long(line)
    return JsonItem(line, buffer[at:end], {}, problem)


def _too_long(line: int) -> WaypostError:
    return WaypostError(
        f"Line {line} starts a value longer than the limit of {MAX_LINE_CHARACTERS:,} characters",
        "Write the items as one array, or one on each line.",
    )
