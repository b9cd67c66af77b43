"""Freezes the release that Python finds. `python -m tests.release` runs this under that code."""

import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager
from datetime import timedelta
from functools import partial
from pathlib import Path

from tests.release import answers, frozen, names, scene, scene_additions, terms
from tests.support.db import Db
from tests.support.system import ROOT, need
from waypost.postgres import backup
from waypost.postgres.embedded import EmbeddedPostgres
from waypost.postgres.migrate import migrate
from waypost.postgres.schema import VERSION

# The oldest that Waypost supports, since a backup restores only on its own version or a later one.
POSTGRES = Path("/usr/lib/postgresql/15/bin")


@contextmanager
def _databases(clock):
    """An empty site and hub, on a server whose clock starts at the given time."""
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        folder.chmod(0o755)
        offset = round(clock.timestamp() - time.time())
        library = next(Path("/usr/lib").glob("*/faketime/libfaketime.so.1"))
        for name in ("initdb", "postgres"):
            (folder / name).write_text(
                "#!/bin/sh\n"
                f"export LD_PRELOAD={library} FAKETIME={offset:+} DONT_FAKE_MONOTONIC=1\n"
                f'exec {POSTGRES / name} "$@"\n'
            )
            (folder / name).chmod(0o755)
        server = stack.enter_context(EmbeddedPostgres(folder / "data", folder, {"fsync": "off"}))
        for mode in frozen.MODES:
            server.create_database(mode)
        yield {mode: stack.enter_context(Db(server.url(mode))) for mode in frozen.MODES}


def _write(release, commit):
    with _databases(scene.NOW) as dbs, tempfile.TemporaryDirectory() as folder:
        for mode, db in dbs.items():
            migrate(db.url, mode)
        _promise(names.current(dbs["site"]))
        with frozen.serving(dbs["hub"]) as url:
            push = partial(frozen.push, dbs["site"].url, url)
            secrets = scene.write(**dbs, push=push, more=scene_additions.write)
        for mode, db in dbs.items():
            backup.backup(db.url, file := Path(folder, mode), POSTGRES)
            release.keep(f"{mode}.dump", file.read_bytes())
    release.write("about", {"commit": commit, "secrets": secrets})


def _ask(release, later):
    """What the release answers so long after it wrote: at once, and when its work is done."""
    with _databases(scene.NOW + later) as dbs:
        for mode, db in dbs.items():
            with release.backup(mode) as file:
                backup.restore(db.url, file)
        found = {f"{mode}-opened": answers.record(db) for mode, db in dbs.items()}
        release.write("terms", terms.record(dbs["site"]))
        frozen.finish(**dbs, tokens=release.read("about")["secrets"]["push"])
        return found | {
            f"{mode}-finished": answers.record(db, but=answers.LOGS) for mode, db in dbs.items()
        }


def _promise(found):
    if broken := names.broken(names.promised(), found):
        sys.exit("These are promised, and have gone or changed:\n" + "\n".join(broken))
    lines = (" ".join([f"{name}:", *parts]) + "\n" for name, parts in sorted(found.items()))
    names.PROMISED.write_text("".join(lines))


def freeze(commit):
    need("faketime")
    release = frozen.Release(frozen.FOLDER / VERSION)
    if release.folder.exists():
        sys.exit(f"{VERSION} is frozen already. Give the release a new version in pyproject.toml.")
    release.folder.mkdir(parents=True)
    _write(release, commit)
    soon, late = (_ask(release, timedelta(days)) for days in (100, 20 * 365))
    for name in soon:
        release.write(name, answers.steady(soon[name], late[name]))
    print(f"Froze {commit} in {release.folder.relative_to(ROOT)}.")


if __name__ == "__main__":
    freeze(sys.argv[1])
