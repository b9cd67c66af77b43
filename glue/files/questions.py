"""What a file leaves open, in a form that can be put to a person or printed as an error."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from waypost.errors import WaypostError


class Ask(NamedTuple):
    """One thing to ask. Each choice stands for some flags; without choices, `flag` is typed."""

    flag: str
    choices: Mapping[str, Sequence[str]] = {}
    subject: str = ""


class Question(WaypostError):
    """The file can mean several things. The hint names the flags, and favours none of them."""

    replaces = ""  # A flag that was too vague, and gives way to the answers.

    def __init__(self, message: str, hint: str, *asks: Ask) -> None:
        super().__init__(message, hint)
        self.asks = asks


def one_of(flag: str, values: Sequence[str]) -> Ask:
    return Ask(flag, {value: [f"{flag}={value}"] for value in values})


def either(message: str, flag: str, *values: str) -> Question:
    options = " or ".join(f"{flag} {value}" for value in values)
    return Question(message, f"Settle it with {options}.", one_of(flag, values))
