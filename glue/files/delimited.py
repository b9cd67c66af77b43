"""Splitting text into cells, so that one broken line never takes its neighbours along."""

import csv
import re
from collections import Counter, deque
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple, TextIO

from waypost.errors import WaypostError
from waypost.files.cells import clean
from waypost.files.limits import MAX_COLUMNS, MAX_LINE_CHARACTERS, MAX_LINES_PER_ROW
from waypost.files.text import damage, escaped

SEPARATOR_NAMES = {"tab": "\t", "semicolon": ";", "pipe": "|", "comma": ",", "space": " "}
_DECLARED = re.compile(r'\ufeff?"?sep=(.)"?[,;\t]*$', re.IGNORECASE)
_QUOTED = re.compile(r'"[^"]*"')


class Line(NamedTuple):
    """The cells of one row, its line number in the file, and what is wrong with it, if anything."""

    number: int
    cells: list[str]
    problem: str = ""


def find_separator(text: TextIO, stated: str | None) -> str:
    """The stated or declared separator, else the one that splits most lines alike."""
    if stated:
        return _stated_separator(stated)
    sample = [line for line in text.read(MAX_LINE_CHARACTERS // 4).split("\n") if line.strip()]
    if sample and (declared := _DECLARED.match(sample[0].strip(" "))):
        return _stated_separator(declared[1])
    rows = [line for line in sample if not line.startswith(("//", "# "))] or sample
    sample = [_QUOTED.sub("", line) for line in rows[:300]]
    shapes = {}
    for separator in "\t;|,":
        counts = Counter(count for line in sample if (count := line.count(separator)))
        if counts:
            shapes[separator] = max(counts.items(), key=lambda shape: shape[::-1])
    most = max((lines for _, lines in shapes.values()), default=0)
    # Decimal commas split the rows as regularly as the separator does, but never more often.
    regular = [s for s, (_, lines) in shapes.items() if lines >= most * 0.7]
    return max(regular, key=lambda separator: shapes[separator][0], default=",")


def split_lines(text: TextIO, separator: str) -> Iterator[Line]:
    """Every row that holds something, except Excel's "sep=" line and Markdown fences."""
    lines = _numbered(text)
    ahead: deque[tuple[int, str]] = deque()
    while item := ahead.popleft() if ahead else next(lines, None):
        number, line = item
        if line.startswith("```") or (number == 1 and _DECLARED.match(line)):
            continue
        problem = ""
        if '"' in line:
            cells, problem = _split_quoted(line, separator, ahead, lines)
        else:
            cells = line.split(None if separator == " " else separator)
        if len(cells) > MAX_COLUMNS:
            raise WaypostError(
                f"Line {number} has more than the limit of {MAX_COLUMNS:,} columns",
                "Check --separator, or export fewer columns.",
            )
        whole = "".join(cells)
        if spoilt := damage(whole):
            cells = [escaped(cell) for cell in cells]
        is_plain = whole.isascii() and whole.isprintable() and "=" not in whole
        cells = list(map(str.strip if is_plain else clean, cells))
        if any(cells):
            yield Line(number, cells, problem or spoilt)


def _stated_separator(stated: str) -> str:
    separator = SEPARATOR_NAMES.get(stated.lower(), stated.replace("\\t", "\t"))
    if len(separator) != 1 or separator in '"\r\n\0':
        raise WaypostError(
            f"{stated!r} cannot be a separator",
            f"Give --separator one character, or one of {', '.join(SEPARATOR_NAMES)}.",
        )
    return separator


def _numbered(text: TextIO) -> Iterator[tuple[int, str]]:
    for number, line in enumerate(iter(lambda: text.readline(MAX_LINE_CHARACTERS + 1), ""), 1):
        line = line.removesuffix("\n")
        if len(line) > MAX_LINE_CHARACTERS:
            raise WaypostError(
                f"Line {number} is longer than the limit of {MAX_LINE_CHARACTERS:,} characters",
                "Check that the file is a table with one row on each line.",
            )
        yield number, line


def _split_quoted(
    line: str, separator: str, ahead: deque[tuple[int, str]], lines: Iterator[tuple[int, str]]
) -> tuple[list[str], str]:
    """Split a line with quotes. One left open takes in the lines that follow, if they close it."""
    try:
        cells = next(csv.reader([line + "\n"], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return [line[:1000]], f"a quoted cell is longer than {csv.field_size_limit():,} characters"
    if not cells[-1].endswith("\n"):
        return cells, ""
    ahead.extend(islice(lines, MAX_LINES_PER_ROW - 1 - len(ahead)))
    rest = (text + "\n" for text in (line, *(text for _, text in ahead)))
    reader = csv.reader(rest, delimiter=separator, skipinitialspace=True, strict=True)
    try:
        cells = next(reader)
    except csv.Error:
        return cells, "a quote is opened and never closed"
    for _ in range(reader.line_num - 1):
        ahead.popleft()
    return cells, ""
