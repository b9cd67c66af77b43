"""A link that signs in as the operator "demo", who has no password."""

from waypost.postgres import database
from waypost.runtime import Ready, Runtime
from waypost.sign_in import link_to


def demo_link(runtime: Runtime) -> str:
    with database.connect(runtime.database_url, "demo") as db:
        db.execute(
            "select console.add_operator('demo')"
            " where not exists (select from console.list_operators() where lower(name) = 'demo')"
        )
        secret = database.value(db.execute("select console.issue_link('demo')"))
    return link_to(runtime.http_url, secret)


async def run(runtime: Runtime, ready: Ready) -> None:
    ready({"Sign in": demo_link(runtime)})
