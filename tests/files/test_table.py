"""Every usual way of saving a table gives the same rows."""

import gzip
import io
import zipfile
from datetime import datetime, time

import openpyxl
import pytest
import xlwt

from waypost.errors import WaypostError
from waypost.files import Column, ReadOptions, json_items, open_grid, open_source, open_table

COLUMNS = [Column("device", "reader", required=True), Column("location", "place")]
PLAIN = "device,location\nr1,Café Süd\nr2,Dock 2\n"
ROWS = [{"device": "r1", "location": "Café Süd"}, {"device": "r2", "location": "Dock 2"}]


def read(data, **options):
    data = data.encode() if isinstance(data, str) else data
    with open_table(data, COLUMNS, ReadOptions(**options)) as table:
        return [row.problem or row.values() for row in table]


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(saved := io.BytesIO())
    return saved.getvalue()


def old_workbook(rows):
    sheet = (book := xlwt.Workbook()).add_sheet("A")
    as_date = xlwt.easyxf(num_format_str="yyyy-mm-dd hh:mm")
    for line, row in enumerate(rows):
        for column, cell in enumerate(row):
            sheet.write(line, column, cell, *[as_date] * isinstance(cell, datetime | time))
    book.save(saved := io.BytesIO())
    return saved.getvalue()


def zipped(**members):
    with zipfile.ZipFile(saved := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return saved.getvalue()


SAVED = {
    **{e: PLAIN.encode(e) for e in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")},
    "stray byte": PLAIN.encode().replace("é".encode(), b"\xe9"),
    "decomposed": PLAIN.replace("é", "e\u0301"),
    "cr": PLAIN.replace("\n", "\r"),
    "crlf": PLAIN.replace("\n", "\r\n"),
    **{f"separator {s!r}": PLAIN.replace(",", s) for s in (";", "\t", "|", " , ")},
    "sep line": "sep=:\n" + PLAIN.replace(",", ":"),
    "titles": "Readers; north\nDevice:,all\n\n" + PLAIN + ",,\n  \nTotal,2\n",
    "comments": "// made today\n// " + PLAIN + "# the end\n",
    "fence": f"```csv\n{PLAIN}```\n",
    "synonyms": PLAIN.replace("device,location", "READER ,Place (name)"),
    "quotes": 'device,location\n="r1", "Café\u00a0Süd"\n"r2",Dock 2\0',
    "joined files": PLAIN.replace("r2", "\ufeffdevice,location\nr2"),
    "commas in the header only": PLAIN.replace("r1,", "r1;").replace("r2,", "r2;"),
    "xls": old_workbook([line.split(",") for line in PLAIN.splitlines()]),
    "gzip": gzip.compress(PLAIN.encode()),
    "zip": zipped(map=PLAIN),
    "xlsx": workbook(Notes=[["Hello"]], Map=[line.split(",") for line in PLAIN.splitlines()]),
}


@pytest.mark.parametrize("name", SAVED)
def test_same_rows_however_saved(name):
    assert read(SAVED[name]) == ROWS


@pytest.mark.parametrize(
    ("encoding", "place"),
    [
        ("cp1251", "Склад"),
        ("gbk", "仓库一号"),
        ("gbk", "材刚激慈"),
        ("cp932", "倉庫"),
        ("cp1250", "Wrocław"),
    ],
)
def test_other_code_pages_are_not_guessed(encoding, place):
    data = f"device,location\nr1,{place}\n".encode(encoding)
    with pytest.raises(WaypostError, match="--encoding"):
        read(data)
    assert read(data, encoding=encoding) == [{"device": "r1", "location": place}]


def test_a_few_damaged_bytes_spoil_only_their_line():
    *good, bad = read(PLAIN.encode() + b"r3,\xff\xfe\x81\n")
    assert good == ROWS
    assert "--encoding" in bad
    assert items('{"a":1}\n{"a":"\udcff\udc81"}\n{"a":2}\n') == [
        {"a": 1},
        r'{"a":"\xff\x81"}',
        {"a": 2},
    ]


def test_broken_lines_spoil_only_themselves():
    assert read('device,location\nr1,"Dock\nr2,a,b\nr3,"two\nlines"\n#4,Gate\n') == [
        "a quote is opened and never closed",
        "it has 3 cells, and the header has 2",
        {"device": "r3", "location": "two\nlines"},
        {"device": "#4", "location": "Gate"},
    ]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"", "is empty"),
        (b"a,b\n1,2\n", "--column device="),
        (b"device,device\n1,2\n", "--column device=NUMBER"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", "not a readable xls"),
        (b"<html><table></table></html>", "a web page"),
        (bytes(range(256)), "not text"),
        (zipped(a="x", b="y"), "archive of 2 files"),
        (SAVED["xlsx"][:-40], "cannot be unpacked"),
        (workbook(A=[["device"]], B=[["device"]]), "--sheet"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals_name_the_cause(data, message):
    with pytest.raises(WaypostError, match=message):
        read(data)


def test_columns_by_hand():
    rows = read("a,b\nDock,r1\n", columns=[("device", "2"), ("location", "A")])
    assert rows == [{"device": "r1", "location": "Dock"}]


def test_a_first_row_of_data_is_no_header():
    columns = [("device", "1"), ("location", "2")]
    rows = [{"device": "r1", "location": "Dock"}, {"device": "r2", "location": "Yard"}]
    assert read("r1,Dock\nr2,Yard\n", columns=columns) == rows
    assert read("Leser,Ort\nr1,Dock\nr2,Yard\n", columns=columns) == rows
    with pytest.raises(WaypostError, match="--header or --no-header"):
        read("north,Dock\nsouth,Yard\n", columns=columns)
    assert len(read("north,Dock\nsouth,Yard\n", columns=columns, has_header=False)) == 2
    assert len(read("north,Dock\nsouth,Yard\n", columns=columns, has_header=True)) == 1


@pytest.mark.parametrize(
    ("save", "clock"), [(lambda rows: workbook(A=rows), "00:14:59.997"), (old_workbook, "00:15")]
)
def test_workbook_values_become_text(save, clock):
    moment = datetime.fromisoformat(f"2024-01-02 {clock}")
    with open_grid(save([[12.0, 1.234, moment, time(6, 30), True]])) as grid:
        assert [line.cells for line in grid] == [
            ["12", "1.234", "2024-01-02 00:15:00", "06:30:00", "true"]
        ]


def items(text):
    with open_source(text.encode(errors="surrogateescape")) as source:
        return [item.text.strip() if item.problem else item.value for item in json_items(source)]


@pytest.mark.parametrize(
    "text", ['[{"a":1},\n{"a":2},]', '{"a":1}{"a":2}', '// log\n{"a":1}\r\n[{"a":2}]\n[]']
)
def test_json_shapes(text):
    assert items(text) == [{"a": 1}, {"a": 2}]


def test_json_goes_on_after_a_broken_item():
    found = items('{"a":1}\n{"a":\n{"a":2}\nlost\n{"a":NaN}{"a":3}')
    assert found == [{"a": 1}, '{"a":', {"a": 2}, "lost", '{"a":NaN}', {"a": 3}]


def test_json_streams_past_its_buffer():
    values = [{"n": n, "pad": "x" * (n % 5000)} for n in range(0, 20_000, 7)]
    assert items(str(values).replace("'", '"')) == values
