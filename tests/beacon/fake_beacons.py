"""The beacons' side of their protocols, sharing no code with the drivers, and with faults."""

import hashlib
import json
import struct
from functools import reduce
from operator import xor
from typing import ClassVar
from uuid import UUID


class Beacon:
    """A plain iBeacon. The first characteristic of a subclass is the one that notifies."""

    service = 0x180A
    characteristics: ClassVar = {0x2A29: "read"}

    def __init__(self, mac, uuid, major=1, minor=1, **overrides):
        self.mac = bytes.fromhex(mac.replace(":", ""))
        self.address = mac
        self.on_air = (str(uuid).lower(), major, minor, -57)
        self.rssi = -50  # None is out of range.
        self.mtu = 247
        self.company = 0x004C
        self.stuck = False  # Acknowledges and stores, but goes on broadcasting the old identity.
        self.drop_at = ()  # The numbers of the writes at which the link drops.
        self.refusals = 0  # How many attempts to connect fail.
        self.connections = 0
        self.writes = []
        vars(self).update(overrides)

    def advert(self):
        uuid, major, minor, power = self.on_air
        body = b"\x02\x15" + UUID(uuid).bytes + struct.pack(">HHb", major, minor, power)
        return {self.company: body}, {}

    def connect(self, notify):
        self.connections += 1
        if self.connections <= self.refusals:
            raise ConnectionError("Software caused connection abort")
        self.notify, self.logged_in = notify, False

    def write(self, characteristic, data):
        self.writes.append(data)
        if len(self.writes) in self.drop_at:
            raise ConnectionError("Not connected")
        self.receive(characteristic, data)


class FakeCP27(Beacon):
    service = 0xFFE0
    characteristics: ClassVar = {0xFFE1: "notify", 0xFFE2: "write", 0xFFE3: "write"}
    FIELDS: ClassVar = {0x74: 0, 0x75: 16, 0x76: 18, 0x77: 20, 0x78: 21, 0x79: 22}

    def __init__(self, mac="48:87:2D:00:00:01", **overrides):
        uuid = UUID("E2C56DB5-DFFB-48D2-B060-D0F5A71096E0")
        self.password = "dx1234"
        self.slots = bytearray.fromhex("6162ff6465ffff")
        self.stored = bytearray(uuid.bytes + bytes.fromhex("00050006c70407000000"))
        self.mute_after_apply = False
        self.refuses = None
        self.ignores = None
        super().__init__(mac, uuid, 5, 6, **overrides)

    def connect(self, notify):
        super().connect(notify)
        self.editing, self.mute = None, False
        self.draft, self.draft_password = self.stored.copy(), self.password

    def receive(self, characteristic, data):
        if characteristic == 0xFFE3:
            self.logged_in = data == self.password.encode()
            return
        op, body = data[2], data[4:-1]
        assert data[:2] == b"NO"
        assert (data[3], reduce(xor, data[2:])) == (len(body), 0)
        if self.mute or not (self.logged_in or op == 0x25):
            return
        if op == 0x10:
            self.notify(bytes(self.slots))
        elif op == 0x30:
            words = b"".join(w.ljust(10, b"\0") for w in b"DX DA14531 CP27 V2.4.01 V1".split())
            self.notify((b"\x30" + struct.pack("<H", 2980) + self.mac + words).ljust(61, b"\0"))
        elif op == 0x62 and self.editing is None:
            self.notify(b"\x62" + self.stored)
        elif op == 0x62:
            self.slots[self.editing] = 0x62
        else:
            done = op != self.refuses and (op == self.ignores or self.obey(op, body))
            self.notify(bytes([0x4E, 0x4F, op, 1, done, op ^ 1 ^ done]))

    def obey(self, op, body):
        if 0x11 <= op <= 0x17:
            self.editing = op - 0x11
        elif op in self.FIELDS:
            self.draft[self.FIELDS[op] : self.FIELDS[op] + len(body)] = body
        elif op == 0xA0:
            self.draft[23] = 0
            self.stored = self.draft.copy()
        elif op == 0x24:
            self.draft_password = body.decode()
        elif op == 0x60:
            self.editing, self.mute, self.password = (
                None,
                self.mute_after_apply,
                self.draft_password,
            )
            uuid, *rest = struct.unpack_from(">16sHHb", self.stored)
            self.on_air = self.on_air if self.stuck else (str(UUID(bytes=uuid)), *rest)
            return self.slots.count(0x62) == 1
        return True


class FakeKBeacon(Beacon):
    service = 0xFEA0
    characteristics: ClassVar = {0xFEA2: "notify", 0xFEA1: "write-without-response", 0x2A23: "read"}
    CHALLENGE = bytes.fromhex("a1a2a3a4")

    def __init__(self, mac="BC:57:29:01:02:03", **overrides):
        uuid = "7777772E-6B6B-6D63-6E2E-636F6D000001"
        self.password = "0" * 16
        self.slot = {"slot": 1, "type": 5, "uuid": uuid, "majorID": 1, "minorID": 1}
        self.slot |= {"advPrd": 1022.5, "txPwr": 0, "conn": 1, "trAdv": 0}
        self.settings = {"model": "K9", "ver": "V6.40", "btPt": 103, "meaPwr": -57, "maxSlot": 5}
        self.settings |= {"minPwr": -40, "maxPwr": 4, "advObj": [{"slot": 0, "type": 3}, self.slot]}
        self.fails_with = None
        self.skips_a_chunk = False
        super().__init__(mac, uuid, **overrides)

    def advert(self):
        status = bytes([self.settings["btPt"], 0, 1]) + self.mac[3:]
        return super().advert()[0], {"00002080-0000-1000-8000-00805f9b34fb": status}

    def read(self, _):
        return self.mac[:2:-1] + b"\xfe\xff" + self.mac[2::-1]

    def proof(self, challenge):
        full = hashlib.md5(
            self.mac[::-1] + b"\xa9\xb1" + challenge + self.password.encode()
        ).digest()
        return full if self.mtu > 23 else bytes(map(xor, full[:8], full[8:]))

    def receive(self, _, data):
        channel, position = divmod(data[0], 16)
        if channel == 1:
            self.login(data[1], data[2:])
        elif channel == 2 and self.logged_in:
            offset = int.from_bytes(data[1:3])
            self.request = (self.request[:offset] if offset else b"") + data[3:]
            if position in (2, 3):
                self.execute(json.loads(self.request))
            else:
                self.acknowledge(4)
        elif channel == 3:
            self.send_reply_from(int.from_bytes(data[1:3]))

    def login(self, step, body):
        if step == 1:
            form = b"\x13\x01" if self.mtu > 23 else b"\x13\x0b"
            self.notify(form + self.CHALLENGE + self.proof(body[:4]))
        else:
            self.logged_in = (step, body) == (
                2 if self.mtu > 23 else 12,
                self.proof(self.CHALLENGE),
            )
            self.notify(bytes([0x13, 2, self.mtu]) if self.logged_in else b"\x13\xf1")

    def acknowledge(self, cause, body=b""):
        self.notify(struct.pack(">BHHH", 0x23, len(self.request), 1000, cause) + body)

    def execute(self, request):
        if request.pop("msg") == "getPara":
            self.reply = json.dumps(self.settings).encode()
            return self.acknowledge(5, self.reply[: self.mtu - 10])
        self.acknowledge(7)
        if self.fails_with:
            return self.acknowledge(self.fails_with)
        for slot in request.pop("advObj", []):
            if slot["slot"] != self.slot["slot"]:
                return self.acknowledge(0x10A)
            self.slot.update(slot)
        self.password = request.pop("pwd", self.password)
        self.settings.update(request)
        address = (self.slot["uuid"].lower(), self.slot["majorID"], self.slot["minorID"])
        self.on_air = self.on_air if self.stuck else (*address, self.settings["meaPwr"])
        return self.acknowledge(0)

    def send_reply_from(self, offset):
        size = self.mtu - 6
        if self.skips_a_chunk:
            offset, self.skips_a_chunk = offset + size, False
        if offset < len(self.reply):
            position = 0x32 if offset + size >= len(self.reply) else 0x31
            self.notify(struct.pack(">BH", position, offset) + self.reply[offset : offset + size])
