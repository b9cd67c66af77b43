"""Rows that disagree are all set aside, since applying the last would be a guess."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from typing import Protocol, TypeVar


class _Row(Protocol):
    problem: str


R = TypeVar("R", bound=_Row)


def mark_contradictions(rows: Sequence[R], subject: str, **keys: Callable[[R], Hashable]) -> None:
    """Each keyword is a field in which the rows of one key must agree. An empty key is none."""
    sound = [row for row in rows if not row.problem]
    for field, key in keys.items():
        values = defaultdict(set)
        for row in sound:
            values[key(row)].add(getattr(row, field))
        for row in sound:
            if key(row) and len(values[key(row)] - {None}) > 1:
                row.problem = f"another row gives the same {subject} another {field}"
