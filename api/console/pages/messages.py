"""MQTT routes and payload mappings, and trying a message out."""

from litestar import Router, get
from litestar.exceptions import NotFoundException
from litestar.params import FromQuery
from psycopg.types.json import Jsonb

from waypost import mapping_text
from waypost.api.console.access import ADMIN, INSTALLATION, ONE_TENANT
from waypost.api.console.fields import Field, hidden
from waypost.api.console.forms import Form, Shown, Values, call, routes
from waypost.api.console.visit import Answer, Visit, Visiting
from waypost.errors import WaypostError

MODES = ["site"]

_NAMES = "select mapping from core.mappings where tenant = %(tenant)s order by is_shipped, mapping"
_EXAMPLE = """\
kind: meters
rules:
- {field: time, path: '$.time'}
- {field: active_power_kw, path: '$.watts', unit: W}
"""


@get("/routes")
async def list_routes(visit: Visiting) -> Answer:
    return visit.table_page(
        "messages/routes",
        await visit.rows("select * from core.routes where tenant = %(tenant)s order by pattern"),
        mappings=await visit.column(_NAMES),
        passed_over=await visit.rows(
            "select * from core.passed_over where tenant = %(tenant)s order by last_at desc"
        ),
    )


@get("/mappings")
async def mappings(visit: Visiting) -> Answer:
    rows = await visit.rows("""
        select mapping, kind, is_shipped, is_built_in, description from core.mappings
        where tenant = %(tenant)s order by is_shipped, kind, mapping
    """)
    return visit.table_page("messages/mappings", rows)


@get("/mappings/mapping")
async def mapping(visit: Visiting, name: FromQuery[str] = "") -> Answer:
    """Without a name, a new one."""
    found = await visit.rows(
        "select * from core.mappings where tenant = %(tenant)s and mapping = %(name)s", name=name
    )
    if name and not found:
        raise NotFoundException(f'there is no mapping "{name}"')
    return visit.page(
        "messages/mapping",
        name=name,
        is_own=bool(found) and not found[0]["is_shipped"],
        definition=mapping_text.write(found[0]["definition"]) if found else _EXAMPLE,
    )


@get("/try", opt=ADMIN)
async def try_out(visit: Visiting) -> Answer:
    return visit.page("messages/try", mappings=await visit.column(_NAMES))


async def _try(visit: Visit, values: Values) -> Shown:
    rows = await visit.rows(
        "select * from core.try_message("
        "%(tenant)s, %(payload)s, %(topic)s, %(kind)s, %(mapping)s, %(device)s)",
        **values | {"payload": values["payload"].encode()},
    )
    return Shown("messages/trial", {"rows": rows})


async def _save(visit: Visit, values: Values) -> Shown | None:
    definition = Jsonb(mapping_text.parse(values["definition"].encode(), "the definition"))
    if not values["preview"]:
        await call("core.set_mapping")(visit, {"name": values["name"], "definition": definition})
        return None
    if not values["payload"]:
        raise WaypostError("there is no payload to try", "Paste one of the device's messages.")
    rows = await visit.rows(
        "select * from console._try_draft(%(tenant)s, %(definition)s, %(payload)s, %(topic)s)",
        **values | {"definition": definition, "payload": values["payload"].encode()},
    )
    return Shown("messages/trial", {"rows": rows})


_KINDS = {"meters": "Meter readings", "reads": "Tag reads", "cameras": "Camera reads"}
_MAPPING = Field("mapping", kind="choice", optional=True, help="Built-in shapes need none.")
_ROUTE = [
    Field("kind", kind="choice", choices=_KINDS),
    Field("device", default="{1}", help="{1} to {9} stand for what the wildcards match."),
    _MAPPING,
]
_TOPIC = Field("topic", optional=True, help="The MQTT topic that it comes on.")
# All tenants share the broker's topics and the listener's time, so these are the installation's.
_SHARED_FORMS = routes(
    Form(
        "/routes",
        "Add a route",
        call("core.add_route"),
        [Field("pattern", "Topic filter", help="Such as zigbee2mqtt/+."), *_ROUTE],
        submit="Add",
        style="primary",
        done="Added the route {pattern}.",
    ),
    Form(
        "/routes/edit",
        "Edit",
        call("core.add_route"),
        [hidden("pattern"), *_ROUTE],
        title="Edit the route {pattern}",
        submit="Save",
    ),
    Form(
        "/routes/remove",
        "Remove",
        call("core.remove_route"),
        [hidden("pattern")],
        title="Remove the route {pattern}",
        text="The listener no longer subscribes to it.",
        style="danger",
        done="Removed the route {pattern}.",
    ),
    Form(
        "/mappings/save",
        "Save",
        _save,
        [
            Field("name", help="A mapping of yours that has this name is replaced."),
            Field("definition", "Definition, in YAML or JSON", "lines"),
            Field("payload", "A payload to try", "lines", optional=True, attributes={"rows": 4}),
            _TOPIC,
        ],
        preview="Try it out",
        done="Saved {name}. It applies to the next messages that name it.",
        to="/messages/mappings",
    ),
    Form(
        "/mappings/remove",
        "Remove",
        call("core.remove_mapping"),
        [hidden("name")],
        title="Remove the mapping {name}",
        style="danger",
        done="Removed {name}.",
        to="/messages/mappings",
    ),
)
_TRIAL = Form(
    "/try",
    "Try it out",
    _try,
    [
        Field("payload", kind="lines", attributes={"rows": 8}),
        _TOPIC,
        _MAPPING,
        Field("kind", kind="choice", optional=True, choices=_KINDS),
        Field("device", optional=True),
    ],
    text="This shows what a message would become, and stores nothing. What you leave empty is "
    "taken from the topic's route.",
)
router = Router(
    "/messages",
    route_handlers=[
        Router("/", route_handlers=_SHARED_FORMS, opt=INSTALLATION),
        *(list_routes, mappings, mapping, try_out, *routes(_TRIAL)),
    ],
    opt=ONE_TENANT,
)
