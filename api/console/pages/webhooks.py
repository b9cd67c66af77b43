"""Where a tenant's change feed is sent."""

from litestar import Router, get

from waypost.api.console.access import ADMIN, ONE_TENANT
from waypost.api.console.fields import Field, hidden
from waypost.api.console.forms import Form, Values, call, revealing, routes
from waypost.api.console.visit import Answer, Visit, Visiting

_ENTITIES = ("movement", "trip", "load", "alert")


@get("/")
async def webhooks(visit: Visiting) -> Answer:
    rows = await visit.rows("select * from feed.webhooks where tenant = %(tenant)s order by name")
    return visit.table_page("alerts/webhooks", rows)


async def _add(visit: Visit, values: Values) -> str:
    entities = [entity for entity in _ENTITIES if values.pop(entity)]
    return str(await call("feed.add_webhook", entities=entities)(visit, values))


_URL = Field("url", "URL", "url", help="Only its host is shown afterwards.")
_SECRET = (
    "Signing secret for {name}",
    "The receiver checks each request with it, by the Standard Webhooks scheme.",
)
_FORMS = routes(
    Form(
        "/",
        "Add a webhook",
        revealing(_add, *_SECRET),
        [
            Field("name"),
            _URL,
            *(Field(entity, f"Send {entity}s", "tick", default=True) for entity in _ENTITIES),
            Field("with_state", "Begin with all that there is now", "tick"),
        ],
        submit="Add",
        style="primary",
    ),
    Form(
        "/move",
        "Move",
        call("feed.move_webhook"),
        [hidden("name"), _URL],
        title="Give {name} another URL",
        text="It keeps its secret and its place in the feed.",
        done="Moved {name}.",
    ),
    Form(
        "/rotate",
        "Rotate",
        revealing(call("feed.rotate_secret"), *_SECRET),
        [hidden("name")],
        title="Rotate the secret of {name}",
        text="For a day, requests are signed with the previous one as well.",
    ),
    Form(
        "/retry",
        "Retry",
        call("feed.retry_webhook"),
        [hidden("name")],
        title="Retry the dead letters of {name}",
        text="Its failed requests are sent again.",
        done="{name} is being tried again.",
    ),
    Form(
        "/remove",
        "Remove",
        call("feed.remove_webhook"),
        [hidden("name")],
        title="Remove the webhook {name}",
        text="What waits for it is deleted.",
        style="danger",
        done="Removed {name}.",
    ),
)
router = Router("/alerts/webhooks", route_handlers=[webhooks, *_FORMS], opt=ONE_TENANT | ADMIN)
