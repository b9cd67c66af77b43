"""This process's settings, without their secrets."""

import re
from collections.abc import Mapping

HIDDEN = "(hidden)"

_SECRET_NAME = re.compile(r"TOKEN|SECRET|PASS|KEY|CREDENTIAL|AUTH|OPTIONS")
_URL = re.compile(r"([\w+:.-]+://)(?:.*@)?([^?#]*).*", re.DOTALL)
_PLAIN = re.compile(r"[\w ./:,+~*\[\]-]*")


def environment(variables: Mapping[str, str]) -> dict[str, str]:
    return {
        name: HIDDEN if _SECRET_NAME.search(name.upper()) else without_secrets(value)
        for name, value in sorted(variables.items())
        if name.startswith("WAYPOST_") or name in ("DATABASE_URL", "MQTT_URL")
    }


def without_secrets(value: str) -> str:
    """An address loses its user and its query. Only what is then plainly harmless is shown."""
    # Where a query holds an "@", what follows that may be the rest of a secret.
    if (url := _URL.fullmatch(value)) and not re.search(r"[?#].*@", value, re.DOTALL):
        value = url[1] + url[2]
    return value if _PLAIN.fullmatch(value) else HIDDEN
