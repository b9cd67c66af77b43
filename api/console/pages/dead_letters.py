"""Rejected input and failed work."""

from typing import LiteralString

from litestar import Response, Router, get
from litestar.exceptions import NotFoundException
from litestar.params import FromPath, FromQuery
from psycopg.rows import DictRow

from waypost.api.console import security
from waypost.api.console.access import ONE_TENANT
from waypost.api.console.fields import Field, hidden
from waypost.api.console.formats import plural
from waypost.api.console.forms import Action, Form, Values, routes
from waypost.api.console.visit import Answer, Visit, Visiting
from waypost.errors import WaypostError

# The payload stays text: as Python's objects, its numbers would be rounded.
_COLUMNS = """
    dead_letter_id, tenant, processor, entity_type, entity_id, state, attempts, last_error,
    first_failed_at, last_failed_at, next_attempt_at, topic, suggested_mapping
"""


@get("/")
async def dead_letters(
    visit: Visiting, of: FromQuery[str] = "", processor: FromQuery[str] = ""
) -> Answer:
    listing = visit.listing(
        f"select {_COLUMNS}, left(payload::text, %(length)s) as payload"
        " from core.list_dead_letters(%(of)s, %(processor)s, %(after)s, %(limit)s)",
        "dead_letter_id",
        of=visit.among(of),
        processor=processor or None,
        # The most that a spreadsheet's cell holds.
        length=32_767 if visit.wants_csv else 140,
    )
    processors = await visit.column("select console._list_processors()")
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
    if not found or (visit.is_limited and found[0]["tenant"] not in visit.frame["tenants"]):
        raise NotFoundException("this dead letter has succeeded since, or was discarded")
    return found[0]


@get("/{letter_id:int}")
async def dead_letter(visit: Visiting, letter_id: FromPath[int]) -> Answer:
    letter = await _find(visit, letter_id)
    mappings = await visit.column(
        "select mapping from core.mappings where tenant = %(tenant)s order by mapping",
        tenant=letter["tenant"],
    )
    return visit.page("dead_letter", letter=letter, mappings=mappings)


@get("/{letter_id:int}/payload")
async def payload(visit: Visiting, letter_id: FromPath[int]) -> Answer:
    text = (await _find(visit, letter_id))["payload"] or "null"
    headers = security.headers()
    headers["Content-Disposition"] = f'attachment; filename="dead-letter-{letter_id}.json"'
    return Response(text.encode(), media_type="application/json", headers=headers)


def _settling(statement: LiteralString) -> Action:
    async def action(visit: Visit, values: Values) -> str:
        if values.get("ids") == []:
            raise WaypostError("no dead letter is selected", "Tick at least one.")
        given = {"ids": None, "mapping": None, **values, "of": visit.among(values["of"])}
        return plural(await visit.value(statement, **given), "dead letter")

    return action


_RETRY = _settling(
    "select core.retry_dead_letters(%(of)s, %(processor)s, %(ids)s::bigint[], %(mapping)s)"
)
_DISCARD = _settling("select core.discard_dead_letters(%(of)s, %(processor)s, %(ids)s::bigint[])")
_RETRIED, _DISCARDED = "{result} handed back to the worker.", "{result} discarded."
_FILTERS = [hidden("of", optional=True), hidden("processor", optional=True)]
_CHOSEN = [*_FILTERS, Field("ids", kind="integers", hidden=True, optional=True, blank=[])]
_FORMS = routes(
    Form("/retry", "Retry", _RETRY, _CHOSEN, done=_RETRIED),
    Form(
        "/retry-with",
        "Retry with a mapping",
        _RETRY,
        [*_CHOSEN, Field("mapping", kind="choice")],
        submit="Retry",
        done=_RETRIED,
    ),
    Form(
        "/discard",
        "Discard",
        _DISCARD,
        _CHOSEN,
        title="Discard this dead letter",
        text="Its payload is deleted for good.",
        style="danger",
        done=_DISCARDED,
    ),
    Form(
        "/retry-all",
        "Retry all",
        _RETRY,
        _FILTERS,
        text="The worker tries again {scope}.",
        done=_RETRIED,
    ),
    Form(
        "/discard-all",
        "Discard all",
        _DISCARD,
        _FILTERS,
        text="This deletes for good {scope}.",
        style="danger",
        done=_DISCARDED,
    ),
)
router = Router(
    "/dead-letters", route_handlers=[dead_letters, dead_letter, payload, *_FORMS], opt=ONE_TENANT
)
