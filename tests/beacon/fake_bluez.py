"""A private dbus-daemon with an org.bluez on it, so that unchanged bleak meets fake beacons."""

import asyncio
import subprocess
import tempfile
import threading
from contextlib import ExitStack
from pathlib import Path

from dbus_fast import Message, MessageType, Variant
from dbus_fast.aio import MessageBus

from tests.support.system import need

ADAPTER = "/org/bluez/hci0"
DEVICE, SERVICE, CHARACTERISTIC = (
    f"org.bluez.{name}1" for name in ("Device", "GattService", "GattCharacteristic")
)
OBJECTS = "org.freedesktop.DBus.ObjectManager"
CONFIG = """<busconfig><listen>unix:path={socket}</listen><auth>EXTERNAL</auth>
<policy context="default"><allow own="*"/><allow send_destination="*"/>
<allow receive_sender="*"/></policy></busconfig>"""


class PrivateBus:
    def __enter__(self):
        with ExitStack() as stack:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            (folder / "bus.conf").write_text(CONFIG.format(socket=folder / "bus"))
            command = [need("dbus-daemon", "dbus"), f"--config-file={folder}/bus.conf"]
            daemon = stack.enter_context(
                subprocess.Popen([*command, "--nofork", "--print-address"], stdout=subprocess.PIPE)
            )
            stack.callback(daemon.terminate)
            self.address = daemon.stdout.readline().decode().strip()
            assert str(folder) in self.address
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_):
        self._stack.close()


class FakeBlueZ:
    """Serves from a thread of its own. Beacons (see fake_beacons) are added to `beacons`."""

    def __init__(self, address):
        self.beacons = []
        self.objects = {
            ADAPTER: {
                "org.bluez.Adapter1": {
                    "Powered": Variant("b", True),
                    "Roles": Variant("as", ["central"]),
                }
            }
        }
        self.filter = {}
        self._address = address
        self._scanning = False
        self._connected = {}
        self._subscribed = set()
        self._ready = threading.Event()
        self._stop = threading.Event()
        self._thread = threading.Thread(target=lambda: asyncio.run(self._serve()), daemon=True)

    def __enter__(self):
        self._thread.start()
        assert self._ready.wait(30)
        return self

    def __exit__(self, *_):
        self._stop.set()
        self._thread.join()

    def add(self, beacon):
        self.beacons.append(beacon)
        return beacon

    async def _serve(self):
        self._bus = await MessageBus(bus_address=self._address).connect()
        self._bus.add_message_handler(self._handle)
        await self._bus.request_name("org.bluez")
        self._ready.set()
        while not self._stop.is_set():
            for beacon in self.beacons if self._scanning else ():
                if beacon.rssi is not None and _path(beacon) not in self._connected:
                    self._advertise(beacon)
            await asyncio.sleep(0.02)
        self._bus.disconnect()
        await self._bus.wait_for_disconnect()

    def _advertise(self, beacon):
        path = _path(beacon)
        manufacturer, service = (
            {key: Variant("ay", data) for key, data in each.items()} for each in beacon.advert()
        )
        heard = {
            "RSSI": Variant("n", beacon.rssi),
            "ManufacturerData": Variant("a{qv}", manufacturer),
            "ServiceData": Variant("a{sv}", service),
        }
        if path in self.objects:
            return self._change(path, DEVICE, heard)
        fixed = {
            "Address": Variant("s", beacon.address),
            "Alias": Variant("s", beacon.address.replace(":", "-")),
            "Adapter": Variant("o", ADAPTER),
            "Connected": Variant("b", False),
            "ServicesResolved": Variant("b", False),
        }
        return self._export(path, DEVICE, fixed | heard)

    def _handle(self, call):
        handler = getattr(self, f"_on_{call.member}", None)
        if call.message_type != MessageType.METHOD_CALL or handler is None:
            return None
        try:
            return Message.new_method_return(call, *(handler(call.path, *call.body) or ()))
        except ConnectionError as error:
            return Message.new_error(call, "org.bluez.Error.Failed", str(error))

    def _on_GetManagedObjects(self, _):
        return "a{oa{sa{sv}}}", [self.objects]

    def _on_SetDiscoveryFilter(self, _, wanted):
        self.filter = {key: value.value for key, value in wanted.items()} or self.filter

    def _on_StartDiscovery(self, _):
        self._scanning = True
        # As in BlueZ, a property of a cached device may change while its RSSI is unknown.
        for path, interfaces in self.objects.items():
            if DEVICE in interfaces:
                self._change(path, DEVICE, {"RSSI": Variant("n", -127)})

    def _on_StopDiscovery(self, _):
        self._scanning = False

    def _on_Connect(self, path):
        beacon = next(each for each in self.beacons if _path(each) == path)
        notifier = f"{path}/service0001/char0002"
        beacon.connect(lambda data: self._notify(notifier, data[: beacon.mtu - 3]))
        self._connected[path] = beacon
        self._change(path, DEVICE, {"Connected": Variant("b", True)})
        service = f"{path}/service0001"
        properties = {"UUID": Variant("s", _uuid(beacon.service)), "Device": Variant("o", path)}
        self._export(service, SERVICE, properties | {"Primary": Variant("b", True)})
        for handle, (number, flag) in enumerate(beacon.characteristics.items(), 2):
            properties = {
                "UUID": Variant("s", _uuid(number)),
                "Service": Variant("o", service),
                "Flags": Variant("as", [flag]),
                "MTU": Variant("q", beacon.mtu),
            }
            self._export(f"{service}/char{handle:04x}", CHARACTERISTIC, properties)
        self._change(path, DEVICE, {"ServicesResolved": Variant("b", True)})

    def _on_Disconnect(self, path):
        if self._connected.pop(path, None):
            self._subscribed.clear()
            gone = {"ServicesResolved": Variant("b", False), "Connected": Variant("b", False)}
            self._change(path, DEVICE, gone)
            for child in sorted(
                (p for p in self.objects if p.startswith(f"{path}/")), reverse=True
            ):
                self._signal(
                    "/", OBJECTS, "InterfacesRemoved", "oas", child, [*self.objects.pop(child)]
                )

    def _on_StartNotify(self, path):
        self._subscribed.add(path)

    def _on_ReadValue(self, path, _):
        beacon, number = self._characteristic(path)
        return "ay", [beacon.read(number)]

    def _on_WriteValue(self, path, data, options):
        beacon, number = self._characteristic(path)
        flag = {"request": "write", "command": "write-without-response"}[options["type"].value]
        if flag != beacon.characteristics[number] or (
            flag != "write" and len(data) > beacon.mtu - 3
        ):
            raise ConnectionError("Write not permitted")
        try:
            beacon.write(number, bytes(data))
        except ConnectionError:
            self._on_Disconnect(path.rsplit("/", 2)[0])
            raise

    def _characteristic(self, path):
        if path not in self.objects:
            raise ConnectionError("Not connected")
        uuid = self.objects[path][CHARACTERISTIC]["UUID"].value
        return self._connected[path.rsplit("/", 2)[0]], int(uuid[4:8], 16)

    def _notify(self, path, data):
        if path in self._subscribed:
            self._change(path, CHARACTERISTIC, {"Value": Variant("ay", data)})

    def _export(self, path, interface, properties):
        self.objects[path] = {interface: properties}
        self._signal("/", OBJECTS, "InterfacesAdded", "oa{sa{sv}}", path, self.objects[path])

    def _change(self, path, interface, changed):
        self.objects[path][interface].update(changed)
        properties = "org.freedesktop.DBus.Properties"
        self._signal(path, properties, "PropertiesChanged", "sa{sv}as", interface, changed, [])

    def _signal(self, path, interface, member, signature, *body):
        self._bus.send(Message.new_signal(path, interface, member, signature, list(body)))


def _path(beacon):
    return f"{ADAPTER}/dev_{beacon.address.replace(':', '_').replace('-', '_')}"


def _uuid(number):
    return f"0000{number:04x}-0000-1000-8000-00805f9b34fb"
