"""Site and hub both behind PgBouncer in transaction mode."""

import tempfile
from pathlib import Path

from tests.fleet.support import Fleet, ingest, readings
from tests.support.db import Db
from tests.support.pgbouncer import PgBouncer
from tests.support.system import free_port
from waypost.fleet.config import Config
from waypost.postgres.embedded import EmbeddedPostgres
from waypost.postgres.migrate import migrate


def test_push_and_verify_through_a_pooler(spawn):
    # The pooler runs as the server's user, who cannot enter pytest's folders.
    with tempfile.TemporaryDirectory() as folder, EmbeddedPostgres(Path(folder)) as server:
        Path(folder).chmod(0o755)
        for mode in ("site", "hub"):
            server.create_database(mode)
            migrate(server.url(mode), mode)
        server.service_url()
        with (
            Db(server.url("site")) as site,
            Db(server.url("hub")) as hub,
            PgBouncer(Path(folder, "pool"), server) as pooler,
        ):
            site.execute("select metering.add_site('default', 'Plant')")
            site.execute("select metering.add_device('default', 'Plant', 'm1')")
            ingest(site, readings(500))
            port, token = free_port(), hub.value("select fleet.register_customer('ABC0001', 'A')")
            serving = spawn("serve", "--port", port, DATABASE_URL=pooler.url(name="hub")).wait_for()
            fleet = Fleet(site, hub, Config(f"http://127.0.0.1:{port}/api/fleet/ingest", token))
            env = {"DATABASE_URL": pooler.url(name="site"), "WAYPOST_FLEET_BATCH_SIZE": 50}
            done = fleet.cli("fleet", "verify", "--repair", **env)
            serving.stop()
            assert done.returncode == 0, done.stderr
            fleet.assert_same(500)
