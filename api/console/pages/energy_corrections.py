"""Correcting a meter, and taking that or an import back. Only a site does this."""

from litestar import Router

from waypost.api.console.access import ONE_TENANT
from waypost.api.console.fields import REASON, Field, hidden
from waypost.api.console.forms import Form, call, routes
from waypost.api.console.pages.energy import listing_page

MODES = ["site"]


def _correction(
    action: str, label: str, title: str, text: str, *fields: Field, path: str = ""
) -> Form:
    return Form(
        f"/corrections/{path or action}",
        label,
        call("metering.correct", action=action),
        [hidden("device"), *fields, REASON],
        title=title,
        text=text,
        done="Recorded as correction {result}.",
    )


_AT = hidden("since", "time")
_SPAN = [
    Field("since", "From", "time", optional=True, help="If empty, from the first reading."),
    Field("until", "Until just before", "time", optional=True, help="If empty, with no end."),
    Field(
        "field",
        "Only this field",
        "choice",
        optional=True,
        choices={
            "active_power_kw": "Power",
            "energy_imported_kwh": "Import register",
            "energy_exported_kwh": "Export register",
            "interval_imported_kwh": "Import of each interval",
            "interval_exported_kwh": "Export of each interval",
        },
    ),
]
_EXCLUDED = "The totals are worked out as if they had never come."
_REPLACED = "The step from the old meter's register to the new one's counts nothing."
_FORMS = routes(
    _correction("exclude", "Exclude readings", "Exclude readings of {device}", _EXCLUDED, *_SPAN),
    _correction(
        "scale",
        "Scale readings",
        "Scale readings of {device}",
        "Their power and energy are multiplied by the factor.",
        Field("factor", kind="number", help="Such as 0.001 for Wh that were sent as kWh."),
        *_SPAN,
    ),
    _correction(
        "replace_meter",
        "Meter replaced",
        "Declare {device} replaced",
        _REPLACED,
        Field("since", "The new meter's first reading", "time"),
    ),
    _correction(
        "exclude",
        "Exclude",
        "Exclude these values of {device}",
        _EXCLUDED,
        *(_AT, hidden("until", "time"), hidden("field")),
        path="exclude_anomaly",
    ),
    _correction(
        "replace_meter", "New meter", "Declare {device} replaced", _REPLACED, _AT, path="new_meter"
    ),
    _correction(
        "take_other",
        "Take other",
        "Take {value} for {device}",
        "It counts in place of the value that came first.",
        *(_AT, hidden("field"), hidden("value", "number")),
    ),
    Form(
        "/corrections/undo",
        "Undo",
        call("metering.undo_correction"),
        [hidden("correction_id", "integer"), REASON],
        title="Undo correction {correction_id}",
        text="The totals are worked out again without it.",
        done="Correction {correction_id} is undone.",
    ),
    Form(
        "/imports/undo",
        "Take back",
        call("metering.undo_import"),
        [hidden("import_id", "integer"), REASON],
        title="Take import {import_id} back",
        text="What it replaced returns, and what also came another way stays.",
        done="Import {import_id} is taken back.",
    ),
)
imports = listing_page("/imports", "imports", "metering.list_imports", "import_id")
router = Router("/energy", route_handlers=[imports, *_FORMS], opt=ONE_TENANT)
