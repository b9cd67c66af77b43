"""A mapping's definition as people write it, in YAML or JSON."""

import json
from typing import Any

import yaml

from waypost.errors import WaypostError

MAX_BYTES = 1 << 18

# The order in which a definition is written.
_KEYS = ["kind", "description", "format", "recognize", "pass_over", "groups", "items", "rules"]
_RULE_KEYS = ["field", "topic", "operator", "from", "path", "pattern"]


def parse(content: bytes, source: str) -> Any:
    try:
        if len(content) > MAX_BYTES:
            raise ValueError("it is over 256 KiB")
        return _load(content)
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        raise WaypostError(
            f"{source} is not a mapping in YAML or JSON: {' '.join(str(error).split())}",
            'In YAML, put a path or a pattern in single quotes. See "waypost mappings show p1".',
        ) from None


def _load(content: bytes) -> Any:
    """Every YAML value is read as text, so that a topic such as 0123 or "on" stays as written."""
    try:
        return json.loads(content)
    except ValueError:
        if any(isinstance(event, yaml.AliasEvent) for event in yaml.parse(content)):
            raise ValueError("it has an alias") from None
        return yaml.load(content, yaml.BaseLoader)


def write(definition: dict[str, Any], as_json: bool = False) -> str:
    ordered = _ordered(definition, _KEYS)
    ordered["rules"] = [_ordered(rule, _RULE_KEYS) for rule in ordered["rules"]]
    if as_json:
        return json.dumps(ordered, indent=2)
    return yaml.safe_dump(ordered, sort_keys=False, width=1000).rstrip()


def _ordered(values: dict[str, Any], first: list[str]) -> dict[str, Any]:
    return {key: values[key] for key in [*first, *values] if key in values}
