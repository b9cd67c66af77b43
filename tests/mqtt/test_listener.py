"""The listener, as a real process, against a real Mosquitto."""

import asyncio
import subprocess
from contextlib import contextmanager

import psutil
import pytest

from tests.mqtt.support import TOPIC, await_reads, reads
from tests.support.mosquitto import Mosquitto
from tests.support.system import eventually, free_port, need
from waypost.mqtt.address import Address
from waypost.mqtt.session import open_session


@contextmanager
def stalled(db, connect):
    """Ingest blocks before its commit. Yields a way to wait until the listener is stuck there."""
    holder = connect()
    with holder.conn.transaction():
        holder.execute("lock table iot.tag_read")
        blocked = "select from pg_locks where not granted and relation = 'iot.tag_read'::regclass"
        yield lambda: eventually(lambda: db.rows(blocked))


@pytest.mark.parametrize("protocol", ["5", "3.1.1"])
def test_killed_before_the_commit_it_gets_everything_again(
    db, connect, listen, mosquitto, protocol
):
    listener = listen(options=f"?protocol={protocol}")
    with stalled(db, connect) as stuck:
        mosquitto.publish(reads(range(2000)))
        stuck()
        listener.kill()
        connect("postgres").execute(
            "select pg_terminate_backend(pid, 10000) from pg_stat_activity"
            " where application_name = 'waypost listen' and datname = current_database()"
        )
    assert db.value("select count(*) from iot.tag_reads") == 0
    listen(options=f"?protocol={protocol}")
    await_reads(db, 2000)


def test_the_broker_holds_what_comes_while_it_is_stopped_and_it_is_batched(db, listen, mosquitto):
    assert listen().stop() == 0
    mosquitto.publish(reads(range(6000)))
    mosquitto.stop()
    mosquitto.start()
    listen()
    await_reads(db, 6000)
    assert db.value("select count(distinct xmin::text) from iot.tag_read") < 300


def test_bad_messages_are_kept_acknowledged_and_block_nothing(db, listen, mosquitto):
    listener = listen()
    junk = [(TOPIC, b"\xff\x00%d" % n) for n in range(3500)]
    mosquitto.publish([*junk, (TOPIC, b""), ("waypost/nobody/reads/r1", b"{}"), *reads([1])])
    await_reads(db, 1)
    eventually(lambda: db.value("select count(*) from core.dead_letters") == 3502)
    listener.stop()
    db.execute("select core.discard_dead_letters(null)")
    listen()
    mosquitto.publish(reads([2]))
    await_reads(db, 2)
    assert db.value("select count(*) from core.dead_letters") < 1000, "at most the last batch"


def test_it_reconnects_to_the_broker(db, listen, mosquitto):
    listen()
    mosquitto.stop()
    (mosquitto.folder / "mosquitto.db").unlink()
    mosquitto.start()
    eventually(lambda: mosquitto.publish(reads([1])) or db.rows("select from iot.tag_reads"))
    assert db.column("select epc from iot.tag_reads") == ["00000001"]


def test_it_holds_little_memory_while_the_database_is_stuck_or_down(
    db, connect, server, listen, mosquitto
):
    process = psutil.Process(listen().popen.pid)
    name, superuser = db.conn.info.dbname, connect("postgres")
    padding = "x" * 200_000
    with stalled(db, connect) as stuck:
        mosquitto.publish(reads(range(600), padding=padding))
        stuck()
        peak = process.memory_info().rss
        with type(db)(server.url("postgres", "postgres")) as admin:
            admin.execute(f"alter database {name} allow_connections false")
            superuser.execute(
                "select pg_terminate_backend(pid) from pg_stat_activity"
                " where application_name = 'waypost listen' and datname = current_database()"
            )
            mosquitto.publish(reads(range(600, 900), padding=padding))
            peak = max(peak, process.memory_info().rss)
            admin.execute(f"alter database {name} allow_connections true")
    await_reads(db, 900)
    assert max(peak, process.memory_info().rss) < 150e6


def test_listeners_share_the_load_and_one_can_leave(db, cli, listen, mosquitto):
    assert "loses messages after each of its restarts" in listen(options="?group=g").output
    listen("--client-id", "second", options="?group=g").stop()
    mosquitto.publish(reads(range(200)))
    await_reads(db, 100)
    leave = cli("listen", "--client-id", "second", "--leave", MQTT_URL=f"{mosquitto.url}?group=g")
    assert leave.returncode == 0
    await_reads(db, 200)
    mosquitto.publish(reads(range(200, 400)))
    await_reads(db, 400)
    assert db.value("select duplicates from core.ingest_totals") == 0


def test_without_a_group_each_listener_stands_in_for_the_other(db, listen, mosquitto):
    listen()
    listen("--client-id", "second").stop()
    mosquitto.publish(reads(range(200)))
    await_reads(db, 200)
    listen("--client-id", "second")
    eventually(lambda: db.row("select accepted, duplicates from core.ingest_totals") == (200, 200))


def test_a_restarted_broker_keeps_messages_for_a_listener_that_is_not_back(db, listen, mosquitto):
    """Mosquitto 2.0 would drop them if the subscription were a shared one."""
    listen().stop()
    mosquitto.stop()
    mosquitto.start()
    mosquitto.publish(reads(range(10)))
    listen()
    await_reads(db, 10)


def test_a_new_route_is_subscribed_without_a_restart(db, cli, listen, mosquitto):
    listen()
    assert cli("routes", "add", "zebra/+/data", "reads").returncode == 0
    message = reads([1], "zebra/fx96/data")
    eventually(lambda: mosquitto.publish(message) or db.rows("select from iot.tag_reads"))
    assert db.column("select device from iot.tag_reads") == ["fx96"]


def test_aiomqtt_still_lets_us_acknowledge_by_hand(mosquitto):
    async def visit(acknowledge):
        async with open_session(Address.parse(mosquitto.url), "guard") as session:
            await session.subscribe("t")
            batch = await session.next_batch(timeout=1)
            if acknowledge:
                session.acknowledge(batch)
            return [message.payload for message in batch]

    asyncio.run(visit(False))
    mosquitto.publish([("t", b"once")])
    assert [asyncio.run(visit(ack)) for ack in (False, True, False)] == [[b"once"], [b"once"], []]


def test_tls_and_passwords(db, cli, spawn, service_url, tmp_path):
    key, certificate, passwords = (tmp_path / name for name in ("key", "certificate", "passwords"))
    request = "req -x509 -newkey rsa:2048 -nodes -subj /CN=x -addext subjectAltName=IP:127.0.0.1"
    subprocess.run(
        [need("openssl"), *request.split(), "-keyout", key, "-out", certificate], check=True
    )
    subprocess.run(
        [need("mosquitto_passwd", "mosquitto"), "-c", "-b", passwords, "site", "p@ss/word"],
        check=True,
    )
    port = free_port()
    extra = f"password_file {passwords}\nlistener {port} 127.0.0.1\n"
    extra += f"certfile {certificate}\nkeyfile {key}"
    url = f"mqtts://site:p%40ss%2Fword@127.0.0.1:{port}?cafile={certificate}"
    with Mosquitto(tmp_path / "broker", extra) as broker:
        for wrong, cause in (
            (url.replace("%2Fword", ""), "authorized"),
            (url.split("?")[0], "certificate"),
        ):
            (line,) = cli("listen", MQTT_URL=wrong).stderr.splitlines()
            assert cause in line
            assert "p@ss" not in line
        spawn("listen", DATABASE_URL=service_url, MQTT_URL=url).wait_for()
        broker.publish(reads(range(3000)), username="site", password="p@ss/word")
        await_reads(db, 3000)
