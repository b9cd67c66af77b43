"""Files of kinds that were once misread, through the real commands."""

import json
import re
import shlex

import pytest
from click.testing import CliRunner

from tests.files.test_table import zipped
from tests.support.system import ROOT
from waypost.cli.base import cli as waypost
from waypost.discovery import modules_in
from waypost.errors import WaypostError

FILES = ROOT / "tests/cases/files"
CASES = [json.loads(line) for line in (FILES.parent / "files.jsonl").read_text().splitlines()]
READ = "3316451F8C00030000000071,2026-03-02T08:00:00Z"
# A header, a good row, a row that cannot be read, and one that the database refuses.
IMPORTS = {
    "meters --device m --site s --time-zone UTC": (
        "time,kW",
        "2025-01-13 10:00,1",
        "soon,1",
        "1999-01-13 10:00,1",
    ),
    "reads --device r": ("epc,time", READ, "AAAA,soon", "XYZ,2026-03-02T08:00:00Z"),
    "device-map": ("device,location,antenna", "r,Dock,1", "r,Dock,x", "r,Dock,99999"),
    "manifest --time-zone UTC": (
        "load,oblpn,destination,ship_at",
        "L1,S1,Shop,2026-03-02 08:00",
        "L1,S2,Shop,soon",
        ",S3,Shop,2026-03-02 08:00",
    ),
    "beacons businesses": ("ID,Name,BeaconMajor", "1,Deli,", "x,Cafe,", "2,Pub,99999"),
}


@pytest.fixture
def run(service_url):
    """The output of an import, run in this process for speed."""
    modules_in("waypost.cli")

    def run(*arguments):
        arguments = ["import", *map(str, arguments), "--database-url", service_url]
        return CliRunner().invoke(waypost, arguments, catch_exceptions=False).output

    return run


def test_each_meter_file_gives_its_answer(db, run):
    db.execute("select metering.add_site('default', 's', 'UTC')")
    for case in CASES:
        name, wanted = case["file"], (case["kwh_imported"], case["kwh_exported"])
        said = run("meters", FILES / name, "--device", name, "--site", "s", *case["flags"].split())
        assert said.startswith("{}: {:.3f} kWh imported and {:.3f} kWh ".format(name, *wanted)), (
            said
        )
        assert " 0 rejected" in said
        totals = (
            "select sum(kwh_imported), sum(kwh_exported) from metering.hourly where device = %s"
        )
        assert db.row(totals, name) == pytest.approx(wanted, abs=1e-6), name
        if "hour" in case:
            hour = db.row(f"{totals} and hour = %s", name, case["hour"])
            assert hour[0] == pytest.approx(case["hour_kwh"]), name
    assert db.column("select tenant from core.tenants") == ["default"]


def test_an_assumed_direction_is_said_with_a_flag_that_reverses_it(run, tmp_path):
    (tmp_path / "file").write_text("From,To,Energy kWh\n2025-01-13 00:00,2025-01-13 01:00,2\n")
    command = ["meters", tmp_path / "file", "--device", "m", "--time-zone", "UTC", "--dry-run"]
    said = run(*command)
    assert said.startswith("m: 2.000 kWh imported and 0.000 kWh exported")
    flags = re.search("import is assumed. If it is export, give (.*)", said)[1]
    said = run(*command, *shlex.split(flags))
    assert said.startswith("m: 0.000 kWh imported and 2.000 kWh exported")
    assert "assumed" not in said


def test_semicolons_under_a_header_with_commas(db, run):
    run("reads", FILES / "itemtest_semicolons.csv")
    assert db.column("select rssi from iot.tag_reads order by epc") == [-51.5, -60]


def test_thousands_marks_in_beacon_imports(db, run, tmp_path):
    shard = {"ID": 1, "UUID": "F7826DA6-4FA2-4E98-8024-BC5B71E0893E"}
    db.execute("select beacon.import_rows('default', 'shards', %s)", [shard])
    run("beacons", "businesses", FILES / "businesses_thousands.csv")
    (tmp_path / "more").write_text("ID;Name;BeaconShardID;BeaconMajor\n1.044;A;1;2.000\n")
    run("beacons", "businesses", tmp_path / "more")
    found = db.rows("select business_id, major from beacon.businesses order by 1")
    assert found == [(41, 1800), (42, 12345), (43, 7), (1044, 2000)]


def test_a_zip_of_tag_reads(run, tmp_path):
    files = {name: f"epc,time\n{READ.replace('71', name)}" for name in ("72", "73")}
    (tmp_path / "zip").write_bytes(zipped(**files))
    assert "2 accepted" in run("reads", tmp_path / "zip", "--device", "r")


def test_every_import_names_its_bad_lines_and_ends_alike(run, tmp_path):
    for command, (header, good, *bad) in IMPORTS.items():
        (file := tmp_path / "file").write_text("\n".join([header, good, *bad]))
        said = run(*command.split(), file)
        assert sorted(re.findall(r"Set aside line (\d)", said)) == ["3", "4"], said
        file.write_text("\n".join([header, good, bad[0]]))
        with pytest.raises(WaypostError, match="some rows were rejected"):
            run(*command.split(), file, "--strict")
        file.write_text("\n".join([header, bad[1]]))
        with pytest.raises(WaypostError, match="every row was rejected"):
            run(*command.split(), file)


def test_a_column_of_directions_for_tag_reads(db, run, tmp_path):
    other = READ.replace("71", "72")
    (tmp_path / "file").write_text(f"epc,time,Direction\n{READ},OUT\n{other},north")
    run("reads", tmp_path / "file", "--device", "r")
    assert db.column("select direction from iot.tag_reads order by epc") == ["out", None]
