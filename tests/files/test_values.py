"""Numbers, dates and local times."""

from datetime import datetime, timedelta

import pytest

from waypost.errors import WaypostError
from waypost.files import BadValue, LocalClock, NumberFormat, TimeFormat, find_zone
from waypost.files.numbers import NumberSurvey
from waypost.files.times import TimeSurvey


def numbers(*texts, separator="\t"):
    survey = NumberSurvey()
    for text in texts:
        survey.see(1, text)
    return [survey.settle(None, separator).parse(text) for text in texts]


def test_a_column_settles_its_decimal_mark():
    assert numbers("1.234", "0.5", "1,234.5", "1e3", "?") == [1.234, 0.5, 1234.5, 1000, None]
    assert numbers("1.234", "0,5", "1 234,5", "−２") == [1234, 0.5, 1234.5, -2]
    assert numbers("(70.5)", "3-") == [-70.5, -3]
    assert numbers("1.234", separator=",") == numbers("1,234", separator=";") == [1.234]
    with pytest.raises(WaypostError, match="--decimal"):
        numbers("1.234", "12")


@pytest.mark.parametrize("text", ["inf", "1e999", "1_0", "about 3", "#DIV/0!", "1,5", "1.2.3"])
def test_not_numbers(text):
    with pytest.raises(BadValue):
        NumberFormat().parse(text)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2024-05-13T14:30:00.123456789Z", "2024-05-13 14:30:00.123457+00:00"),
        ("2024-05-13 14:30:00 -0330", "2024-05-13 14:30-03:30"),
        ("2024-05-13 14:30:00+02", "2024-05-13 14:30+02:00"),
        ("2024-05-12T24:00:00", "2024-05-13"),
        ("13.05.24 14.30", "2024-05-13 14:30"),
        ("13/5/2024, 12:30 AM", "2024-05-13 00:30"),
        ("Mon, 13 May 2024 14:30:00 CEST", "2024-05-13 14:30+02:00"),
        ("April 13th, 2024 2 pm", "2024-04-13 14:00"),
        ("13-Mrz-24", "2024-03-13"),
        ("13 août 2024 14h30", "2024-08-13 14:30"),
        ("20240513143000", "2024-05-13 14:30"),
        ("1715610600", "2024-05-13 14:30+00:00"),
        ("1715610600500", "2024-05-13 14:30:00.5+00:00"),
        ("45425.5", "2024-05-13 12:00"),
    ],
)
def test_spellings_of_time(text, expected):
    assert TimeFormat().parse(text) == datetime.fromisoformat(expected)


@pytest.mark.parametrize("text", ["", "12", "31/02/2024", "2024-05-13 25:00", "1/1/2024 1:00 IST"])
def test_not_times(text):
    with pytest.raises(BadValue):
        TimeFormat().parse(text)


def order(*texts):
    survey = TimeSurvey()
    for line, text in enumerate(texts):
        survey.see(line, text)
    return survey.settle(None, is_series=True).order


def test_a_column_settles_its_date_order():
    assert order("01/02/2024", "13/02/2024") == order("01.02.2024") == "dmy"
    assert order("01/02/2024", "01/13/2024") == "mdy"
    assert order("1/2/2007 23:58", "1/2/2007 23:59", "2/2/2007 00:00") == "dmy"
    assert order("24-01-13", "24-01-14") == "ymd"
    assert order("13/01/24", "14/01/24") == "dmy"


@pytest.mark.parametrize(
    "texts", [["01/02/2024 10:00"], ["01/01/2024", "01/02/2024"], ["13/01/2024", "01/13/2024"]]
)
def test_an_open_date_order_names_the_flag(texts):
    with pytest.raises(WaypostError, match="--date-order"):
        order(*texts)


@pytest.mark.parametrize(
    ("clocks", "minutes", "marks_ends"),
    [
        ("01:30 02:00 02:30 02:00 02:30 03:00", [0, 30, 60, 90, 120, 150], False),
        ("01:30 02:00 02:00 02:30 02:30 03:00", [0, 30, 90, 60, 120, 150], False),
        ("03:00 02:30 02:00 02:30 02:00 01:30", [150, 120, 90, 60, 30, 0], False),
        ("01:30 02:10 02:40 02:05 02:50", [0, 40, 70, 95, 140], False),
        ("01:30 02:00 02:30 02:00 02:30 03:00", [0, 30, 60, 90, 120, 150], True),
        ("01:30 02:00 02:30 03:00 02:30 03:00", [0, 30, 60, 90, 120, 150], True),
        ("02:00 03:00 03:00 04:00", [30, 90, 150, 210], True),
    ],
)
def test_the_repeated_hour(clocks, minutes, marks_ends):
    clock = LocalClock(find_zone("europe/brussels"), marks_ends)
    found = [clock.resolve(TimeFormat().parse("2023-10-29", text)) for text in clocks.split()]
    start = datetime.fromisoformat("2023-10-28 23:30Z")
    assert found == [start + timedelta(minutes=count) for count in minutes]


def test_the_skipped_hour_and_a_missing_zone():
    local = TimeFormat().parse("2024-03-31 02:30")
    with pytest.raises(BadValue, match="does not exist"):
        LocalClock(find_zone("Europe/Brussels")).resolve(local)
    with pytest.raises(WaypostError, match="--time-zone"):
        LocalClock(None).resolve(local)
    assert LocalClock(find_zone("UTC+1")).resolve(local).hour == 1
