"""pg_cron stands in for the worker."""

from pathlib import Path

from tests.support.db import Db
from tests.support.system import eventually, lacking
from waypost.postgres.embedded import SERVICE, EmbeddedPostgres
from waypost.postgres.migrate import migrate

POSTGRES = Path("/usr/lib/postgresql/15")
SETTINGS = {
    "shared_preload_libraries": "pg_cron",
    "cron.database_name": "waypost",
    "cron.use_background_workers": "on",
}


def test_pg_cron_does_the_work(tmp_path):
    if not (POSTGRES / "lib/pg_cron.so").exists():
        lacking("needs pg_cron (Debian package postgresql-15-cron)")
    with EmbeddedPostgres(tmp_path, POSTGRES / "bin", SETTINGS) as server:
        server.create_database()
        migrate(server.url())
        with Db(server.service_url()) as app, Db(server.url(user="postgres")) as admin:
            admin.execute(f"create extension pg_cron; grant usage on schema cron to {SERVICE}")
            app.execute("select tracking.map_device('default', 'r1', 'Dock')")
            read = '{"epc": "AA01", "time": "2026-03-02T08:00:00Z"}'
            app.execute("select iot.ingest_tag_reads('default', 'r1', %s)", read)
            # Before 1.5 its shortest schedule is a minute, so the job runs as the server starts.
            app.execute("select cron.schedule('waypost', '@reboot', 'select core.work()')")

    with EmbeddedPostgres(tmp_path, POSTGRES / "bin", SETTINGS) as server, Db(server.url()) as db:
        assert eventually(lambda: db.column("select location from tracking.assets")) == ["Dock"]
