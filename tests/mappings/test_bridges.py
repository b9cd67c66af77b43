"""The manual's recipes, with real bridges and simulated devices, all on loopback."""

import re
import shlex
import socketserver
import struct
import sys
import threading
from pathlib import Path

import pytest

from tests.support.system import ROOT, eventually, free_port, is_listening

PAGE = (ROOT / "docs/guides/bridges.md").read_text()
RECIPES = "".join(re.findall(r"^```sh\n(.*?)^```", PAGE, re.MULTILINE | re.DOTALL))


@pytest.fixture
def follow_recipe(db, spawn, service_url, mosquitto):
    """Starts a listener, and then the page's command for a bridge, pointed at loopback."""

    def follow(program, places):
        spawn("listen", DATABASE_URL=service_url, MQTT_URL=mosquitto.url).wait_for()
        command = re.search(rf"^{program} (.*\\\n)*.*", RECIPES, re.M)[0].replace("\\\n", "")
        for old, new in places.items():
            assert old in command
            command = command.replace(old, new)
        assert ".example" not in command
        return spawn(*shlex.split(command)[1:], command=[script(program)])

    return follow


def script(program):
    pytest.importorskip(program)
    return Path(sys.executable).with_name(program)


class ModbusMeter(socketserver.StreamRequestHandler):
    """Answers "read input registers" with the floats of an Eastron SDM630."""

    def handle(self):
        memory = bytearray(200)
        for register, value in {52: 4500, 72: 7300.125, 74: 12.5}.items():
            struct.pack_into(">f", memory, 2 * register, value)
        while request := self.rfile.read(12):
            number, _, _, unit, function, first, count = struct.unpack(">HHHBBHH", request)
            head = struct.pack(">HHHBBB", number, 0, 3 + 2 * count, unit, function, 2 * count)
            self.wfile.write(head + memory[2 * first : 2 * (first + count)])


def test_a_modbus_meter_through_modpoll(db, mosquitto, follow_recipe, tmp_path):
    db.execute("select metering.add_site('default', 'Bakery')")
    db.execute("select metering.add_device('default', 'Bakery', 'main')")
    registers = tmp_path / "sdm630.csv"
    registers.write_text(re.search(r"```csv\n(.*?)```", PAGE, re.DOTALL)[1])
    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), ModbusMeter) as meter:
        meter.daemon_threads = True
        threading.Thread(target=meter.serve_forever, args=[0.05], daemon=True).start()
        places = {
            "sdm630.csv": str(registers),
            "meter.example": f"127.0.0.1 --tcp-port {meter.server_address[1]}",
            "broker.example": f"127.0.0.1 --mqtt-port {mosquitto.port}",
        }
        bridge = follow_recipe("modpoll", places)
        bridge.wait_for("is polling")
        query = "select active_power_kw, energy_imported_kwh, energy_exported_kwh"
        rows = eventually(lambda: db.rows(f"{query} from metering.measurements"))
        meter.shutdown()
    assert set(rows) == {(4.5, 7300.125, 12.5)}
    assert db.rows("select from core.dead_letters") == []


def test_an_llrp_reader_through_llrpkit(db, spawn, mosquitto, follow_recipe):
    db.execute("select core.add_route('default', 'llrp/+/#', 'reads', mapping => 'llrpkit')")
    port = free_port()
    spawn("emulate", "--port", port, "--tags", 5, command=[script("llrpkit")])
    eventually(lambda: is_listening(port))
    places = {
        "reader.example": f"127.0.0.1 --port {port}",
        "broker.example": f"127.0.0.1:{mosquitto.port}",
    }
    follow_recipe("llrpkit", places)
    eventually(lambda: db.value("select count(distinct epc) from iot.tag_reads") == 5)
    assert db.row(
        "select min(device), bool_and(antenna between 1 and 4 and rssi < 0) from iot.tag_reads"
    ) == ("dock-1", True)
    assert db.column("select last_topic from core.passed_over") == ["llrp/dock-1/status"]
    assert db.rows("select from core.dead_letters") == []
