"""What a broker may do to a session: replay, repeat, refuse, filter, limit and forget."""

import json
import socketserver
import threading
from pathlib import Path

import pytest

from tests.mqtt.support import await_reads, reads
from tests.support.mosquitto import Mosquitto
from tests.support.system import eventually, lacking
from waypost.errors import WaypostError
from waypost.mqtt.address import Address


def problems(db, words):
    query = "select severity, problem from core.list_problems() where strpos(problem, %s) > 0"
    return db.rows(query, words)


@pytest.mark.parametrize("protocol", ["5", "3.1.1"])
def test_replays_and_copies_make_no_further_sample(db, listen, mosquitto, protocol):
    db.execute("select metering.add_site('default', 'Plant')")
    for meter in ("dead", "dated", "overlap"):
        db.execute("select metering.add_device('default', 'Plant', %s)", meter)
    for pattern in ("plant/+/power", "plant/+/#", "+/overlap/power"):
        device = "{1}" if pattern.startswith("plant") else "overlap"
        db.execute("select core.add_route('default', %s, 'meters', %s)", pattern, device)
    retained = [
        ("waypost/default/meters/dead", '{"active_power_kw": 3600}'),
        ("waypost/default/meters/dated", '{"active_power_kw": 1, "time": 1772439330}'),
    ]
    mosquitto.publish(retained, retain=True)
    listener = listen(options=f"?protocol={protocol}")
    mosquitto.publish([("plant/overlap/power", '{"active_power_kw": 2}')], retain=True)
    mosquitto.publish(reads([1]))
    await_reads(db, 1)
    listener.stop()
    listen(options=f"?protocol={protocol}")
    mosquitto.publish(reads([2]))
    await_reads(db, 2)
    assert db.column("select device from metering.measurements order by 1") == ["dated", "overlap"]
    assert db.rows("select from core.dead_letters") == []


def test_a_refused_filter_is_a_problem_and_the_others_go_on(db, cli, listen, tmp_path):
    plugin = next(Path("/usr/lib").glob("**/mosquitto_dynamic_security.so"), None)
    allowed = [
        {"acltype": "subscribePattern", "topic": f"{top}/#", "allow": True}
        for top in ("waypost", "zebra")
    ]
    rules = {
        "defaultACLAccess": {"publishClientSend": True, "publishClientReceive": True},
        "roles": [{"rolename": "some", "acls": allowed}],
        "groups": [{"groupname": "all", "roles": [{"rolename": "some"}]}],
        "anonymousGroup": "all",
    }
    (tmp_path / "rules.json").write_text(json.dumps(rules))
    extra = f"allow_anonymous true\nplugin {plugin or lacking('needs Mosquitto 2')}\n"
    extra += f"plugin_opt_config_file {tmp_path}/rules.json"
    # Mosquitto answers the first with a refusal, and closes the connection over the second.
    for pattern in ("barred/+", "odd\x85/+", "zebra/+"):
        db.execute("select core.add_route('default', %s, 'reads')", pattern)
    with Mosquitto(tmp_path / "broker", extra) as broker:
        listen(url=broker.url)
        broker.publish(reads([1]) + reads([2], "zebra/r2"))
        await_reads(db, 2)
        eventually(lambda: len(problems(db, "refuses the filter")) == 2)
        assert problems(db, "odd\x85/+")[0][1].endswith("it closes the connection")
        status = cli("status")
        assert status.returncode == 1
        assert "refuses the filter barred/+" in status.stdout
        db.execute("select core.remove_route(tenant, pattern) from core.routes")
        eventually(lambda: not problems(db, "refuses the filter"))


def test_a_lost_session_and_an_absent_listener_are_problems(db, cli, listen, mosquitto):
    listen().stop()
    listen().stop()
    assert problems(db, "lost the session") == []
    db.execute("update core.listener set connected_at = now() - interval '2 minutes'")
    assert problems(db, "has been away")[0][0] == "error"
    mosquitto.stop()
    (mosquitto.folder / "mosquitto.db").unlink()
    mosquitto.start()
    listen().stop()
    assert problems(db, "has been away") == []
    assert "lost the session" in cli("doctor").stdout
    assert cli("listen", "--leave", MQTT_URL=mosquitto.url).returncode == 0
    assert problems(db, "the listener") == []


def test_an_acl_that_filters_in_silence_is_a_problem(db, listen, tmp_path):
    (tmp_path / "acl").write_text("topic write #\ntopic read open/#\n")
    for pattern in ("open/+", "shut/+"):
        db.execute("select core.add_route('default', %s, 'reads')", pattern)
    with Mosquitto(tmp_path / "broker", f"allow_anonymous true\nacl_file {tmp_path}/acl") as broker:
        listen(url=broker.url)
        broker.publish(reads([1]) + reads([2], "shut/r1"))
        assert problems(db, "has delivered no message")
        broker.publish(reads([3], "open/r1"))
        await_reads(db, 1)
        eventually(lambda: not problems(db, "has delivered no message"))
        db.execute("update core.listener_filter set asked_at = now() - interval '1 hour'")
        ((_, problem),) = problems(db, "has never brought")
        assert "shut/+" in problem


def test_a_route_removed_while_it_is_down_is_unsubscribed(db, listen, mosquitto):
    db.execute("select core.add_route('default', 'zebra/+', 'reads')")
    listen().stop()
    db.execute("select core.remove_route('default', 'zebra/+')")
    listen()
    mosquitto.publish(reads([1], "zebra/r1"))
    mosquitto.publish(reads([2]))
    await_reads(db, 1)
    assert db.rows("select from core.dead_letters") == []


class CloudBroker(socketserver.StreamRequestHandler):
    """What Mosquitto cannot play: an hour's session, 8 filters to a packet, an unchecked topic."""

    def handle(self):
        while kind := self.rfile.read(1):
            size, shift = 0, 0
            while (byte := self.rfile.read(1)[0]) > 127:
                size, shift = size + (byte - 128 << shift), shift + 7
            body = self.rfile.read(size + (byte << shift))
            if kind == b"\x10":
                self.wfile.write(b"\x20\x08\x00\x00\x05\x11" + (3600).to_bytes(4))
                self.wfile.write(b"\x30\x07\x00\x02\xff\x00\x00{}")
            elif kind == b"\x82":
                if (count := body.count(b"+\x01")) > 8:
                    return
                self.server.granted += count
                self.wfile.write(bytes([0x90, 3 + count, *body[:2], 0, *[1] * count]))


def test_a_cloud_brokers_limits_are_heeded(db, listen):
    db.execute("select core.add_route('default', n || '/+', 'reads') from generate_series(1, 20) n")
    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), CloudBroker) as broker:
        broker.granted, broker.daemon_threads = 0, True
        threading.Thread(target=broker.serve_forever, args=[0.05], daemon=True).start()
        listen(url=f"mqtt://127.0.0.1:{broker.server_address[1]}")
        assert broker.granted == 23
        assert problems(db, "keeps messages for only 01:00:00")
        eventually(lambda: db.rows("select from core.dead_letters where last_error ~ '^no_route'"))
        broker.shutdown()


@pytest.mark.parametrize(
    "url", ["mqtt://a..b", "mqtt://127.0.0.1?group=a/b", "mqtts://127.0.0.1?keyfile=k"]
)
def test_an_address_that_cannot_work_is_refused(url):
    with pytest.raises(WaypostError, match="not a broker's address"):
        Address.parse(url)
