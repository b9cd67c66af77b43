"""The templates, and what they may call."""

import hashlib
import json
import re
import shlex
from datetime import timedelta
from pathlib import Path

import jinja2
from markupsafe import Markup, escape

from waypost.api.console import charts, fields, formats, snapshot
from waypost.api.console.security import ROOT


def _fingerprint(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:12]


def _asset_addresses() -> dict[str, str]:
    """An address changes with its file, so a browser never keeps an old release's."""
    return {
        file.name: f"{ROOT}/static/{file.name}?v={_fingerprint(file.read_bytes())}"
        for file in Path(__file__).with_name("static").iterdir()
    }


def _labelled(cells: Markup, headings: list[str]) -> Markup:
    """Each cell of a row with its heading, for a phone, which shows the cells as a list."""
    labels = (escape(heading.lstrip(">")) for heading in headings)
    return Markup(re.sub("<td", lambda _: f'<td data-label="{next(labels)}"', cells))


_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("waypost.api.console"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    finalize=lambda value: "" if value is None else value,
    trim_blocks=True,
    lstrip_blocks=True,
    auto_reload=False,
)
_TEMPLATES.globals.update(
    assets=_asset_addresses(), plot=charts.plot, root=ROOT, Field=fields.Field
)
_TEMPLATES.filters.update(
    formats.FILTERS,
    labelled=_labelled,
    shell=shlex.quote,
    without_secrets=snapshot.without_secrets,
    # The value of a parameter in the page's address.
    given=lambda name, visit: visit.request.query_params.get(name, ""),
    fingerprint=lambda value: _fingerprint(repr(value).encode()),
    # The end of a span that takes in a moment and nothing after it.
    just_after=lambda moment: moment + timedelta(microseconds=1),
    json=lambda value: json.dumps(value, ensure_ascii=False),
)


def render(template: str, /, **context: object) -> str:
    return _TEMPLATES.get_template(f"{template}.html").render(context)
