"""Corrections of reads, baskets and loads: making, listing and undoing them."""

from typing import Any

from litestar import Router, get

from waypost.api.console.access import ONE_TENANT
from waypost.api.console.fields import REASON, Field, hidden
from waypost.api.console.forms import Form, call, routes
from waypost.api.console.visit import Answer, Visiting

MODES = ["site"]


@get("/")
async def corrections(visit: Visiting) -> Answer:
    listing = visit.listing(
        "select * from tracking.list_corrections(%(tenant)s, %(after)s, %(limit)s)", "correction_id"
    )
    return await visit.list_page("tracking/corrections", listing)


def _correction(
    action: str, label: str, title: str, text: str, *fields: Field, path: str = "", **more: Any
) -> Form:
    return Form(
        f"/{path or action}",
        label,
        call("tracking.correct", action=action),
        [*fields, REASON],
        title=title,
        text=text,
        done="Recorded as correction {result}.",
        **more,
    )


_EPC, _IMAGE, _DEVICE = hidden("epc"), hidden("image"), hidden("device")
_LOAD = hidden("load_id", "integer")
_WHEN = Field("effective_at", "When", "time", optional=True, help="If empty, now.")
_SPAN = [
    Field("since", "From", "time", optional=True, help="If empty, from the first read."),
    Field("until", "Until just before", "time", optional=True, help="If empty, with no end."),
]
_FORMS = routes(
    _correction(
        "return_basket", "Mark returned", "Mark this basket returned", "Its trip ends.", _EPC, _WHEN
    ),
    _correction(
        "write_off",
        "Write off",
        "Write this basket off",
        "It no longer counts as outstanding.",
        _EPC,
        _WHEN,
        style="danger",
    ),
    _correction(
        "retag",
        "New tag",
        "Give this basket a new tag",
        "Reads of either tag then count for this basket, which keeps its history.",
        _EPC,
        Field("new_epc", "EPC of the new tag"),
        submit="Save",
    ),
    _correction(
        "add_basket",
        "Add a basket",
        "Add a basket to the stack {oblpn}",
        "It counts as packed with the others, although it was not read there.",
        _IMAGE,
        Field("epc", "EPC of the basket"),
        submit="Add",
    ),
    _correction(
        "remove_basket",
        "Remove",
        "Remove this basket from the stack {oblpn}",
        "It was read at the gantry, and was not in the stack.",
        _EPC,
        _IMAGE,
    ),
    _correction(
        "relabel",
        "Relabel",
        "Correct the label on {image}",
        "Its baskets join the stack of the right label.",
        _IMAGE,
        Field("oblpn", "The right label"),
    ),
    _correction(
        "ignore_label", "Ignore", "Ignore the label on {image}", "It then makes no stack.", _IMAGE
    ),
    _correction(
        "ship_load", "Mark shipped", "Mark this load shipped", "Its baskets count as out.", _LOAD
    ),
    _correction(
        "cancel_load",
        "Cancel load",
        "Cancel this load",
        "Its baskets are not expected to leave.",
        _LOAD,
        style="danger",
    ),
    _correction(
        "dismiss",
        "Dismiss",
        "Dismiss this exception",
        "It leaves this list, and nothing else changes.",
        hidden("exception_id", "integer"),
    ),
    _correction(
        "ignore_reads",
        "Ignore reads",
        "Ignore stray reads",
        "Give a reader, a tag or both. The reads are kept, and no longer move a basket.",
        Field("device", "Reader", optional=True),
        Field("epc", "EPC of the tag", optional=True),
        *_SPAN,
        submit="Ignore",
    ),
    _correction(
        "ignore_reads",
        "Ignore",
        "Ignore this read by {device}",
        "It is kept, and no longer moves the basket.",
        *(_DEVICE, _EPC, hidden("since", "time"), hidden("until", "time")),
        path="ignore_read",
    ),
    _correction(
        "clock_offset",
        "Correct its clock",
        "Correct the clock of {device}",
        "The span is in the times that the reader itself gave.",
        _DEVICE,
        Field("clock_offset", "Add to its times", "duration", help="Such as 1 hour or -5 minutes."),
        *_SPAN,
        submit="Save",
    ),
    _correction(
        "remove_device",
        "Remove",
        "Remove the reader {device}",
        "It leaves the lists and the health checks until it is heard again. Its reads still count.",
        _DEVICE,
        style="danger",
        to="/tracking/readers",
    ),
    _correction(
        "remove_location",
        "Remove",
        "Remove the location {location}",
        "Only a location that has no reader and no history can be removed.",
        hidden("location"),
        style="danger",
    ),
    Form(
        "/undo",
        "Undo",
        call("tracking.undo_correction"),
        [hidden("correction_id", "integer"), REASON],
        title="Undo correction {correction_id}",
        text="Movements and trips are worked out again without it.",
        done="Correction {correction_id} is undone.",
    ),
)
router = Router("/tracking/corrections", route_handlers=[corrections, *_FORMS], opt=ONE_TENANT)
