"""Rejected input and failed work, of all tenants."""

from typing import Literal

import msgspec
from litestar import Response, Router, get, post
from litestar.exceptions import NotFoundException
from litestar.params import FromPath, FromQuery, URLEncodedBody
from psycopg.rows import DictRow

from waypost.api.console.formats import plural
from waypost.api.console.listing import attachment
from waypost.api.console.visit import Answer, Visit, Visiting
from waypost.errors import WaypostError

# The payload stays text: as Python's objects, its numbers would be rounded.
_COLUMNS = """
    dead_letter_id, tenant, processor, entity_type, entity_id, state, attempts, last_error,
    first_failed_at, last_failed_at, next_attempt_at
"""
_ACTIONS = {
    "retry": "select core.retry_dead_letters(%(of)s, %(processor)s, %(ids)s::bigint[])",
    "discard": "select core.discard_dead_letters(%(of)s, %(processor)s, %(ids)s::bigint[])",
}
_OUTCOMES = {"retry": "handed back to the worker", "discard": "discarded"}


class Choice(msgspec.Struct):
    action: Literal["retry", "discard", "retry_all", "discard_all"]
    ids: list[int] | int = []
    of: str = ""
    processor: str = ""


@get("/")
async def dead_letters(
    visit: Visiting, of: FromQuery[str] = "", processor: FromQuery[str] = ""
) -> Answer:
    listing = visit.listing(
        f"select {_COLUMNS}, left(payload::text, %(length)s) as payload"
        " from core.list_dead_letters(%(of)s, %(processor)s, %(after)s, %(limit)s)",
        "dead_letter_id",
        of=of or None,
        processor=processor or None,
        # The most that a spreadsheet's cell holds.
        length=32_767 if visit.wants_csv else 140,
    )
    processors = await visit.value("select array(select console._list_processors())")
    return await visit.list_page("dead_letters", listing, processors=processors)


async def _find(visit: Visit, letter_id: int) -> DictRow:
    found = await visit.rows(
        f"""
        select {_COLUMNS}, case when length(payload::text) < 5000
            then jsonb_pretty(payload) else payload::text end as payload
        from core.dead_letters where dead_letter_id = %(id)s::bigint
        """,
        id=letter_id,
    )
    if not found:
        raise NotFoundException("this dead letter has succeeded since, or was discarded")
    return found[0]


@get("/{letter_id:int}")
async def dead_letter(visit: Visiting, letter_id: FromPath[int]) -> Answer:
    return visit.page("dead_letter", letter=await _find(visit, letter_id))


@get("/{letter_id:int}/payload")
async def payload(visit: Visiting, letter_id: FromPath[int]) -> Answer:
    text = (await _find(visit, letter_id))["payload"] or "null"
    headers = attachment(f"dead-letter-{letter_id}.json")
    return Response(text.encode(), media_type="application/json", headers=headers)


@post("/")
async def settle(visit: Visiting, data: URLEncodedBody[Choice]) -> Answer:
    action, _, everything = data.action.partition("_")
    ids = data.ids if isinstance(data.ids, list) else [data.ids]
    if not ids and not everything:
        raise WaypostError("no dead letter is selected", "Tick at least one.")
    filters = {"of": data.of or None, "processor": data.processor or None}
    count = await visit.value(_ACTIONS[action], ids=None if everything else ids, **filters)
    notice = f"{plural(count, 'dead letter')} {_OUTCOMES[action]}."
    return visit.done(notice, visit.link("/dead-letters", **filters))


router = Router("/dead-letters", route_handlers=[dead_letters, dead_letter, payload, settle])
