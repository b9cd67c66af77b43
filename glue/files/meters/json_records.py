"""Readings in JSON: the innermost listed objects that have a time, as the lines of a table."""

import json
from bisect import bisect_left
from collections.abc import Iterator
from json.decoder import JSONObject  # type: ignore[attr-defined]
from json.scanner import py_make_scanner  # type: ignore[attr-defined]
from typing import Any

from waypost.errors import WaypostError
from waypost.files.cells import Stored, clean
from waypost.files.grid import Line
from waypost.files.json_stream import json_items
from waypost.files.limits import MAX_CHANNELS, MAX_DOCUMENT_BYTES
from waypost.files.meters.time_columns import is_clock, is_date, names_time
from waypost.files.source import OtherFormat, Source
from waypost.files.text import open_text
from waypost.files.times import is_time

Record = tuple[int, dict[str, str]]  # Its line, and its values by their paths.


class _Object(dict[str, Any]):
    line = 0


def json_lines(source: Source, encoding: str | None) -> tuple[list[str], Iterator[Line]]:
    """The header, which grows as the lines are read, and the lines."""
    header: list[str] = []

    def lines() -> Iterator[Line]:
        try:
            for number, record in _all_records(source, encoding):
                if isinstance(record, Line):
                    yield record
                    continue
                header.extend(name for name in record if name not in header)
                if len(header) > MAX_CHANNELS:
                    raise WaypostError(
                        f"The JSON has more than the limit of {MAX_CHANNELS:,} fields",
                        "Export fewer.",
                    )
                if any(record.values()):
                    yield Line(number, [record.get(name, "") for name in header])
        except RecursionError:
            raise WaypostError("The JSON is nested too deeply", "Export a flatter one.") from None
        if not header:
            raise OtherFormat(
                f"{source.name} is JSON, but lists no objects with a time",
                'Write the readings as [{"time": ..., "kwh": ...}].',
            )

    return header, lines()


def _all_records(source: Source, encoding: str | None) -> Iterator[Record | tuple[int, Line]]:
    if source.size <= MAX_DOCUMENT_BYTES and (document := _document(source, encoding)):
        yield from _records(document, {}, 1, "value") or _records([document], {}, 1, "value")
        return
    for item in json_items(source, encoding):
        if item.problem:
            yield item.line, Line(item.line, [item.text[:10_000]], item.problem)
        else:
            inner = _records(item.value, _shared(item.value, is_listed=True), item.line, "value")
            yield from inner or [(item.line, _flat(item.value))]


def _document(source: Source, encoding: str | None) -> Any:
    """The file as one value whose objects know their line, unless it is a list of objects."""
    with open_text(source, encoding) as stream:
        text = stream.read()
    if text.lstrip().startswith("[") and not text.lstrip("[ \n\t").startswith(('"', "1")):
        return None
    ends = [at for at, character in enumerate(text) if character == "\n"]

    def parse_object(place: tuple[str, int], *rest: Any) -> tuple[_Object, int]:
        pairs, end = JSONObject(place, *rest)
        found = _Object(pairs)
        found.line = bisect_left(ends, place[1]) + 1
        return found, end

    decoder: Any = json.JSONDecoder()
    decoder.parse_object = parse_object
    decoder.scan_once = py_make_scanner(decoder)
    try:
        return decoder.decode(text)
    except ValueError as error:
        is_one_of_many = isinstance(error, json.JSONDecodeError) and (
            error.msg == "Extra data" or text.count("\n{") > 0 or not text.lstrip().startswith("{")
        )
        if is_one_of_many:
            return None
        raise WaypostError(
            f"{source.name} is cut off, or is not valid JSON ({error})", "Export it again."
        ) from error


def _records(node: Any, above: dict[str, str], line: int, name: str) -> list[Record]:
    """A record has the texts of the objects around it too, such as a unit or a meter."""
    if isinstance(node, dict):
        line = getattr(node, "line", line)
        if node and all(map(is_date, node)):  # {"2025-01-13T00:00": 0.25, ...}
            return [(line, above | {"time": at} | _flat(v, name)) for at, v in node.items()]
        above = above | _shared(node, is_listed=False)
        return [found for key, v in node.items() for found in _records(v, above, line, key)]
    if not isinstance(node, list):
        return []
    found: list[Record] = []
    has_time = False
    for item in node:
        at = getattr(item, "line", line)
        if isinstance(item, list) and item and is_time(_text(item[0])):  # [time, value]
            names = ["time", name, *(f"{name} {n}" for n in range(2, len(item)))]
            item = dict(zip(names, item, strict=False))
        own = _shared(item, is_listed=True) if isinstance(item, dict) else {}
        if inner := _records(item, above | own, at, name):
            found += inner
            has_time = True
        elif isinstance(item, dict):
            found.append((at, above | (values := _flat(item))))
            has_time = has_time or any(_is_time(*pair) for pair in values.items())
    return found if has_time else []


def _shared(node: dict[str, Any], *, is_listed: bool) -> dict[str, str]:
    """A date is one day's of several if its object is in a list; else it is the export's."""
    texts = {_text(key): _text(value) for key, value in node.items() if isinstance(value, str)}
    return {key: text for key, text in texts.items() if is_listed or not is_date(text)}


def _is_time(name: str, text: str) -> bool:
    return is_date(text) or is_clock(text) or (names_time(name) and is_time(text))


def _flat(node: Any, path: str = "") -> dict[str, str]:
    if not isinstance(node, dict):
        return {} if isinstance(node, list) else {path: _text(node)}
    prefix = f"{path}." if path and path != "value" else ""
    return {
        name: text
        for key, value in node.items()
        for name, text in _flat(value, prefix + _text(key)).items()
    }


def _text(value: object) -> str:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return Stored(value)
    return "" if value is None else clean(str(value)[:1000])
