"""Alerts, their rules and silences. Channels have no route: their URLs can reach any address."""

from datetime import datetime, timedelta
from typing import Annotated, Literal

import msgspec
from litestar import Router, delete, get, post, put
from litestar.params import FromPath, JSONBody, PathParameter, QueryParameter

from waypost.api.access import Tenant
from waypost.api.shapes import Limit, Page, page
from waypost.api.store import Db

Id = Annotated[int, PathParameter(ge=1, le=2**63 - 1)]
Severity = Literal["warning", "critical"]
State = Literal["open", "acknowledged", "silenced", "closed"]
ADMIN = {"scope": "admin"}


class Alert(msgspec.Struct):
    alert_id: int
    state: State
    severity: Severity
    rule: str
    kind: str
    subject: str
    summary: str
    value: float | None
    since: datetime | None
    opened_at: datetime
    acknowledged_at: datetime | None
    acknowledged_by: str | None
    note: str | None
    silenced_until: datetime | None
    closed_at: datetime | None
    closed_because: Literal["cause_ended", "rule_removed"] | None


class Acknowledgement(msgspec.Struct, forbid_unknown_fields=True):
    note: str | None = None


class RuleTerms(msgspec.Struct, forbid_unknown_fields=True):
    """The kind defaults to the rule's name. Without a subject, it watches all."""

    kind: str | None = None
    subject: str | None = None
    threshold: float | None = None
    delay: timedelta = timedelta()
    severity: Severity = "warning"
    enabled: bool = True


class Rule(msgspec.Struct):
    name: str
    kind: str
    subject: str | None
    threshold: float | None
    delay: timedelta
    severity: Severity
    enabled: bool
    is_shared: bool


class NewSilence(msgspec.Struct, forbid_unknown_fields=True):
    """For one alert, or for a rule and a subject; what is left out stands for all."""

    duration: timedelta
    reason: str | None = None
    alert_id: Annotated[int, msgspec.Meta(ge=1, le=2**63 - 1)] | None = None
    rule: str | None = None
    subject: str | None = None


class Silenced(msgspec.Struct):
    silence_id: int


class Silence(Silenced):
    rule: str | None
    subject: str | None
    until: datetime
    reason: str | None
    made_by: str
    made_at: datetime


@get("/")
async def list_alerts(
    store: Db,
    tenant: Tenant,
    wanted: Annotated[Literal["active", State], QueryParameter(name="state")] = "active",
    after: Annotated[int | None, QueryParameter(ge=1, le=2**63 - 1)] = None,
    limit: Limit = 100,
) -> Page[Alert]:
    """Alerts, newest first. `active` stands for all but closed."""
    query = "select * from alert.list_alerts(%s, %s, %s, %s)"
    return page(await store.rows(query, [tenant, wanted, after, limit]), Alert, limit, "alert_id")


@post("/{alert_id:int}/acknowledge", status_code=204, opt=ADMIN)
async def acknowledge_alert(
    store: Db, tenant: Tenant, alert_id: Id, data: JSONBody[Acknowledgement | None] = None
) -> None:
    """Say that an alert is in hand. It stays until its cause ends."""
    note = data.note if data else None
    await store.rows("select alert.acknowledge(%s, %s, %s)", [tenant, alert_id, note])


@get("/rules")
async def list_alert_rules(store: Db, tenant: Tenant) -> list[Rule]:
    """The tenant's own rules, and the shared ones that it has not replaced."""
    query = "select * from alert.rules where tenant = %s order by name"
    return msgspec.convert(await store.rows(query, [tenant]), list[Rule])


@put("/rules/{rule:str}", status_code=204, opt=ADMIN)
async def set_alert_rule(
    store: Db, tenant: Tenant, rule: FromPath[str], data: JSONBody[RuleTerms]
) -> None:
    """Add a rule, or replace the whole of one. It takes the place of a shared one of its name."""
    query = """
        select alert.set_rule(
            %(tenant)s, %(name)s, %(kind)s, %(subject)s, %(threshold)s, %(delay)s, %(severity)s,
            %(enabled)s
        )
    """
    await store.rows(query, msgspec.structs.asdict(data) | {"tenant": tenant, "name": rule})


@delete("/rules/{rule:str}", opt=ADMIN)
async def remove_alert_rule(store: Db, tenant: Tenant, rule: FromPath[str]) -> None:
    """Remove one of the tenant's own rules. A shared one of that name then holds again."""
    await store.rows("select alert.remove_rule(%s, %s)", [tenant, rule])


@get("/silences")
async def list_silences(store: Db, tenant: Tenant) -> list[Silence]:
    """The silences in force."""
    query = "select * from alert.silences where tenant = %s order by silence_id"
    return msgspec.convert(await store.rows(query, [tenant]), list[Silence])


@post("/silences", opt=ADMIN)
async def silence_alerts(store: Db, tenant: Tenant, data: JSONBody[NewSilence]) -> Silenced:
    """Keep alerts from the channels for a duration, such as PT2H."""
    query = """
        select alert.silence(
            %(tenant)s, %(duration)s, %(reason)s, %(alert_id)s, %(rule)s, %(subject)s
        )
    """
    return Silenced(await store.value(query, msgspec.structs.asdict(data) | {"tenant": tenant}))


@delete("/silences/{silence_id:int}", opt=ADMIN)
async def end_silence(store: Db, tenant: Tenant, silence_id: Id) -> None:
    """End a silence early."""
    await store.rows("select alert.unsilence(%s, %s)", [tenant, silence_id])


router = Router(
    "/api/alerts",
    route_handlers=[
        list_alerts,
        acknowledge_alert,
        list_alert_rules,
        set_alert_rule,
        remove_alert_rule,
        list_silences,
        silence_alerts,
        end_silence,
    ],
    opt={"scope": "read"},
    tags=["Alerts"],
)
