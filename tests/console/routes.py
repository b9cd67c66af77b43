"""The console's routes that need an operator, and something to send to each form."""

import functools

from waypost.api import console

OPEN = {"/console/sign-in", "/console/enter", "/console/brand.css"}
SAMPLES = {
    "numeric": "5",
    "number": "2",
    "date": "2026-01-05",
    "datetime-local": "2026-01-05T10:00",
    "url": "https://example.invalid",
}


@functools.cache
def routes(mode, method):
    return [
        route.path_format
        for route in console.router(mode).routes
        if route.path.startswith("/console") and method in route.methods
        if "/static" not in route.path and route.path_format not in OPEN
    ]


def filled(form):
    """Its values, with each empty control filled in as its type suggests."""
    blanks = [n for n, value in form.values.items() if not value and form.kinds[n] != "hidden"]
    samples = {name: SAMPLES.get(form.kinds[name], "sample") for name in blanks}
    own = {name: "1 hour" for name in blanks if name in ("clock_offset", "duration", "delay")}
    confirmed = form.values.get("device") or form.values.get("site")
    return (
        form.values
        | samples
        | own
        | ({"typed": confirmed} if confirmed and "typed" in blanks else {})
    )
