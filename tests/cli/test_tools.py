"""status, doctor, psql, top, completion and logs."""

import json
import os
import pty
import select
import subprocess
import sys
import termios
from pathlib import Path

import pytest

from tests.support import processes
from tests.support.db import Db
from tests.support.system import eventually, free_port
from waypost import logs
from waypost.postgres.embedded import EmbeddedPostgres
from waypost.postgres.migrate import migrate

READ = {"epc": "AAAA", "time": 1772439330}


def test_status_is_unhealthy_while_work_is_stuck(tmp_path):
    # A server of its own: the shared one has fsync off, which is itself an error.
    with EmbeddedPostgres(tmp_path) as server:
        server.create_database()
        migrate(server.url())
        with Db(server.url()) as db:
            db.execute("select iot.ingest_tag_reads('default', 'r', %s)", [READ, {}])
            db.execute("update pgmq.q_tracking_reads set enqueued_at = now() - interval '2 min'")
            stuck = processes.run("status", DATABASE_URL=server.service_url())
            db.drain()
        done = processes.run("status", "--json", "--data", tmp_path)
    assert (stuck.returncode, "UNHEALTHY" in stuck.stdout) == (1, True)
    assert "waypost work" in stuck.stdout
    report = json.loads(done.stdout)
    assert (done.returncode, report["healthy"], report["mode"]) == (0, True, "site")
    assert report["last_5_minutes"] == [
        {"kind": "reads", "accepted": 1, "duplicates": 0, "rejected": 1}
    ]
    assert report["dead_letters"] == [{"processor": "iot.tag_reads", "state": "dead", "count": 1}]


def test_status_is_json_without_a_database_too():
    done = processes.run("status", "--json", DATABASE_URL=f"postgresql://127.0.0.1:{free_port()}/x")
    assert (done.returncode, json.loads(done.stdout)["healthy"]) == (1, False)


def test_doctor_gives_each_problem_a_remedy(db, cli):
    db.execute("select iot.ingest_tag_reads('default', 'stray', %s)", READ)
    db.execute(
        "select metering.ingest('default', %s)",
        [{"device": "m", "time": 1772439330, "active_power_kw": 1}],
    )
    done = cli("doctor", MQTT_URL=f"mqtt://127.0.0.1:{free_port()}", WAYPOST_FLEET_TOKEN="x")
    *lines, growth = done.stdout.splitlines()
    assert growth.startswith("Raw reads of default grow by")
    remedies = dict(zip(lines[::2], lines[1::2], strict=True))
    for cause, remedy in {
        "fsync is off": "fsync = on",
        "no worker": "waypost work",
        "such as stray": "waypost readers map",
        "unknown meter": "waypost meters add",
        "MQTT broker": "MQTT_URL",
        "WAYPOST_FLEET_URL is not": "both",
    }.items():
        assert [remedy in text for line, text in remedies.items() if cause in line] == [True]
    assert done.returncode == 1


def test_psql_opens_the_right_database_and_passes_its_exit_code(db, cli):
    done = cli("psql", "-XAtc", "select current_database(), current_setting('application_name')")
    assert done.stdout == f"{db.conn.info.dbname}|waypost psql\n"
    assert cli("psql", "-c", "select nonsense").returncode == 1


def test_top_shows_our_connections_by_name(db, spawn):
    screen, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (40, 220))
    env = processes.environment({"DATABASE_URL": db.url, "TERM": "xterm"})
    shown = bytearray()

    def shows_the_session():
        while select.select([screen], [], [], 0.1)[0] and len(shown) < 1e7:
            shown.extend(os.read(screen, 65536))
        return b"waypost psql" in shown or top.poll() is not None

    spawn("psql", "-c", "select pg_sleep(60)", DATABASE_URL=db.url)
    streams = dict.fromkeys(("stdin", "stdout", "stderr"), terminal)
    with subprocess.Popen([*processes.COMMAND, "top"], env=env, **streams) as top:
        try:
            eventually(shows_the_session)
        finally:
            eventually(lambda: os.write(screen, b"q") and shows_the_session() and top.poll() == 0)
            db.execute(
                "select pg_cancel_backend(pid) from pg_stat_activity"
                " where application_name = 'waypost psql' and datname = current_database()"
            )
    os.close(screen)
    os.close(terminal)
    assert b"waypost psql" in shown


def test_bash_completes_commands():
    script = """
        eval "$(waypost completion bash)"
        COMP_WORDS=(waypost dead-letters re) COMP_CWORD=2
        _waypost_completion waypost; echo "${COMPREPLY[@]}"
    """
    env = processes.environment({"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"})
    assert subprocess.check_output(["bash", "-c", script], env=env, text=True) == "retry\n"


def test_logs_are_json_lines_off_a_terminal(connect, spawn, service_url):
    worker = spawn("work", DATABASE_URL=service_url).wait_for()
    kill = """
        select pg_terminate_backend(pid) from pg_stat_activity
        where application_name = 'waypost work queues' and datname = current_database()
    """
    superuser = connect("postgres")
    eventually(lambda: superuser.rows(kill))
    entry = json.loads(worker.wait_for("waiting for the database").output.splitlines()[-1])
    assert entry.keys() == {"time", "level", "logger", "message"}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("postgresql://u:p@ss@host/db", "postgresql://u:***@host/db"),
        ("host=h password=secret user=u", "host=h password=*** user=u"),
        ("Authorization: Bearer abc", "Authorization: Bearer ***"),
        (f"token {'0f' * 32} refused", "token *** refused"),
    ],
)
def test_logs_hide_secrets(text, expected):
    assert logs.redact(text) == expected
