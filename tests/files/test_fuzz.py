"""Damaged files are read or refused with a message; nothing else may happen."""

import gzip
import io
import os
import random
import re
import zipfile
from collections import Counter

import pytest

from tests.files.readers import READERS, meters
from tests.files.test_meter_layouts import HOME_ASSISTANT, SAME_HALF_HOURS, SAME_REGISTER
from tests.files.test_meter_structure import JSON, SLOTS, channel, feed, nem12, table, values
from tests.files.test_table import old_workbook, workbook, zipped
from tests.support.system import ROOT, SAMPLES
from waypost.errors import WaypostError

ROUNDS = int(os.environ.get("WAYPOST_FUZZ_ROUNDS", 600))
PIECES = [
    *(bytes([byte]) for byte in b"\0\r\n\t\"',;|:.-/#{}[]\\ \xff\xe9"),
    *("²", "٣", "９", "\ufeff", "\u2028", "1e999", "-0", "nan", "24:00", "99:99", "+99:00", "Z"),
    *("0001-01-01", "9999-12-31T23:59Z", "2024-03-31 02:30", "29.10.2023", "kWh", "Wh", "W"),
    *("total", "sep=", "\\ud800", "null", "true", "PT0M", "UTC+15", "time"),
    "9" * 5000,
]
SEEDS = {
    "meters": [
        text.replace(" / ", "\n").encode()
        for text in (
            *SAME_HALF_HOURS.values(),
            *SAME_REGISTER.values(),
            HOME_ASSISTANT,
            *JSON.values(),
            *(
                table(["Date", "Unit", *names], ["2024-03-31", "kWh", *row])
                for names, row in SLOTS.values()
            ),
            nem12(channel("E1"), values(1, "V"), [400, 1, 9, "N"]),
            feed((1, {}, [1, 2]), (2, {"flowDirection": 19}, [3])),
            (ROOT / "tests/cases/files/stacked_tables.csv").read_text(),
            (ROOT / "tests/cases/files/dated_total_row.csv").read_text(),
            "Date,06:00,12:00,18:00,24:00 / 2024-01-15,1,3,2,1 / 2024-01-16,1,3,2,1",
            "Fecha;Hora;Consumo_kWh / 29/10/2023;1;1 / 29/10/2023;2;0,5",
            "Date;Time;power;Voltage;Current / 1/2/07;23:59;0.3;240;1.4 / 2/2/07;00:00;0.3;240;1.4",
        )
    ],
    "reads": [
        *(path.read_bytes() for path in sorted((SAMPLES / "readers").glob("[zi]*"))),
        b'[{"epc": "3316451F", "time": "2026-03-02 08:00:00", "device": "r"}]',
    ],
    "device_map": [
        b"device,location,antenna,min_rssi,since\nr1,Dock,1,-70.5,13/01/2026 10:00\n",
        b'{"DeviceMapping": {"Mappings": {"r1": "Gantry", "r2": {"location": "A", "antenna": 1}}}}',
        b'[{"device": "r1", "location": "A", "since": "2026-01-01", "min_rssi": -70}]',
    ],
}
FLAGS = [
    {"units": ["kWh"]},
    {"units": ["W"]},
    {"values": "interval"},
    {"values": "register"},
    {"time_marks": "end"},
    {"interval": "1d"},
    {"device": None},
    {"as_is": True},
]


def damaged(data, rng):
    for _ in range(rng.randint(1, 3)):
        parts = re.split(rng.choice([rb"(\n)", rb"([,;\n])", rb"(\W)"]), data)
        at, piece = rng.randrange(len(parts)), rng.choice(PIECES)
        piece = piece.encode() if isinstance(piece, str) else piece
        parts[at] = rng.choice([b"", piece, piece + parts[at], rng.choice(parts), parts[at] * 2])
        data = b"".join(parts)
    return data[: rng.randrange(len(data) + 1)] if rng.random() < 0.1 else data


def outcome(read, data, **flags):
    try:
        read(data, **flags)
    except WaypostError as error:
        assert error.hint, error  # noqa: PT017
        return "refused"
    except Exception as error:
        error.add_note(f"{flags} {data[:600]!r}")
        raise
    return "read"


@pytest.mark.parametrize("kind", READERS)
def test_damaged_text(kind):
    rng, seen = random.Random(kind), Counter()
    for _ in range(ROUNDS):
        chosen = rng.sample(FLAGS, rng.randint(0, 3)) if kind == "meters" else []
        flags = {name: value for flag in chosen for name, value in flag.items()}
        seen[outcome(READERS[kind], damaged(rng.choice(SEEDS[kind]), rng), **flags)] += 1
    assert seen["read"] > ROUNDS / 10
    assert seen["refused"] > 0


def test_damaged_archives_and_workbooks():
    rng, seen = random.Random(1), Counter()
    book = workbook(A=[["time", "kW"], ["2024-01-15 10:00", 1.5], [45425.5, 2]])
    text = SEEDS["meters"][0]
    others = [
        gzip.compress(text, mtime=0),
        zipped(a=text, b=book),
        old_workbook([["time", "kW"], [45425.5, 2]]),
    ]
    members = zipfile.ZipFile(io.BytesIO(book))
    for _ in range(ROUNDS // 10):
        packed = bytearray(rng.choice([book, *others]))
        packed[rng.randrange(len(packed))] = rng.randrange(256)
        seen[outcome(meters, bytes(packed))] += 1
        victim = rng.choice(members.namelist())
        with zipfile.ZipFile(rebuilt := io.BytesIO(), "w") as archive:
            for name in members.namelist():
                content = members.read(name)
                archive.writestr(name, damaged(content, rng) if name == victim else content)
        seen[outcome(meters, rebuilt.getvalue())] += 1
    assert set(seen) == {"read", "refused"}
