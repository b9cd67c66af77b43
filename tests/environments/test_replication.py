"""A reporting copy, made as the manual says."""

import re
import subprocess

from tests.support.db import Db
from tests.support.system import ROOT, eventually
from waypost.postgres import embedded
from waypost.postgres.migrate import migrate

ANSWERS = """
    select
        (select array_agg(to_location order by moved_at) from tracking.movements),
        (select sum(kwh_imported) from metering.daily),
        (select count(*) from metering.measurements),
        (select value from core.settings where key = 'core.max_dead_letters')
"""


def send(db, hour):
    time = f"2026-03-02T0{hour}:00:00Z"
    db.execute("select tracking.map_device('default', %s, %s)", f"r{hour}", f"Room {hour}")
    read = {"epc": "AAAA", "time": time}
    db.execute("select iot.ingest_tag_reads('default', %s, %s)", f"r{hour}", read)
    row = {"device": "m", "time": time, "energy_imported_kwh": 100 + hour}
    db.execute("select metering.ingest('default', %s)", [row])
    db.execute("select core.set_setting(null, 'core.max_dead_letters', %s)", f"{hour}000")
    db.drain()


def test_a_subscriber_gives_the_same_answers(tmp_path):
    manual = (ROOT / "docs/guides/replication.md").read_text()
    publish, subscribe = re.findall(r"```sql\n(.*?)```", manual, re.DOTALL)
    settings = {"fsync": "off", "wal_level": "logical", "wal_retrieve_retry_interval": "10ms"}
    with embedded.EmbeddedPostgres(tmp_path, settings=settings) as server:
        for name in ("waypost", "copy"):
            server.create_database(name)
            migrate(server.url(name))
        with Db(server.url(user="postgres")) as db, Db(server.url("copy")) as copy:
            db.execute("select metering.add_site('default', 'Plant', 'UTC')")
            db.execute("select metering.add_device('default', 'Plant', 'm')")
            send(db, 1)
            db.execute(publish)
            # Within one server, a subscription cannot make its own slot.
            db.execute("select pg_create_logical_replication_slot('waypost', 'pgoutput')")
            sockets = db.value("show unix_socket_directories").strip('"')
            script = subscribe.replace("host=primary", f"host={sockets} user=postgres")
            script = script.replace("waypost;", "waypost with (create_slot = false);")
            psql = [embedded.program("psql"), "-Xqv", "ON_ERROR_STOP=1"]
            subprocess.run(
                [*psql, server.url("copy", "postgres")], input=script.encode(), check=True
            )
            for hour in (2, 3):
                send(db, hour)
                db.execute("select metering.compress('1 day')")
            assert db.row(ANSWERS) == (["Room 2", "Room 3"], 2, 3, "3000")
            eventually(lambda: copy.row(ANSWERS) == db.row(ANSWERS), timeout=180)
