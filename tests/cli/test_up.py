"""waypost up and waypost demo, from outside."""

import signal
import socket

import httpx
import psutil
import pytest

from tests.support import processes
from tests.support.db import Db
from tests.support.mosquitto import publish
from tests.support.system import SAMPLES, eventually, free_port
from waypost.postgres.embedded import EmbeddedPostgres

BATCH = (SAMPLES / "readers/zebra_batch_array.json").read_bytes()
ASSET = "/api/tracking/assets/3316451F8C00030000000001"


def status_of(up, token, path):
    headers = {"Authorization": f"Bearer {token}"}
    return httpx.get(
        up.said("Console") + path, headers=headers, timeout=30, trust_env=False
    ).status_code


def test_up_keeps_its_data_through_ctrl_c_and_kill_9(spawn, tmp_path):
    # A path too long for a socket, with a space in it.
    folder = tmp_path / ("a long name " * 9)
    server, mqtt_port = EmbeddedPostgres(folder), free_port()
    flags = ["up", "--data", folder, "--port", free_port(), "--mqtt-port", mqtt_port]

    up = spawn(*flags).wait_for()
    token = up.said("Admin token")
    assert "for trying things" in up.output
    assert processes.run("readers", "map", "dock", "Dock", "--data", folder).returncode == 0
    publish(mqtt_port, [("waypost/default/reads/dock", BATCH)])
    eventually(lambda: status_of(up, token, ASSET) == 200)
    listening = [
        connection.laddr.ip
        for process in (psutil.Process(up.popen.pid), server.process())
        for connection in process.net_connections()
        if connection.status == "LISTEN"
    ]
    assert listening == ["127.0.0.1"] * 2
    assert "already running" in processes.run("up", "--data", folder, "--port", free_port()).stderr
    assert (up.stop(signal.SIGINT), server.process()) == (0, None)
    assert "Traceback" not in up.output

    for victims in ("waypost", "waypost and postgres"):
        up = spawn(*flags).wait_for()
        assert status_of(up, token, ASSET) == 200
        up.kill()
        if "postgres" in victims:
            server.process().kill()

    up = spawn(*flags).wait_for()
    assert token not in up.output
    server.process().kill()
    eventually(lambda: server.process() and status_of(up, token, ASSET) == 200)
    assert (up.stop(signal.SIGTERM), server.process()) == (0, None)

    listed = processes.run("readers", "list", "--data", folder)
    assert ("Dock" in listed.stdout, server.process()) == (True, None)


def test_up_with_real_servers(new_database, mosquitto, spawn):
    url = new_database(None)
    up = spawn("up", "--port", free_port(), DATABASE_URL=url, MQTT_URL=mosquitto.url).wait_for()
    with Db(url) as db:
        db.execute("select tracking.map_device('default', 'dock', 'Dock')")
    mosquitto.publish([("waypost/default/reads/dock", BATCH)])
    assert eventually(lambda: status_of(up, up.said("Admin token"), ASSET) == 200)
    assert "embedded" not in up.output


@pytest.mark.parametrize("flag", ["--port", "--mqtt-port"])
def test_a_busy_port_gets_one_line(db, flag):
    with socket.create_server(("127.0.0.1", 0)) as busy:
        ports = {"--port": free_port(), "--mqtt-port": free_port(), flag: busy.getsockname()[1]}
        done = processes.run("up", *(f"{k}={v}" for k, v in ports.items()), DATABASE_URL=db.url)
    (line,) = done.stderr.splitlines()
    assert (done.returncode, "already in use" in line, flag in line) == (1, True, True)
    assert db.rows("select from core.token") == [], "no token is spent on a failed start"


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("DATABASE_URL", "postgresql://u:hunter2@127.0.0.1:{}/d"),
        ("DATABASE_URL", "hunter2"),
        ("MQTT_URL", "mqtt://u:hunter2@127.0.0.1:{}"),
        ("MQTT_URL", "http://u:hunter2@127.0.0.1"),
    ],
)
def test_an_unreachable_server_gets_one_line(db, name, value):
    env = {"DATABASE_URL": db.url, name: value.format(free_port())}
    done = processes.run("up", "--port", free_port(), **env)
    (line,) = done.stderr.splitlines()
    assert (done.returncode, name in line, "hunter2" in line) == (1, True, False)


@pytest.mark.slow
def test_the_demo_moves_baskets_and_leaves_the_users_servers_alone(db, spawn, tmp_path):
    mqtt_port = free_port()
    flags = ["--data", tmp_path / "demo", "--port", free_port(), "--mqtt-port", mqtt_port]
    demo = spawn("demo", *flags, DATABASE_URL=db.url, MQTT_URL="nonsense").wait_for()
    publish(mqtt_port, [("waypost/default/reads/dock-1", BATCH)])
    eventually(lambda: status_of(demo, demo.said("Admin token"), ASSET) == 200)
    with Db(demo.said("Database")) as own:
        eventually(lambda: own.value("select count(*) from tracking.movements") > 100)
    assert db.rows("select from iot.tag_reads") == []
    assert demo.stop() == 0
    assert "Traceback" not in demo.output
