"""Each stated limit holds under a cap on memory and processor time, and size costs no memory."""

import gzip
import io
import subprocess
import sys
import zipfile

import pytest

from tests.files.test_table import workbook, zipped
from tests.support.system import ROOT
from waypost.errors import WaypostError
from waypost.files import ReadOptions, limits, open_source

MIB = limits.MIB
HEADER = "time,kW\n1705276800,1\n"


def capped(kind, path):
    command = [sys.executable, "-m", "tests.files.readers", kind, str(path)]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr[-2000:]
    return done.stdout


def changed_workbook(member, change, method=zipfile.ZIP_DEFLATED):
    book = zipfile.ZipFile(io.BytesIO(workbook(A=[["time", "kW"], [1705276800, 1]])))
    with zipfile.ZipFile(saved := io.BytesIO(), "w", method) as archive:
        for name in book.namelist():
            archive.writestr(name, change(book.read(name)) if member in name else book.read(name))
    return saved.getvalue()


def lines(pattern, count):
    return "".join(pattern.format(n=n, time=1705276800 + n) + "\n" for n in range(count))


def with_rows(rows):
    return changed_workbook(
        "sheet1", lambda xml: xml.replace(b"</sheetData>", rows + b"</sheetData>")
    )


ENTITIES = b'<!DOCTYPE w [<!ENTITY a "aaaaaaaa"><!ENTITY b "&a;&a;&a;&a;">]>'
CASES = {
    "expansion": ("meters", lambda: gzip.compress(b"0" * MIB) * 1000, "unpacks to"),
    "workbook expansion": ("meters", lambda: with_rows(b" " * 20 * MIB), "unpacks to"),
    "workbook text": (
        "meters",
        lambda: changed_workbook("styles", lambda xml: xml + b" " * 65 * MIB, zipfile.ZIP_STORED),
        "more text and styles",
    ),
    "sheet rows": ("meters", lambda: with_rows(b'<row r="2000000000"/>'), "1,048,576 rows"),
    "entities": ("meters", lambda: changed_workbook("sheet1", ENTITIES.__add__), "not a readable"),
    "line": ("meters", lambda: HEADER + "9" * 20 * MIB, "Line 3 is longer"),
    "columns": ("meters", lambda: HEADER + "," * 20_000, "16,384 columns"),
    "title rows": ("meters", lambda: "title\n" * 200 + HEADER, "among its first lines"),
    "open quotes": ("meters", lambda: HEADER + lines('{time},"1', 20_000), "1 rows"),
    "meters": ("meters", lambda: "meter,time,kW\n" + lines("m{n},{time},1", 10_001), "10,000 met"),
    "registers": ("meters", lambda: "sensor,time,kW\n" + lines("s{n},{time},1", 1001), "1,000 col"),
    "one time": ("meters", lambda: HEADER + lines("1705276800,{n}", 1001), "rows for one time"),
    "zip members": ("meters", lambda: zipped(**{f"f{n}": HEADER for n in range(201)}), "1 to 200"),
    "overlaps": (
        "meters",
        lambda: (
            "start time,end time,kWh\n"
            + "".join(
                f"{1705276800 + n},{1705276801 + n},1\n{1705276800 + n},1706276800,1\n"
                for n in range(3000)
            )
        ),
        "overlap one another",
    ),
    "json document": ("meters", lambda: '{"a":[' + '{"t":1},' * 3_000_000 + "1]}", "limit"),
    "readers": ("reads", lambda: "epc,reader\n" + lines("AAAA,r{n}", 10_001), "10,000 readers"),
    "json value": ("reads", lambda: '{"epc": "' + "A" * 20 * MIB + '"}', "longer than the limit"),
    "json depth": ("reads", lambda: '{"a":' * 100_000 + "\n{}", "2 rows"),
    "json brackets": ("reads", lambda: "[" * 20 * MIB, "0 rows"),
    "broken json": ("reads", lambda: lines('{{"epc": {n}x}}', 30_000), "30000 rows"),
    "map": ("device_map", lambda: "device,location\n" + "a,b\n" * MIB, "4,194,304 bytes"),
    "long cells": (
        "meters",
        lambda: "".join(f"{text * 100_000},{text * 100_000}\n" for text in "( 1") + HEADER,
        "1 rows",
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_limit(name, tmp_path):
    kind, make, outcome = CASES[name]
    data = make()
    (tmp_path / "file").write_bytes(data.encode() if isinstance(data, str) else data)
    assert outcome in capped(kind, tmp_path / "file")
    (tmp_path / "file").unlink()


def test_file_size(tmp_path):
    with (tmp_path / "file").open("wb") as sparse:
        sparse.truncate(limits.MAX_FILE_BYTES + 1)
    assert "more than the limit" in capped("reads", tmp_path / "file")
    (tmp_path / "file").unlink()


def test_an_endless_stream_stops_at_the_limit():
    class Endless(io.RawIOBase):
        def read(self, size):
            return b"a" * size

    with (
        pytest.raises(WaypostError, match="limit"),
        open_source(Endless(), ReadOptions(max_bytes=MIB)),
    ):
        pass


@pytest.mark.parametrize(
    ("kind", "header", "row"),
    [
        ("meters", "time,kW,note\n", "{time},1,%s"),
        ("reads", "", '{{"epc":"AA","time":{time},"note":"%s"}}'),
    ],
)
def test_a_file_larger_than_the_memory_cap_streams(kind, header, row, tmp_path):
    with (tmp_path / "file").open("w") as file:
        file.write(header)
        padded = row % ("x" * 50_000) + "\n"
        file.writelines(padded.format(n=n, time=1705276800 + n) for n in range(3500))
    assert capped(kind, tmp_path / "file") == "3500 rows\n"
    (tmp_path / "file").unlink()
