"""Alerts, the rules that open them, and the channels that are told."""

from litestar import Router, get
from litestar.params import FromQuery
from psycopg.rows import DictRow

from waypost.api.console.access import ADMIN, INSTALLATION, ONE_TENANT
from waypost.api.console.fields import Field, hidden
from waypost.api.console.forms import Form, call, query, routes
from waypost.api.console.visit import Answer, Visit, Visiting


async def open_alerts(visit: Visit, tenant: str | None) -> list[DictRow]:
    """Up to 100 that nobody has acknowledged or silenced, for an overview."""
    return await visit.rows("select * from alert.list_alerts(%(of)s, 'open')", of=tenant)


@get("/")
async def alerts(visit: Visiting, of: FromQuery[str] = "", status: FromQuery[str] = "") -> Answer:
    listing = visit.listing(
        "select * from alert.list_alerts(%(of)s, %(state)s, %(after)s, %(limit)s)",
        "alert_id",
        of=visit.among(of),
        state=status or "active",
    )
    silences = await visit.rows(
        "select * from alert.silences where %(of)s::text is null or tenant = %(of)s"
        " order by until limit 50",
        of=visit.among(of),
    )
    return await visit.list_page("alerts/list", listing, silences=silences)


@get("/rules")
async def rules(visit: Visiting) -> Answer:
    rows = await visit.rows("""
        select r.*, k.unit, k.description from alert.rules r join alert.kinds k using (kind)
        where r.tenant = %(tenant)s order by r.is_shared, r.name
    """)
    kinds = await visit.rows("select * from alert.kinds order by kind")
    return visit.table_page("alerts/rules", rows, kinds=kinds)


@get("/channels", opt=INSTALLATION | ADMIN)
async def channels(visit: Visiting) -> Answer:
    rows = await visit.rows("select * from alert.channels order by tenant nulls first, name")
    return visit.table_page("alerts/channels", rows)


_SEVERITIES = ["warning", "critical"]
_SILENCE = [
    Field("duration", "For how long", "duration", default="1 day", help="Such as 2 hours."),
    Field("reason", optional=True),
]
_RULE = [
    Field("kind", "Watches for", "choice"),
    Field("subject", optional=True, help="One meter, site or reader. If empty, all."),
    Field("threshold", kind="number", optional=True, help="A count, unless a unit is named."),
    Field("delay", kind="duration", optional=True, blank="0", help="How long the cause must last."),
    Field("severity", kind="choice", choices=_SEVERITIES),
    Field("enabled", "Enabled", "tick", default=True),
]
_SET_SHARED_RULE = query("""select alert.set_rule(
    null, %(name)s, %(kind)s, %(subject)s, %(threshold)s, %(delay)s, %(severity)s, %(enabled)s
)""")
_TENANT_FORMS = routes(
    Form(
        "/acknowledge",
        "Acknowledge",
        call("alert.acknowledge"),
        [hidden("alert_id", "integer"), Field("note", optional=True)],
        text="This tells others that you have it in hand. It closes when its cause ends.",
        done="Acknowledged.",
    ),
    Form(
        "/silence",
        "Silence",
        call("alert.silence"),
        [hidden("alert_id", "integer"), *_SILENCE],
        title="Silence {rule} for {subject}",
        text="No channel is told of it meanwhile.",
        done="Silenced.",
    ),
    Form(
        "/silence-all",
        "Add a silence",
        call("alert.silence"),
        _SILENCE,
        title="Silence all alerts of {tenant}",
        text="No channel is told of them meanwhile, nor of those that open later.",
        submit="Silence",
        done="Silenced.",
    ),
    Form(
        "/unsilence",
        "End",
        call("alert.unsilence"),
        [hidden("silence_id", "integer")],
        title="End this silence",
        done="The silence has ended.",
    ),
    Form(
        "/rules",
        "Add a rule",
        call("alert.set_rule"),
        [Field("name"), *_RULE],
        title="Add a rule for {tenant}",
        submit="Add",
        style="primary",
        done="Added {name}.",
    ),
    Form(
        "/rules/edit",
        "Edit",
        call("alert.set_rule"),
        [hidden("name"), *_RULE],
        title="Edit {name} for {tenant}",
        text="{description}",
        submit="Save",
    ),
    Form(
        "/rules/remove",
        "Remove",
        call("alert.remove_rule"),
        [hidden("name")],
        title="Remove the rule {name} of {tenant}",
        text="If there is a shared rule of that name, it holds again.",
        style="danger",
        done="Removed {name}.",
    ),
)
_CHANNEL = [hidden("of", optional=True), hidden("name")]
# A channel's URL may name any address, so only those who look after the installation give one.
_SHARED_FORMS = routes(
    Form(
        "/rules/share",
        "Edit for all",
        _SET_SHARED_RULE,
        [Field("name"), *_RULE],
        title="A rule for every tenant",
        text="It holds for each tenant that has no rule of this name. A new name adds a rule.",
        submit="Save",
    ),
    Form(
        "/channels",
        "Add a channel",
        query("select alert.set_channel(%(of)s, %(name)s, %(url)s, %(min_severity)s)"),
        [
            Field("name", help="A channel that has this name is replaced."),
            Field(
                "url",
                "Apprise URL",
                "password",
                help="Such as mailtos://USER:PASSWORD@HOST?to=ADDRESS. It is not shown again.",
                attributes={"autocomplete": "off"},
            ),
            Field("min_severity", "Lowest severity", "choice", choices=_SEVERITIES),
            Field("of", "Tenant", "choice", optional=True, help="If empty, every tenant."),
        ],
        submit="Add",
        style="primary",
        done="Added {name}.",
    ),
    Form(
        "/channels/test",
        "Test",
        query("select alert.test_channel(%(of)s, %(name)s)"),
        _CHANNEL,
        title="Send a test notice to {name}",
        submit="Send",
        done="A test is on its way. The list shows how it went.",
    ),
    Form(
        "/channels/remove",
        "Remove",
        query("select alert.remove_channel(%(of)s, %(name)s)"),
        _CHANNEL,
        title="Remove the channel {name}",
        style="danger",
        done="Removed {name}.",
    ),
)
router = Router(
    "/alerts",
    route_handlers=[
        *(alerts, rules, channels, *_TENANT_FORMS),
        Router("/", route_handlers=_SHARED_FORMS, opt=INSTALLATION),
    ],
    opt=ONE_TENANT,
)
