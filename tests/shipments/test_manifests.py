"""Each format, by each way in, and which of two files holds."""

import gzip
import json
import os
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime
from itertools import permutations

import pytest

from tests.shipments.site import Site, at, lines
from tests.support.system import SAMPLES
from waypost.errors import WaypostError
from waypost.files import ReadOptions
from waypost.files.manifests import INGEST, Reading, read_manifest

CSV, JSON = (SAMPLES / "manifests/loads.csv"), (SAMPLES / "manifests/loads.json")
XML = SAMPLES / "readers/oracle_shipped_load_subset.xml"
OBL, OBS = SAMPLES / "readers/oracle_OBL_header.psv", SAMPLES / "readers/oracle_OBS_detail.psv"
ORACLE_LOAD = ("OS0000123", datetime(2026, 3, 2, 7, 15, 30, tzinfo=UTC), "shipped", "TR-44")
HEADER = "load,ship time,destination,oblpn\n"


def take(site, content, name="file", zone="Europe/Brussels", **options):
    manifest = read_manifest(content, name, Reading(ReadOptions(**options), zone))
    result = site.db.row(INGEST, *manifest.arguments(site.tenant))
    site.db.drain()
    return result


def stacks(site, columns="oblpn"):
    return site.view("tracking.stacks", columns)


@pytest.mark.parametrize(
    "content",
    [
        HEADER + 'R1,2026-03-16 06:00,"Shop\n\t3 Quay",OB1\n',
        json.dumps(
            [
                {
                    "load": "R1",
                    "ship_at": "2026-03-16 06:00",
                    "destination": "Shop\n\t3 Quay",
                    "oblpn": "OB1",
                }
            ]
        ),
    ],
    ids=["csv", "json"],
)
def test_an_address_of_several_lines_becomes_one(site, content):
    assert take(site, content.encode()) == (1, 0, 0)
    assert stacks(site, "oblpn, destination") == [("OB1", "Shop 3 Quay")]


@pytest.mark.parametrize(
    "content", [CSV, JSON, gzip.compress(CSV.read_bytes(), mtime=0)], ids=["csv", "json", "gzip"]
)
def test_csv_and_json_say_the_same(site, content):
    assert take(site, content) == (3, 0, 0)
    assert stacks(site, "load_number, oblpn, destination, baskets_expected") == [
        ("R1", "OB0001", "Harbour shop", 8),
        ("R1", "OB0002", "Old town café", 6),
        ("R2", "OB0003", "Market hall", 12),
    ]
    assert site.loads("ship_at, state") == [
        (datetime(2026, 3, 16, 5, tzinfo=UTC), "planned"),
        (datetime(2026, 3, 16, 13, 30, tzinfo=UTC), "shipped"),
    ]


@pytest.mark.parametrize(
    "files", [[XML], [OBL, OBS], [OBS, OBL]], ids=["xml", "obl-obs", "obs-obl"]
)
def test_oracles_exports(site, files):
    for file in files:
        take(site, file.read_bytes())
    assert site.loads("load_number, ship_at, state, trailer") == [ORACLE_LOAD]
    assert stacks(site, "oblpn, destination") == [("OB00000501", "ST017"), ("OB00000502", "ST017")]
    assert site.exceptions() == ["stacks_not_seen"]


def test_details_wait_for_their_own_header_when_numbers_recur(site):
    take(site, OBS, "OBS_20260302090000.psv")
    assert (site.loads(), site.exceptions()) == ([], ["missing_ship_time"])
    take(site, OBL.read_bytes().replace(b"20260302", b"20260303"), "OBL_20260303090000.psv")
    assert site.loads("stacks_expected") == [0]
    take(site, OBL, "OBL_20260302090000.psv")
    assert site.loads("ship_at, stacks_expected")[0] == (ORACLE_LOAD[1], 2)
    assert "missing_ship_time" not in site.exceptions()


def test_the_column_map_is_a_setting(site, cli, tmp_path):
    site.set("iot.manifest_columns", "{obs.load=1,obs.destination=2,obs.oblpn=3,xml.oblpn=x}")
    site.set("tracking.time_zone", "Europe/Brussels")
    (tmp_path / "OBS1.psv").write_text("OS0000123|ST9|OB7\n")
    done = cli("import", "manifest", OBL, tmp_path / "OBS1.psv", "--issued-at", "2026-03-02T09:00Z")
    assert done.returncode == 0, done.stderr
    site.db.drain()
    assert stacks(site, "ship_at, oblpn, destination") == [(ORACLE_LOAD[1], "OB7", "ST9")]


@pytest.mark.parametrize(
    "text",
    [
        '[{"load": 7, "ship_at": "2026-03-02T04:00Z", "oblpn": "a"}]',
        '{"Load No": "7", "shipTime": "2026-03-02 05:00", "oblpns": ["a"]}\n',
        '<m xmlns="urn:x"><load load="7" ship_at="2026-03-02T04:00Z"><stack oblpn="a"/></load></m>',
        "Load;Ship date;Ship time;Store;LPN\n7;2026-03-02;05:00;X;a\n",
        "Load|Departure|Store|LPN\n7|2026-03-02 05:00|X|a\n",
    ],
)
def test_other_shapes(site, text):
    take(site, text.encode())
    assert stacks(site, "load_number, ship_at, oblpn") == [("7", at(0), "A")]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (XML.read_bytes()[:-40], "cut off"),
        (JSON.read_bytes()[:-40], "cut off"),
        (b'[{"load": "1", "oblpn": "a"}, {"load": "1", "oblpn": "b"}', "cut off"),
        (OBS.read_bytes()[:-220], "cut off"),
        (b'<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>', "entities"),
        (b"<a>" * 5000 + b"</a>" * 5000, "nested"),
        (b'{"hello": 1}', "lists no loads"),
        (b"load,oblpn,destination\n1,a,b\n", "no column 'ship_at'"),
        (f"{HEADER}1,01/02/2026 08:00,b,a\n".encode(), "--date-order"),
        (CSV.read_bytes(), "--time-zone"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_faulty_file_is_refused_whole(content, cause):
    with pytest.raises(WaypostError, match=cause):
        read_manifest(content, "file", Reading())


def test_files_as_other_programs_save_them(site):
    xml = XML.read_text().replace("utf-8", "windows-1251").replace("ST017", "Рынок")
    take(site, xml.encode("cp1251"))
    row = "1,2026-03-02 05:00,X,A,8E+00,ＳＨＩＰＰＥＤ."
    take(site, f"{HEADER.strip()},baskets,status\n{row}".encode("utf-16"))
    assert site.loads("load_number, state, destination, baskets_expected") == [
        ("1", "shipped", "X", 8),
        ("OS0000123", "shipped", "Рынок", None),
    ]


def test_good_lines_land_and_bad_ones_are_kept(site):
    rows = [
        "1,2026-03-02 05:00,X,A",
        "1,soon,X,B",
        ",2026-03-02 05:00,X,C",
        "1,2026-03-02,X,1.2E+17",
    ]
    assert take(site, (HEADER + "\n".join(rows)).encode()) == (1, 0, 3)
    site.call("core.retry_dead_letters")
    assert stacks(site) == ["A"]
    causes = [error.partition(":")[0] for error in site.dead_letters()]
    assert causes == ["bad_line", "bad_load", "bad_oblpn"]


def test_a_corrected_file_supersedes_in_any_order(db):
    files = [
        (lines("L1", at(2), "S1", "S2") + lines("L2", at(2), "S9"), at(-3)),
        (lines("L1", at(4), "S1", "S3"), at(-2)),
        (lines("L1", at(26), "S1"), at(-1)),
    ]
    for number, order in enumerate(permutations(files)):
        site = Site(db, db.value("select core.create_tenant(%s)", f"t{number}"))
        site.pack("S1", at(0), "AA01")
        for rows, issued_at in order:
            site.manifest(rows, issued_at)
        assert stacks(site, "load_number, ship_at, oblpn, baskets_seen") == [
            ("L1", at(4), "S1", 1),
            ("L1", at(4), "S3", 0),
            ("L1", at(26), "S1", 0),
            ("L2", at(2), "S9", 0),
        ]


def test_a_correction_keeps_the_loads_id_and_frees_a_dropped_stack(site):
    site.manifest(lines("L1", at(2), "S1", "S2"), at(-2))
    site.pack("S2", at(0), "AA01")
    ids = site.loads("load_id")
    site.manifest(lines("L1", at(1), "S1") + lines("L1", at(1), "S2", status="cancelled"), at(-1))
    assert site.loads("load_id") == ids
    assert (stacks(site), site.exceptions()) == (["S1"], ["missing_stack"])


def test_a_revision_beats_a_date(site):
    site.manifest(lines("L1", at(2), "NEW", revision=2), at(-5))
    site.manifest(lines("L1", at(2), "OLD", revision=1), at(-1))
    assert stacks(site) == ["NEW"]


def test_a_time_in_the_name_dates_a_file(site):
    take(site, f"{HEADER}1,2026-03-02 05:00,X,NEW".encode(), "loads_20260301-120000.csv")
    take(site, f"{HEADER}1,2026-03-02 05:00,X,OLD".encode(), "loads_20260301-110000.csv")
    assert stacks(site) == ["NEW"]


def test_otherwise_the_time_of_its_last_change_does(site, cli, tmp_path):
    for oblpn, modified in [("NEW", at(-1)), ("OLD", at(-2))]:
        (tmp_path / oblpn).write_text(f"{HEADER}1,2026-03-02T05:00Z,X,{oblpn}")
        os.utime(tmp_path / oblpn, (0, modified.timestamp()))
    assert cli("import", "manifest", tmp_path / "NEW", tmp_path / "OLD").returncode == 0
    site.db.drain()
    assert stacks(site) == ["NEW"]


def test_with_no_date_the_later_arrival_holds_and_a_repeat_changes_nothing(site):
    first, second = lines("L1", at(2), "S1"), lines("L1", at(2), "S2")
    assert [site.manifest(rows) for rows in (first, second, first)][2] == (0, 1, 0)
    assert stacks(site) == ["S2"]


def test_reading_a_file_again_in_the_right_zone_replaces_the_mistake(site):
    take(site, CSV, zone="Pacific/Auckland")
    take(site, CSV)
    assert site.loads("ship_at")[0] == datetime(2026, 3, 16, 5, tzinfo=UTC)
    assert len(site.loads()) == 2


def test_racing_importers_take_a_file_once(site, connect):
    arguments = read_manifest(JSON, "file", Reading()).arguments("default")
    with ThreadPoolExecutor(4) as pool:
        results = pool.map(lambda db: db.row(INGEST, *arguments), [connect() for _ in range(4)])
    assert sorted(results) == [(0, 3, 0)] * 3 + [(3, 0, 0)]
    assert site.view("iot.files", "accepted") == [3]


def test_the_command_stores_all_of_its_files_or_none(site, cli):
    refused = cli("import", "manifest", JSON, CSV)
    assert refused.returncode == 1
    assert "--time-zone" in refused.stderr
    tried = cli("import", "manifest", JSON, "--dry-run")
    assert json.loads(tried.stdout.splitlines()[0])["oblpn"] == "OB0001"
    assert site.view("iot.files", "name") == []
