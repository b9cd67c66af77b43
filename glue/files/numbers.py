"""Numbers, with the decimal mark settled from a whole column and never from one cell."""

import math
import re
import unicodedata
from dataclasses import dataclass

from waypost.files.cells import BadValue, Stored, is_missing, quoted
from waypost.files.questions import either


def _pattern(mark: str, group: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:(?:[{group} '’]\d{{3}})+|(?:{group}\d\d)+{group}\d{{3}})"
    return re.compile(
        rf"[+-]?(?:(?:\d+|{grouped})(?:{mark}\d*)?|{mark}\d+)(?:[eE][+-]?\d+)?", re.ASCII
    )


_PATTERNS = {"point": _pattern(r"\.", ","), "comma": _pattern(",", r"\.")}
_EITHER = re.compile("|".join(pattern.pattern for pattern in _PATTERNS.values()), re.ASCII)
_TO_PYTHON = {"point": str.maketrans("", "", ", '’"), "comma": str.maketrans(",", ".", ". '’")}
_WHOLE = re.compile(r"([+-]?\d{1,30})(?:[.,]0{1,2})?", re.ASCII)
_ACCOUNTING = re.compile(r"\((\d[^()]*)\)|(\d[^-]*)-")  # (5) and 5- are -5.
_THOUSANDS = re.compile(r"[1-9]\d{0,2}([.,])(?!000)\d{3}", re.ASCII)
_LONGEST = 64


def _plain(text: str) -> str:
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).replace("−", "-")
    if text[-1:] in (")", "-") and (negative := _ACCOUNTING.fullmatch(text)):
        return f"-{negative[1] or negative[2]}"
    return text


def is_number(text: str) -> bool:
    """Whether the text is a number with either decimal mark."""
    return len(text) <= _LONGEST and bool(_EITHER.fullmatch(_plain(text)))


def parse_integer(text: str) -> int | None:
    """A whole number, also as a spreadsheet writes it ("12.0"); `None` if it is missing."""
    if whole := _WHOLE.fullmatch(_plain(text)):
        return int(whole[1])
    if is_missing(text):
        return None
    raise BadValue(f"{quoted(text)} is not a whole number")


@dataclass(frozen=True)
class NumberFormat:
    decimal: str = "point"

    def parse(self, text: str) -> float | None:
        """A finite number; `None` if it is missing."""
        decimal = "point" if isinstance(text, Stored) else self.decimal
        plain = _plain(text)
        if len(plain) <= _LONGEST and _PATTERNS[decimal].fullmatch(plain):
            value = float(plain.translate(_TO_PYTHON[decimal]))
            if math.isfinite(value):
                return value
        elif is_missing(text):
            return None
        elif is_number(text):
            raise BadValue(f"{quoted(text)} does not have the column's decimal {decimal}")
        raise BadValue(f"{quoted(text)} is not a number")

    def whole(self, text: str) -> int | None:
        """A whole number of any size, which may have thousands marks."""
        if _PATTERNS[self.decimal].fullmatch(plain := _plain(text)) and type(text) is not Stored:
            text = re.sub(r"\.0*$", "", plain.translate(_TO_PYTHON[self.decimal]))
        return parse_integer(text)


class NumberSurvey:
    """Looks at the cells of a column to learn its decimal mark."""

    def __init__(self) -> None:
        self.votes = {"point": 0, "comma": 0}
        self.doubtful: tuple[int, str] | None = None
        self.is_settled = False

    def see(self, line: int, text: str) -> None:
        if self.is_settled or text.isdigit() or isinstance(text, Stored) or len(text) > _LONGEST:
            return
        text = _plain(text)
        fits = [mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(text)]
        if len(fits) == 1:
            self.votes[fits[0]] += 1
            self.is_settled = self.votes[fits[0]] >= 100
        elif fits and not self.doubtful and ("." in text or "," in text):
            self.doubtful = (line, text)

    def see_whole(self, line: int, text: str) -> None:
        """Of a column of whole numbers, where 1,800 is no fraction; 1,000 may still be 1."""
        if (found := _THOUSANDS.fullmatch(text)) and type(text) is not Stored:
            self.votes["point" if found[1] == "," else "comma"] += 1
        else:
            self.see(line, text)

    def settle(
        self, stated: str | None, separator: str, others: "list[NumberSurvey] | None" = None
    ) -> NumberFormat:
        """The stated mark, else this column's, else the other columns', else the separator's."""
        if stated:
            return NumberFormat(stated)
        for surveys in ([self], others or []):
            point, comma = (sum(s.votes[mark] for s in surveys) for mark in ("point", "comma"))
            if point != comma:
                return NumberFormat("point" if point > comma else "comma")
        if not self.doubtful:
            return NumberFormat()
        line, text = self.doubtful
        if (separator, "," in text) in ((",", False), (";", True)):
            return NumberFormat("comma" if "," in text else "point")
        doubt = f"Line {line}: {quoted(text)} could be a fraction or thousands"
        raise either(doubt, "--decimal", "point", "comma")
