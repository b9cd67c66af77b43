"""A fresh admin token on each start, since the last one cannot be shown again."""

from waypost.postgres import database
from waypost.runtime import Ready, Runtime


async def run(runtime: Runtime, ready: Ready) -> None:
    with database.connect(runtime.database_url, "demo") as db:
        token = database.value(db.execute("select core.issue_token('default', 'admin', 'demo')"))
    ready({"Admin token": token})
