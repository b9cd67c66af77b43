"""Manifests as trees: JSON and XML. A stack inherits the fields of what encloses it."""

import json
from collections import defaultdict
from collections.abc import Iterator
from typing import Any
from xml.etree.ElementTree import Element, ParseError

from defusedxml import DefusedXmlException, ElementTree

from waypost.errors import WaypostError
from waypost.files import ReadOptions, Source, json_items, name_key, open_text
from waypost.files.cells import clean
from waypost.files.manifests.fields import NAMES, Line, column_map, cut_off, filled, gather
from waypost.files.manifests.tables import oracle_status

_MAX_DEPTH = 32
# These describe the element that holds them.
_HEADS = ("header", "load")
_LABEL_LISTS = ("stacks", "oblpns", "oblpn", "labels", "stack")


def read_json(source: Source, options: ReadOptions) -> list[Line]:
    with open_text(source, options.encoding) as stream:
        text = stream.read().strip()
    try:
        tree = json.loads(text)
    except (ValueError, RecursionError) as error:
        # It may be a value on each line. An array that is still open is half-written.
        items = list(json_items(source, options.encoding))
        if any(item.problem for item in items) or (text[0] == "[" and text[-1] != "]"):
            raise cut_off(source.name, f"it is not valid JSON ({error})") from error
        tree = [item.value for item in items]
    return gather(_Walker(options, "json").lines(tree, {}))


def read_xml(source: Source, options: ReadOptions) -> list[Line]:
    try:
        with open_text(source, options.encoding) as stream:
            root = ElementTree.fromstring(stream.read().strip())
    except ParseError as error:
        raise cut_off(source.name, f"it is not well-formed XML ({error})") from error
    except DefusedXmlException as error:
        raise WaypostError(
            f"{source.name} declares XML entities", "Export it without a DOCTYPE."
        ) from error
    return gather(_Walker(options, "xml").lines({_tag(root.tag): _tree(root, 0)}, {}))


def _tag(name: str) -> str:
    return name.rpartition("}")[2]


def _tree(element: Element, depth: int) -> Any:
    """An element as JSON would have it: its text, or its attributes and children by name."""
    _check_depth(depth)
    text = (element.text or "").strip()
    if len(element) == 0 and (text or not element.attrib):
        return text
    children = defaultdict(list)
    for child in element:
        children[_tag(child.tag)].append(_tree(child, depth + 1))
    tree = {_tag(name): value for name, value in element.attrib.items()}
    return tree | {tag: each[0] if len(each) == 1 else each for tag, each in children.items()}


def _check_depth(depth: int) -> None:
    if depth > _MAX_DEPTH:
        raise WaypostError(
            f"The manifest is nested more than {_MAX_DEPTH} levels deep", "Export a flatter one."
        )


class _Walker:
    def __init__(self, options: ReadOptions, kind: str) -> None:
        stated = column_map(options.columns, kind)
        self._keys = {
            field: [name_key(name) for name in ([stated[field]] if field in stated else names)]
            for field, names in NAMES.items()
        }
        self._known: dict[str, str] = {}

    def lines(self, node: Any, above: Line, under: str = "", depth: int = 0) -> Iterator[Line]:
        """A line for each stack, and one for each load that has none."""
        _check_depth(depth)
        if isinstance(node, list):
            for each in node:
                is_label = under in _LABEL_LISTS and isinstance(each, str | int)
                child = {self._keys["oblpn"][0]: each} if is_label else each
                yield from self.lines(child, above, under, depth + 1)
        elif isinstance(node, dict):
            parts = self._parts(node)
            own = self._fields(parts, under)
            line, is_last = above | own, True
            for key, child in parts.items():
                for below in self.lines(child, line, key, depth + 1):
                    is_last = False
                    yield below
            if is_last and own.keys() & {"load", "oblpn"}:
                yield line

    def _parts(self, node: dict[str, Any]) -> dict[str, Any]:
        """A node's members by their plain names, with those of its head among them."""
        for name in node.keys() - self._known.keys():
            self._known[name] = name_key(name[:200])
        parts = {self._known[name]: value for name, value in node.items()}
        for name in _HEADS:
            if isinstance(parts.get(name), dict):
                head = {name_key(key[:200]): value for key, value in parts.pop(name).items()}
                if name == "header" and "timestamp" in head:
                    head.setdefault("revisedat", head["timestamp"])
                parts = head | parts
        return parts

    def _fields(self, parts: dict[str, Any], under: str) -> Line:
        texts = {
            key: clean(str(value))
            for key, value in parts.items()
            if isinstance(value, str | int | float)
        }
        own = filled(
            {
                field: next((texts[key] for key in keys if texts.get(key)), "")
                for field, keys in self._keys.items()
            }
        )
        if under == "shippedload":
            own.setdefault("status", oracle_status(texts.get("actioncode", "")))
        return own
