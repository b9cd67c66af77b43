"""A release as it was frozen: backups of a site and a hub, and what it said of them."""

import json
import lzma
import tempfile
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from packaging.version import Version

from tests.support import processes
from tests.support.system import free_port

FOLDER = Path(__file__).with_name("releases")
MODES = ("site", "hub")


@dataclass(frozen=True)
class Release:
    folder: Path

    def read(self, name):
        return json.loads(self._bytes(f"{name}.json"))

    def write(self, name, content):
        self.keep(f"{name}.json", json.dumps(content, sort_keys=True, indent=1).encode())

    def keep(self, name, content):
        (self.folder / f"{name}.xz").write_bytes(lzma.compress(content))

    def _bytes(self, name):
        return lzma.decompress((self.folder / f"{name}.xz").read_bytes())

    @contextmanager
    def backup(self, mode):
        with tempfile.NamedTemporaryFile() as file:
            Path(file.name).write_bytes(self._bytes(f"{mode}.dump"))
            yield Path(file.name)


def releases():
    return [
        Release(folder) for folder in sorted(FOLDER.iterdir(), key=lambda each: Version(each.name))
    ]


@contextmanager
def serving(hub, **env):
    """Runs a hub's API, and gives the address to push to."""
    port = free_port()
    with processes.Process("serve", "--port", port, DATABASE_URL=hub.url, **env) as server:
        server.wait_for()
        yield f"http://127.0.0.1:{port}/api/fleet/ingest"


def push(site_url, url, tenant, token, **env):
    return processes.run(
        "push",
        "--once",
        DATABASE_URL=site_url,
        WAYPOST_FLEET_URL=url,
        WAYPOST_FLEET_TENANT=tenant,
        WAYPOST_FLEET_TOKEN=token,
        **env,
    )


def succeed(done):
    assert done.returncode == 0, done.stdout + done.stderr
    return done


def finish(site, hub, tokens):
    """Does the work that was pending when the two were frozen, and all that an upgrade left."""
    site.drain()
    with serving(hub) as url:
        for tenant, token in tokens.items():
            succeed(push(site.url, url, tenant, token))
    site.drain()
    hub.drain()
