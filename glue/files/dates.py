"""Calendar dates, with the order of day and month settled from a whole column."""

import re
from datetime import date
from functools import lru_cache
from itertools import pairwise

from waypost.files.cells import quoted, words
from waypost.files.questions import either

ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}

_MONTH_NAMES = (
    "january januar janvier januari enero gennaio janeiro janner tammikuuta",
    "february februar fevrier februari febrero febbraio fevereiro helmikuuta",
    "march marz mars maart marts marzo marco mrt mrz maerz maaliskuuta",
    "april avril abril aprile huhtikuuta",
    "may mai mei maj mayo maggio maio toukokuuta",
    "june juni juin junio giugno junho kesakuuta",
    "july juli juillet julio luglio julho heinakuuta",
    "august aout augustus augusti agosto elokuuta",
    "september septembre septiembre settembre setembro syyskuuta",
    "october oktober octobre octubre ottobre outubro lokakuuta",
    "november novembre noviembre novembro marraskuuta",
    "december dezember decembre desember diciembre dicembre dezembro joulukuuta",
)
_NUMERIC = re.compile(r"(\d{1,4}) ?([-/.年]) ?(\d{1,2}) ?[-/.月] ?(\d{1,4})[.日]?", re.ASCII)
_COMPACT = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)|((?:19|20)\d\d)[-/](\d\d)", re.ASCII)
_WEEKDAY = re.compile(r"^[^\W\d]{2,10}\.?,? (?=\d)")
_ORDINAL = re.compile(r"(\d{1,4})(?:st|nd|rd|th|er)?", re.ASCII)
_MOST_DATES = 50_000


@lru_cache(maxsize=4096)
def parse_date(text: str, order: str) -> date | None:
    """The date in `text`, or `None`. The order matters only where the text leaves it open."""
    if numeric := _NUMERIC.fullmatch(_WEEKDAY.sub("", text)):
        first, _, second, third = numeric.groups()
        if len(first) == 4 or (order == "ymd" and len(third) <= 2):
            return _date(first, int(second), third)
        if order == "ymd":
            return None
        day, month = (first, second) if order == "dmy" else (second, first)
        return _date(third, int(month), day)
    if compact := _COMPACT.fullmatch(text):
        return _date(compact[1] or compact[4], int(compact[2] or compact[5]), compact[3] or "1")
    return _named_date(text)


def _date(year: str, month: int, day: str) -> date | None:
    if len(year) not in (2, 4):
        return None
    number = int(year) if len(year) == 4 else 1969 + (int(year) - 69) % 100
    try:
        return date(number, month, int(day)) if 1900 <= number < 2200 else None
    except ValueError:
        return None


def _named_date(text: str) -> date | None:
    parts = words(text)
    numbers = [found[1] for part in parts if (found := _ORDINAL.fullmatch(part))]
    months = [month for part in parts if (month := _month(part))]
    if not months or len(parts) > 6:
        return None
    if len(parts) == 2 and len(numbers) == 1 and len(numbers[0]) == 4:
        return _date(numbers[0], months[0], "1")
    if len(numbers) != 2:
        return None
    day, year = numbers[::-1] if len(numbers[0]) == 4 else numbers
    return _date(year, months[-1], day)  # The last: "mar. 5 mai" starts with a Tuesday.


def _month(word: str) -> int | None:
    months = [
        number
        for number, names in enumerate(_MONTH_NAMES, 1)
        if any(name.startswith(word) for name in names.split())
    ]
    return months[0] if months and len(word) >= 3 and word != "jui" else None


class DateSurvey:
    """Looks at the dates of a column to learn their order."""

    def __init__(self) -> None:
        self._lines: dict[str, int] = {}  # The first line of each date.
        self._clocks: set[str] = set()

    def see(self, line: int, text: str, clock: str) -> None:
        if len(self._clocks) < 10:
            self._clocks.add(clock)
        if text not in self._lines and len(self._lines) < _MOST_DATES:
            self._lines[text] = line

    def settle(
        self, stated: str | None, *, is_series: bool = False, written: str = ""
    ) -> tuple[str, str]:
        """The order, and the reason for it if there was a choice.

        `is_series` says that the rows sample a stretch of time, so days follow one another.
        `written` is an order that the header spells out.
        """
        if stated:
            return stated, f"{ORDERS[stated]} (--date-order)"
        texts = [t for t in self._lines if len({parse_date(t, order) for order in ORDERS}) > 1]
        if not texts:
            return "dmy", ""
        orders = self._possible_orders(texts)
        if len({tuple(parse_date(text, order) for text in texts) for order in orders}) == 1:
            return orders[0], ORDERS[orders[0]]
        if written in orders:
            return written, f"{ORDERS[written]}, as the header says"
        if "dmy" in orders and all("." in text for text in texts):
            return "dmy", "day first, as dates with points are"
        unbroken = [order for order in orders if _share_of_gaps(texts, order, 1, 1) > 0.5]
        if is_series and len(self._clocks) > 2 and len(unbroken) == 1:
            reason = "as only then do the days follow one another (--date-order overrides)"
            return unbroken[0], f"{ORDERS[unbroken[0]]}, {reason}"
        text = next(t for t in texts if len({parse_date(t, order) for order in orders}) > 1)
        meanings = " or ".join(ORDERS[order] for order in orders)
        raise either(
            f"Line {self._lines[text]}: {quoted(text)} could be {meanings}", "--date-order", *orders
        )

    def _possible_orders(self, texts: list[str]) -> list[str]:
        readable = {order: {t for t in texts if parse_date(t, order)} for order in ORDERS}
        most = max(len(found) for found in readable.values())
        orders = [order for order in ORDERS if len(readable[order]) == most]
        # With two-digit years, the wrong order takes the day for the year.
        orders = [o for o in orders if _share_of_gaps(texts, o, 360, 10**6) <= 0.5] or orders
        day_first, month_first = (
            readable["dmy"] - readable["mdy"],
            readable["mdy"] - readable["dmy"],
        )
        fewer, more = sorted((len(day_first), len(month_first)))
        if fewer * 10 > more and orders != ["ymd"]:
            one, other = (
                min(found, key=self._lines.__getitem__) for found in (day_first, month_first)
            )
            raise either(
                f"Line {self._lines[one]} has the day first ({quoted(one)}) and "
                f"line {self._lines[other]} the month ({quoted(other)})",
                "--date-order",
                "dmy",
                "mdy",
            )
        return orders


def _share_of_gaps(texts: list[str], order: str, least: int, most: int) -> float:
    days = sorted({day for text in texts if (day := parse_date(text, order))})
    gaps = [(later - earlier).days for earlier, later in pairwise(days)]
    return sum(least <= gap <= most for gap in gaps) / max(len(gaps), 1)
