"""waypost import reads and waypost import device-map."""

import json
from collections import Counter

import pytest

from tests.support.system import SAMPLES
from waypost.errors import WaypostError
from waypost.files import ReadOptions
from waypost.files.device_map import read_device_map
from waypost.files.tag_events import TagReadOptions
from waypost.files.tag_reads import open_tag_reads

READERS = SAMPLES / "readers"
EPC = "3316451F8C00030000000001"
READS = (
    "select device, right(epc, 2), read_at::text, antenna, rssi from iot.tag_reads order by 3, 2"
)
INGEST = "select * from iot.ingest_tag_reads('default', %s, %s::text)"


def load(db, data, **flags):
    """(accepted, duplicates, rejected)"""
    data = data.encode() if isinstance(data, str) else data
    counts = Counter()
    with open_tag_reads(data, TagReadOptions(**flags), ReadOptions()) as found:
        for device, payload in found.payloads():
            counts.update(dict(enumerate(db.row(INGEST, device, payload))))
    return counts[0], counts[1], counts[2]


def test_a_file_gives_what_the_same_bytes_give_as_a_message(db):
    paths = [p for p in READERS.glob("[zi]*") if p.suffix != ".csv"]
    assert len(paths) > 15
    for path in paths:
        accepted, duplicates, rejected = db.row(INGEST, path.stem, path.read_text())
        assert load(db, path, device=path.stem) == (0, accepted + duplicates, 0), path.name
        assert rejected == 0


def test_itemtest_csv_names_its_reader(db, cli):
    done = cli("import", "reads", READERS / "impinj_itemtest.csv")
    assert "2 accepted" in done.stdout, done.stderr
    assert "waypost readers map" in done.stdout
    assert db.rows(READS) == [
        ("impinj-00-00-01.local", "01", "2026-03-02 13:15:31.123456+00", 1, -51.5),
        ("impinj-00-00-01.local", "02", "2026-03-02 13:15:32.123456+00", 2, -52.5),
    ]


def test_a_handheld_inventory_needs_a_time(db, cli):
    command = ("import", "reads", READERS / "zebra_handheld_inventory.csv", "--device", "hand")
    assert "--time " in cli(*command).stderr
    assert "nothing was written" in cli(*command, "--time", "2026-03-02T08:00Z", "--dry-run").stdout
    assert db.rows(READS) == []
    assert (
        cli(*command, "--time", "2026-03-02 09:00", "--time-zone", "Europe/Paris").returncode == 0
    )
    assert db.rows(READS) == [
        ("hand", "01", "2026-03-02 08:00:00+00", None, -41),
        ("hand", "02", "2026-03-02 08:00:00+00", None, -42),
    ]


def test_one_read_is_one_read_in_every_spelling(db):
    own = {"epc": EPC, "time": "2026-03-13T08:00:00.123456789Z", "antenna": 2}
    assert load(db, json.dumps([own]), device="r") == (1, 0, 0)
    spaced = " ".join(EPC[at : at + 4] for at in range(0, 24, 4)).lower()
    for text in (
        f"epc,time,antenna\n{EPC},{own['time']},2.0",
        f"Tag ID;Date;Time;Ant;RSSI (dBm)\n{spaced};13/03/2026;09:00:00,123457;2;-51,5",
        json.dumps(own | {"time": "2026-03-13 09:00:00.123457"}),
    ):
        assert load(db, text, device="r", time_zone="Europe/Paris") == (0, 1, 0), text


def test_bad_items_are_kept_and_take_no_other_along(db):
    good = [json.dumps({"epc": f"{EPC[:-1]}{n}", "time": 1772439330}) for n in range(6)]
    bad = ['{"epc": "33', '{"epc":"\\u0000"}', '{"rssi": 1e9999}', '{"a":' * 40 + "1" + "}" * 40]
    bad += ['{"epc": "XYZ", "time": 1772439330}', "garbage"]
    text = "\n".join(line for pair in zip(good, bad, strict=True) for line in pair)
    assert load(db, text, device="r") == (6, 0, 6)
    assert db.value("select count(*) from core.dead_letters") == 6


def test_bad_rows_of_a_table_are_kept_with_their_line(db):
    text = (
        f"epc,time,device\n{EPC},1772439330,a\n{EPC},never,a\n{EPC},1772439330,b\n{EPC},1772439331,"
    )
    assert load(db, text) == (2, 0, 2)
    kept = db.column("select payload -> 'event' ->> 'line' from core.dead_letters order by 1")
    assert kept == ["3", "5"]


def test_a_read_is_never_filed_under_another_reader(db):
    names = ["a", "", '"two\nlines"']
    rows = [f"{EPC},177243933{n},{name}" for n, name in enumerate(names)]
    assert load(db, "\n".join(["epc,time,device", *rows])) == (1, 0, 2)


def test_a_file_larger_than_any_payload(db):
    reads = [{"epc": f"{n:024X}", "time": 1772439330, "note": "x" * 400} for n in range(12_000)]
    assert load(db, json.dumps(reads), device="r") == (12_000, 0, 0)


def test_reads_in_one_second_of_the_repeated_hour_stay_together(db):
    clocks = ["02:59:58", "02:59:58", "02:59:57", "02:00:01"]
    rows = [f"{EPC[:-1]}{n},2025-10-26 {clock}" for n, clock in enumerate(clocks)]
    load(db, "\n".join(["epc,time", *rows]), device="r", time_zone="Europe/Paris")
    times = db.column("select read_at::time::text from iot.tag_reads order by epc")
    assert times == ["00:59:58", "00:59:58", "00:59:57", "01:00:01"]


@pytest.mark.parametrize(
    ("text", "flags", "flag"),
    [
        (f"epc,time\n{EPC},2026-03-02T08:00Z", {}, "--device"),
        (f"epc,time\n{EPC},2026-03-02 08:00", {"device": "r"}, "--time-zone"),
        (f"epc,time\n{EPC},02/03/2026 08:00Z", {"device": "r"}, "--date-order"),
        (f"epc,time,reader\n{EPC},1772439330,a\n{EPC},1772439330,b", {"device": "r"}, "--device"),
        (f"{EPC}\n{EPC}", {"device": "r"}, "--time "),
    ],
)
def test_ambiguous_reads_name_the_flag(text, flags, flag):
    with pytest.raises(WaypostError, match=flag):
        load(None, text, **flags)


@pytest.mark.parametrize(
    "text",
    [
        "Reader;Location name\nr1;Gantry\nr2;Door 173\n",
        '[{"device": "r1", "location": "Gantry"}, {"Device": "r2", "Location": "Door 173"}]',
        '{"r1": "Gantry", "r2": "Door 173"}',
        '{"Logging": {"Url": "http://x"}, // settings\n'
        ' "DeviceMapping": {"Mappings": {"r1": "Gantry", /* new */ "r2": "Door 173",}}}',
    ],
)
def test_device_map_shapes(text):
    _, placements = read_device_map(text.encode(), ReadOptions())
    found = [(p.device, p.location, p.problem) for p in placements]
    assert found == [("r1", "Gantry", ""), ("r2", "Door 173", "")]


def test_a_device_map_places_waiting_reads_and_reports_bad_rows(db, cli):
    load(db, json.dumps({"epc": EPC, "time": 1772439330, "antenna": 2}), device="r1")
    text = (
        "device,location,antenna,min_rssi,since\nr1,Dock,,-70.5,\nr1,Yard,2,,13/01/2026\n"
        "r2,A,,,\nr2,B,,,\nr3,,,,\nr4,C,99999999999,,\n"
    )
    command = ("import", "device-map", "-", "--time-zone", "Europe/Paris")
    mapped = (
        "select antenna, location, since::text, min_rssi from tracking.device_locations order by 1"
    )
    assert "2 mapped, 4 refused" in cli(*command, "--dry-run", input=text).stdout
    assert db.rows(mapped) == []
    done = cli(*command, input=text)
    assert done.returncode == 0
    refused = [line[10:16] for line in done.stdout.splitlines() if line.startswith("Set aside")]
    assert refused == ["line 4", "line 5", "line 6", "line 7"]
    assert db.rows(mapped) == [
        (2, "Yard", "2026-01-12 23:00:00+00", -70.5),
        (None, "Dock", None, -70.5),
    ]
    db.drain()
    assert db.column("select location from tracking.assets") == ["Yard"]
