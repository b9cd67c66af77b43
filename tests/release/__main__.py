"""python -m tests.release: at a release, adds what is new to promised.txt."""

import sys
import tempfile
from pathlib import Path

from tests.release import names
from tests.support.db import Db
from waypost.embedded import EmbeddedPostgres
from waypost.migrate import migrate

with tempfile.TemporaryDirectory() as folder, EmbeddedPostgres(Path(folder)) as server:
    server.create_database()
    migrate(server.url())
    with Db(server.url()) as db:
        found = names.current(db)
if broken := names.broken(names.promised(), found):
    sys.exit("These are promised, and have gone or changed:\n" + "\n".join(broken))
lines = (" ".join([f"{name}:", *parts]) + "\n" for name, parts in sorted(found.items()))
names.PROMISED.write_text("".join(lines))
