"""Log lines on standard error: plain on a terminal, JSON elsewhere, and never with a secret."""

import json
import logging
import os
import re
import sys
from datetime import UTC, datetime

from waypost.errors import WaypostError

_SECRET = re.compile(
    r"(?<=://)([^:/@\s]*:)[^\s/]*(?=@)"
    r"|((?:password|token|secret|key)=|Bearer )[^\s&\"']+"
    r"|()\b[0-9a-f]{64}\b",
    re.IGNORECASE,
)


def redact(text: str) -> str:
    """Hide passwords in URLs and connection strings, and anything shaped like a token."""
    return _SECRET.sub(lambda found: f"{found[1] or found[2] or ''}***", text)


class _Formatter(logging.Formatter):
    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        moment = datetime.fromtimestamp(record.created, UTC)
        level, message = record.levelname.lower(), redact(super().format(record))
        if not self._as_json:
            return f"{moment.astimezone():%H:%M:%S} {level:<7} {message}"
        time = moment.isoformat(timespec="milliseconds")
        return json.dumps({"time": time, "level": level, "logger": record.name, "message": message})


def configure() -> None:
    level = os.environ.get("WAYPOST_LOG_LEVEL", "info").upper()
    style = os.environ.get("WAYPOST_LOG_FORMAT", "text" if sys.stderr.isatty() else "json")
    if level not in ("DEBUG", "INFO", "WARNING", "ERROR") or style not in ("text", "json"):
        raise WaypostError(
            "WAYPOST_LOG_LEVEL or WAYPOST_LOG_FORMAT has an unknown value",
            "The levels are debug, info, warning and error; the formats text and json.",
        )
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter(style == "json"))
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.getLogger("waypost").setLevel(level)
    # It reports each client that comes and goes as a warning or an error.
    logging.getLogger("amqtt").setLevel(logging.CRITICAL)
