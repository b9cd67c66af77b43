"""What the shape of a file and its numbers settle, and what must be asked."""

import json
import re

import pytest

from tests.files.test_table import workbook, zipped
from waypost.errors import WaypostError
from waypost.files.meters import meter_file
from waypost.files.questions import Question

STARTS = [f"{n // 2:02}:{n % 2 * 30:02}" for n in range(48)]
ENDS = [*STARTS[1:], "00:00"]


def amounts(count):
    return [n * 3 % 7 + 1 for n in range(count)]


def table(*rows):
    return "\n".join(",".join(map(str, row)) for row in rows)


def day(first_hour, count, date="01-13"):
    """The rows of `amounts`, in half-hours that follow one another from an hour in UTC."""
    month, first = date.split("-")
    starts = (divmod(first_hour * 2 + n, 48) for n in range(count))
    return [
        f"{month}-{int(first) + days:02} {STARTS[slot]} in={kwh} s=1800"
        for (days, slot), kwh in zip(starts, amounts(count), strict=True)
    ]


def between(cells, flag):
    return [each for cell in cells for each in (cell, flag)]


NUMBERS, VALUES = range(1, 49), amounts(48)
SLOTS = {
    "starts": (STARTS, VALUES),
    "ends": (ENDS, VALUES),
    "midnight in words": ([*STARTS[1:], "Midnight"], VALUES),
    "twelve hours": (
        [f"{(n // 2 - 1) % 12 + 1}:{n % 2 * 30:02} {'AP'[n // 24]}M" for n in range(48)],
        VALUES,
    ),
    "in brackets": ([f"[{end}]" for end in ENDS], VALUES),
    "without colons": ([f"hr{end.replace(':', '')}" for end in ENDS], VALUES),
    "bare numbers, with spares": (range(1, 51), VALUES),
    "letters": ([a + b for a in "qjstuvxz" for b in "defgjn"], VALUES),
    "flags after": (between(STARTS, "Type"), between(VALUES, "A")),
    "flags that are numbers": (between(ENDS, "Q"), between(VALUES, 0)),
    "flags before": (
        [name for n in NUMBERS for name in (f"ReadType{n}", f"HH{n}")],
        between(VALUES, "A")[-1:] + between(VALUES, "A")[:-1],
    ),
    "flags in a block": ([f"HH{n}" for n in NUMBERS] * 2, VALUES + ["A"] * 48),
    "a total and a code": (["Total", *ENDS, "M1_Code1"], [sum(VALUES), *VALUES, 1234567890]),
}


@pytest.mark.parametrize("name", SLOTS)
def test_slots_are_found_by_position(read, name):
    header, values = SLOTS[name]
    text = table(["MPAN", "Date", *header], [2000012345678, "13/01/2025", *values])
    assert read(text, units=["kWh"]) == day(0, 48)


def test_slots_without_a_header_lose_no_row(read):
    text = table(*([7, f"2025-01-{date}", *VALUES, sum(VALUES)] for date in (13, 14)))
    assert read(text, units=["kWh"]) == day(0, 48) + day(0, 48, "01-14")


def test_a_total_gives_the_slots_their_unit(read):
    assert read(table(["Date", "Total kWh", *STARTS], ["2025-01-13", sum(VALUES), *VALUES])) == day(
        0, 48
    )


def test_a_run_of_slots_for_each_direction(read):
    header = [f"{flow} kWh {n}" for flow in ("Import", "Export") for n in range(1, 25)]
    rows = read(table(["Date", *header], ["2025-01-13", *amounts(24), *amounts(24)[::-1]]))
    assert (len(rows), rows[0]) == (24, "01-13 00:00 in=1 out=7 s=3600")


def test_the_circuits_of_a_logger_are_no_slots(read):
    header = ["Time", *(f"CT{n} kW" for n in range(1, 25))]
    text = table(header, *([f"2025-01-13 10:0{n}", *amounts(24)] for n in range(2)))
    with pytest.raises(Question, match="--column power=NAME"):
        read(text)


SHORT_DAY, LONG_DAY = amounts(46), amounts(50)
CLOCK_CHANGES = {
    "closed up": ([f"HH{n}" for n in range(1, 51)], SHORT_DAY),
    "closed up, and padded": (STARTS, [*SHORT_DAY, 0, 0]),
    "left empty": (ENDS, [*SHORT_DAY[:2], "", "", *SHORT_DAY[2:]]),
    "zeros": (STARTS, [*SHORT_DAY[:2], 0, 0, *SHORT_DAY[2:]]),
    "spare columns": ([f"HH{n}" for n in range(1, 51)], LONG_DAY),
    "named spares": ([*ENDS, "DST +0:30", "DST +1:00"], LONG_DAY),
    "past the header": (STARTS, LONG_DAY),
    "the hour headed twice": ([*STARTS[:4], *STARTS[2:]], LONG_DAY),
}


@pytest.mark.parametrize("name", CLOCK_CHANGES)
def test_days_of_46_and_50_half_hours(read, name):
    header, values = CLOCK_CHANGES[name]
    date, rows = ("2025-03-30", day(0, 46, "03-30"))
    if values == LONG_DAY:
        date, rows = ("2025-10-26", day(23, 50, "10-25"))
    text = table(["Date", "Unit", *header], [date, "kWh", *values])
    assert read(text, time_zone="Europe/London") == rows


def test_48_half_hours_on_a_clock_change_are_doubted(read):
    def on(date, zone="Europe/London"):
        return read(table(["Date", *STARTS], [date, *VALUES]), units=["kWh"], time_zone=zone)

    with pytest.raises(Question, match="--time-zone OFFSET"):
        on("2025-03-30")
    assert on("2025-03-30", "UTC") == day(0, 48, "03-30")
    assert len(on("2025-10-26")) == 48
    assert "no extra hour" in read.warnings[-1]


def test_a_day_that_does_not_start_at_midnight_is_asked_about(read):
    text = table(["Date", *STARTS[12:], *STARTS[:12]], ["2025-01-13", *VALUES])
    with pytest.raises(Question, match="--time-marks"):
        read(text, units=["kWh"])
    assert read(text, units=["kWh"], time_marks="start") == day(6, 48)


@pytest.mark.parametrize(("header", "times"), [("SP", NUMBERS), ("Slot", range(48)), ("At", ENDS)])
def test_a_row_for_each_half_hour_of_a_date(read, header, times):
    rows = (["2025-01-13", *pair] for pair in zip(times, VALUES, strict=True))
    assert read(table(["Date", header, "kWh"], *rows)) == day(0, 48)


def hourly(header, *columns):
    rows = ([f"2025-01-13 {n:02}:00", *row] for n, row in enumerate(zip(*columns, strict=True)))
    return table([header], *rows)


A, B = [3, 1, 4, 1, 5, 2, 6, 2], [2, 7, 1, 8, 2, 8, 1, 8]
BOTH = [a + b for a, b in zip(A, B, strict=True)]


def total(rows, field="in"):
    return sum(float(kwh) for kwh in re.findall(rf" {field}=([\d.]+)", " ".join(rows)))


def test_an_unknown_direction_is_asked_and_no_candidate_is_put_forward(read):
    for header in ("Start,Usage kWh,Received kWh", "Start,Delivered kWh,Received kWh"):
        with pytest.raises(Question) as asked:
            read(hourly(header, A, B))
        assert "'Received kWh' (1 to 8)" in asked.value.message
        assert set(re.findall(r"--column \w+=(\w+)", asked.value.hint)) == {"NAME"}
    rows = read(hourly(header, A, B), [("import", "Delivered kWh"), ("export", "Received kWh")])
    assert (total(rows), total(rows, "out"), read.warnings) == (24, 37, [])
    assert total(read(hourly(header, A, B), [("import", "Delivered kWh")])) == 24
    assert "'Received kWh'" in read.warnings[0]


def test_a_title_of_export_over_a_bare_column_is_asked_about(read):
    with pytest.raises(Question, match="title speaks of export"):
        read("Energy exported\n" + hourly("Start,kWh", A))
    assert total(read("Exported on 1 May\n" + hourly("Start,kWh", A))) == 24


def test_a_column_is_the_whole_if_the_others_add_up_to_it(read):
    assert total(read(hourly("Start,Oven kWh,House kWh,Pump kWh", A, BOTH, B))) == 61
    with pytest.raises(Question, match="Several things"):
        read(hourly("Start,Usage kWh,Night usage kWh", A, B))


def test_the_column_that_tells_repeated_times_apart_is_found(read):
    rows = (
        [f"2025-01-13 0{n}:00", *row] for n in range(8) for row in (["In", A[n]], ["Out", B[n]])
    )
    text = table(["Start,MQ,kWh"], *rows)
    with pytest.raises(Question, match=r"'In'.*'Out'"):
        read(text)
    rows = read(text, [("import", "In"), ("export", "Out")])
    assert (total(rows), total(rows, "out")) == (24, 37)


def test_directions_and_units_are_known_by_their_cells(read):
    rows = read(hourly("Start,MQ,Figure,In", ["AE"] * 8, A, ["kWh"] * 8))
    assert (total(rows), total(rows, "out")) == (0, 24)
    rows = read(hourly("Start,A+ (kWh),A- (kWh)", A, B))
    assert (total(rows), total(rows, "out")) == (24, 37)


def test_a_column_for_each_day_and_a_hole(read):
    dates = [f"2025-01-{date}" for date in (13, 14, 15, 17)]
    text = table(
        ["Time", *dates], *([end, *[kwh] * 4] for end, kwh in zip(ENDS, VALUES, strict=True))
    )
    assert read(text, units=["kWh"]) == [row for date in dates for row in day(0, 48, date[5:])]
    assert read.warnings == ["the file has holes, whose energy is unknown: 1."]


def test_mean_power_or_samples(read):
    with pytest.raises(Question, match="--power mean or --power samples"):
        read(hourly("Time,kW", A))
    assert read(hourly("Time,kW", A), power="samples")[0] == "01-13 00:00 kW=3"
    for text in (hourly("Time,Mean kW", A), hourly("From,kW", A), "1 h\n" + hourly("Time,kW", A)):
        assert read(text) == read(hourly("Time,kW", A), power="mean")
        assert total(read(text)) == 24


def test_total_rows_are_set_aside(read):
    rows = [[f"2025-01-13 0{n}:00", f"2025-01-13 0{n + 1}:00", kwh] for n, kwh in enumerate(A)]
    alone, span = read(table(["From,To,kWh"], *rows)), [rows[0][0], rows[-1][1]]
    assert read(table(["From,To,kWh"], [*span, 24], *rows, [span[0], rows[3][1], 9])) == alone
    assert read(table(["From,To,kWh"], *rows, [*span, 30])) == [
        *alone,
        "line 10: it spans 8 other rows, and is not their sum",
    ]
    assert read(hourly("From,kWh", [*A, 24])) == alone


def test_stacked_tables(read):
    january = "January\n" + hourly("Start,kWh", A)
    assert total(read(f"{january}\n{january.replace('-01-', '-02-').replace('Jan', 'Febr')}")) == 48
    twice = f"Flat A\n{hourly('Start,kWh', A)}\nFlat B\n{hourly('Start,kWh', B)}"
    with pytest.raises(WaypostError, match="--where table=NUMBER"):
        read(twice)
    assert total(read(twice, where=[("table", "2")])) == 37
    later = hourly("Start,Export kWh", B).replace("-13", "-14")
    with pytest.raises(WaypostError, match="Line 10 starts another table"):
        read(f"{hourly('Start,Import kWh', A)}\n{later}")


def test_a_bad_first_row_without_a_header_is_kept(read):
    rows = read("soon,1\n2025-01-13 00:00,2", units=["kW"])
    assert rows == ["01-13 00:00 kW=2", "line 1: 'soon' is not a date and time"]


def test_a_tariffs_register_stands_across_batches_and_not_across_meters(read, monkeypatch):
    text = (
        "meter,time,Index T1 kWh,Index T2 kWh / a,2025-01-13 00:00,10, / a,2025-01-13 01:00,,20"
        " / a,2025-01-13 01:00,,99 / a,2025-01-13 02:00,11, / b,2025-01-13 00:00,5,"
    )
    wanted = ["a 01-13 00:00 IN=30", "a 01-13 01:00 IN=30", "a 01-13 01:00 IN=109"]
    wanted += ["a 01-13 02:00 IN=31", "b 01-13 00:00 IN=5"]
    assert read(text, device=None) == wanted
    monkeypatch.setattr(meter_file, "_BATCH_MOMENTS", 1)
    assert read(text, device=None) == wanted


def nem12(*records):
    return table(["100,NEM12,202501150400,A,B"], *records, [900])


def channel(suffix, unit="kWh", nmi=4000000001):
    return [200, nmi, "E1E2B1Q1", 1, suffix, "N1", "M1", unit, 30, ""]


def values(each, quality="A"):
    return [300, 20250113, *[each] * 48, quality, "", "", 20250114031500, ""]


def test_nem12_adds_channels_in_market_time(read):
    text = nem12(
        *(channel("E1"), values(1), channel("E2", "Wh"), values(500)),
        *(channel("B1"), values(0, "V"), [400, 1, 2, "A"], [400, 3, 48, "N"]),
        *(channel("Q1", "kVArh"), values(9), channel("E1"), values(1)[:30]),
    )
    rows = read(text, time_zone="Australia/Sydney")
    assert rows[1:3] == ["01-12 14:30 in=1.5 out=0 s=1800", "01-12 15:00 in=1.5 s=1800"]
    assert rows[48:] == ["line 13: it does not have the 48 values of a day"]
    western = read(table(channel("E1", nmi=8001000001), values(1)), device=None)
    assert western[0] == "8001000001 01-12 16:00 in=1 s=1800"


def feed(*channels):
    """Of (usage point, ReadingType's fields, values), with each type after its readings."""
    text = '<a:feed xmlns:a="http://www.w3.org/2005/Atom" xmlns:e="http://naesb.org/espi">'

    def entry(kind, content, *links):
        tags = "".join(f'<a:link rel="{rel}" href="{href}"/>' for rel, href in links)
        return f"\n<a:entry><a:content><e:{kind}>{content}</e:{kind}></a:content>{tags}</a:entry>"

    for point in {point for point, _, _ in channels}:
        text += entry("UsagePoint", "", ("self", f"/UsagePoint/{point}"))
    for n, (point, codes, numbers) in enumerate(channels):
        own = f"/UsagePoint/{point}/MeterReading/{n}"
        text += entry("MeterReading", "", ("self", own), ("related", f"/ReadingType/{n}"))
        readings = "".join(
            "<e:IntervalReading><e:timePeriod><e:duration>3600</e:duration><e:start>"
            f"{1736726400 + 3600 * hour}</e:start></e:timePeriod><e:value>{number}</e:value>"
            "</e:IntervalReading>"
            for hour, number in enumerate(numbers)
        )
        text += entry("IntervalBlock", readings, ("up", f"{own}/IntervalBlock"))
        codes = {"accumulationBehaviour": 4, "flowDirection": 1, "uom": 72} | codes
        fields = "".join(f"<e:{name}>{code}</e:{name}>" for name, code in codes.items())
        text += entry("ReadingType", fields, ("self", f"/ReadingType/{n}"))
    return text + "</a:feed>"


def test_green_button_follows_its_links_and_codes(read):
    text = feed(
        (1, {"powerOfTenMultiplier": -3}, [250_000, "lots"]),
        (1, {"flowDirection": 19, "powerOfTenMultiplier": 3}, [2]),
        (1, {"flowDirection": 4}, [-1750]),
        (1, {"commodity": 7}, [999]),
    )
    assert read(text, time_zone="Asia/Tokyo") == [
        "01-13 00:00 in=0.25 out=2 s=3600",
        "line 4: its value or its power of ten is not a number",
    ]
    assert read(feed((1, {"flowDirection": 4}, [-500]))) == ["01-13 00:00 in=0 out=0.5 s=3600"]
    assert read(feed((1, {"accumulationBehaviour": 1}, [9000]))) == ["01-13 01:00 IN=9"]
    two = feed((7, {}, [1000]), (8, {}, [2000]))
    assert read(two, device=None) == ["7 01-13 00:00 in=1 s=3600", "8 01-13 00:00 in=2 s=3600"]
    with pytest.raises(WaypostError, match="cut off"):
        read(text[:-200])


PAIRS = [("2025-01-13T00:00:00Z", 0.5), ("2025-01-13T00:30:00Z", 0.25)]
OBJECTS = [{"start": at, "usage_kwh": kwh} for at, kwh in PAIRS]
JSON = {
    "an array": json.dumps(OBJECTS),
    "lines": "\n".join(map(json.dumps, OBJECTS)),
    "a page": json.dumps({"count": 2, "from": "2025-01-01", "results": OBJECTS}, indent=1),
    "nested": json.dumps([{"start": at, "usage": {"value": n, "unit": "kWh"}} for at, n in PAIRS]),
    "pairs": json.dumps({"units": "kWh", "usage": PAIRS}),
    "by time": json.dumps({"usage_kwh": dict(PAIRS)}),
    "days": json.dumps(
        [{"date": "2025-01-13", "list": [{"from": at[11:16], "usage kWh": n} for at, n in PAIRS]}]
    ),
}


@pytest.mark.parametrize("name", JSON)
def test_json(read, name):
    assert read(JSON[name]) == ["01-13 00:00 in=0.5 s=1800", "01-13 00:30 in=0.25 s=1800"]


def test_json_names_the_line_of_a_bad_object(read):
    text = json.dumps({"results": [*OBJECTS, {"usage_kwh": 1}]}, indent=1)
    assert read(text)[2:] == ["line 11: it has no time"]


def test_a_zip_of_files(read):
    first = hourly("Start,kWh", A)
    second = [line.split(",") for line in hourly("Start,kWh", B).replace("-13", "-14").split("\n")]
    files = {"a.csv": first, "b.xlsx": workbook(A=second), "c.pdf": "%PDF-1", "d.txt": "Hello"}
    assert total(read(zipped(**files))) == 61
    assert [text[:5] for text in read.warnings] == ["c.pdf", "d.txt"]
    both = zipped(**files, again=first)
    with pytest.raises(Question, match="cover the same time"):
        read(both)
    assert total(read(both, members=["*.csv"])) == 24


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("<?xml version='1.0'?><MeterData><a/></MeterData>", "XML document of <MeterData>"),
        ("<!DOCTYPE html><html><body>Sign in</body></html>", "web page"),
        ("UNA:+.? 'UNB+UNOC:3", "EDIFACT"),
        ("100,NEM13,200401101030,A,B", "NEM13"),
        ('{"error": "no data"}', "JSON, but"),
        ("Dear customer, / your bill is enclosed", "unknown format"),
    ],
)
def test_another_format_is_named(read, text, named):
    with pytest.raises(WaypostError, match=named) as refused:
        read(text)
    assert "separat" not in str(refused.value)
