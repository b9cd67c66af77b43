"""While the console has no operator, prints a link that creates the first."""

from waypost.postgres import database
from waypost.runtime import Ready, Runtime
from waypost.sign_in import link_to


async def run(runtime: Runtime, ready: Ready) -> None:
    with database.connect(runtime.database_url, "up") as db:
        secret = database.value(db.execute("select console._issue_first_link()"))
    ready({"Sign in": link_to(runtime.http_url, secret)} if secret else {})
