"""The layouts that utilities and loggers export, with invented values."""

from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from waypost.errors import WaypostError

HALF_HOURS = ["01-15 00:00 in=0.25 s=1800", "01-15 00:30 in=0.125 s=1800"]
REGISTER = ["01-15 00:00 IN=1500.5", "01-15 00:30 IN=1501"]

SAME_HALF_HOURS = {
    "octopus": "Consumption (kWh), Estimated Cost Inc. Tax (p), Start, End"
    " / 0.25, 6.1, 2024-01-15T00:00:00+00:00, 2024-01-15T00:30:00+00:00"
    " / 0.125, 3.2, 2024-01-15T00:30:00+00:00, 2024-01-15T01:00:00+00:00",
    "green button": 'Name,A B / Address,"1 W Main St, Town" / Account Number,0012 /  / '
    "TYPE,DATE,START TIME,END TIME,USAGE,UNITS,COST,NOTES"
    " / Electric usage,2024-01-15,00:00,00:29,0.25,kWh,$0.05,"
    " / Electric usage,2024-01-15,00:30,00:59,0.125,kWh,$0.02,",
    "ranges": "Time period,Usage (kilowatt-hours) / 2024-01-15 00:00 to 2024-01-15 00:30,0.25"
    " / 2024-01-15 00:30 to 2024-01-15 01:00,0.125",
    "clock ranges": "Datum;Zeit;Verbrauch [kWh] / 15.01.2024;00:00-00:30;0,25"
    " / 15.01.2024;00:30-01:00;0,125",
    "german, ends": "Zeit bis;Wirkenergiebezug (Wh) / 15.01.2024 00:30;250 / 15.01.2024 01:00;125",
    "norwegian": "Fra;Til;KWH 30 Forbruk;Kvalitet / 15.01.2024 00:00;15.01.2024 00:30;0,25;Målt"
    " / 15.01.2024 00:30;15.01.2024 01:00;0,125;Målt",
    "finnish": "Mittauspisteen tunnus;Tuotteen tyyppi;Resoluutio;Yksikkötyyppi;Alkuaika;Määrä"
    " / 643001;8716867000030;PT30M;kWh;2024-01-15T00:00:00Z;0,250"
    " / 643001;8716867000030;PT30M;kWh;2024-01-15T00:30:00Z;0,125",
    "swedish, descending": "Tidpunkt;Förbrukning (MWh) / 2024-01-15 00:30;0,000125"
    " / 2024-01-15 00:00;0,00025",
    "shelly phases": "timestamp,a_total_act_energy,a_fund_act_energy,a_max_act_power,"
    "b_total_act_energy / 1705276800,200,199,900,50 / 1705278600,100,99,800,25",
    "row of units": "Date,Time,Consumption / ,,Wh / 2024-01-15,00:00,250 / 2024-01-15,00:30,125"
    " / Total,,375",
    "mixed units": "time,usage,unit / 2024-01-15 00:00,250,Wh / 2024-01-15 00:30,0.125,KWH",
    "units in cells": "Time,Usage / 2024-01-15 00:00,0.25 kWh / 2024-01-15 00:30,125 Wh",
    "unit in two words": "Time,Usage (k Wh) / 2024-01-15 00:00,0.25 / 2024-01-15 00:30,0.125",
    "unit with a point": "Time,Usage kW·h / 2024-01-15 00:00,0.25 / 2024-01-15 00:30,0.125",
    "milli and prices": "Time,Usage mWh,Rate p/kWh,Sun W/m² / 2024-01-15 00:00,250000,24,5"
    " / 2024-01-15 00:30,125000,24,7",
    "own rows": "device,time,interval_imported_kwh,interval_seconds"
    " / m,2024-01-15T00:00:00Z,0.25,1800 / m,2024-01-15T00:30:00Z,0.125,1800",
}


@pytest.mark.parametrize("name", SAME_HALF_HOURS)
def test_interval_layouts(read, name):
    assert read(SAME_HALF_HOURS[name]) == HALF_HOURS


SAME_REGISTER = {
    "obis tariffs": "Zeitstempel;1-0:1.8.1;1-0:1.8.2 / 15.01.2024 00:00;1.000,5;500"
    " / 15.01.2024 00:30;1.000,5;500,5",
    "total beside tariffs": "time,Index HC (Wh),Index HP (Wh),Index (Wh)"
    " / 2024-01-15 00:00,1000500,500000,1500500 / 2024-01-15 00:30,1000500,500500,1501000",
    "a tariff only when it moves": "time,register,value / 2024-01-15 00:00,1.8.1,1000.5"
    " / 2024-01-15 00:00,1.8.2,500 / 2024-01-15 00:30,1.8.2,500.5",
    "grouped header": ";Stroom [kWh];;Gas [m3] / Datum;Meterstand;Verbruik;Meterstand"
    " / 2024-01-15 00:00;1500,5;1;70 / 2024-01-15 00:30;1501;0,5;71",
    "unit in the title": "Einheit;kWh / Datum;Zählerstand / 15.01.2024 00:00;1500,5"
    " / 15.01.2024 00:30;1501",
    "epoch milliseconds": "ts,energy_imported_kwh / 1705276800000,1500.5 / 1705278600000,1501",
    "solar beside grid": "time,Import counter kWh,PV yield kWh / 2024-01-15 00:00,1500.5,7"
    " / 2024-01-15 00:30,1501,8",
}


@pytest.mark.parametrize("name", SAME_REGISTER)
def test_register_layouts(read, name):
    assert read(SAME_REGISTER[name]) == REGISTER


@pytest.mark.parametrize(
    "text",
    [
        "Identifiant PRM;Type de donnees;Date de debut;Date de fin;Unite;Pas en minutes"
        " / 0123;Courbe de charge;15/01/2024;16/01/2024;W; / Horodate;Valeur"
        " / 2024-01-15T01:30:00+01:00;500 / 2024-01-15T02:00:00+01:00;250",
        "Identifiant PRM;Date de début;Date de fin;Grandeur métier;Unité;Horodate;Valeur;Pas;Indice"
        " / 0123;2024-01-15 00:00:00;2024-01-16 00:00:00;CONS;W;2024-01-15 00:30:00;500;PT30M;0"
        " / 0123;2024-01-15 00:00:00;2024-01-16 00:00:00;CONS;W;2024-01-15 01:00:00;250;PT30M;0",
    ],
)
def test_enedis_load_curves_are_average_watts_stamped_at_the_end(read, text):
    assert read(text) == [f"{HALF_HOURS[0]} kW=0.5", f"{HALF_HOURS[1]} kW=0.25"]


HOME_ASSISTANT = (
    "entity_id,state,last_changed / sensor.house,1500.5,2024-01-15T00:00:00.000Z"
    " / sensor.house,unavailable,2024-01-15T00:10:00.000Z"
    " / sensor.house,1501,2024-01-15T00:30:00.000Z / sensor.oven,3,2024-01-15T00:05:00.000Z"
)


def test_home_assistant_sensors_are_never_mixed(read):
    flags = {"units": ["kWh"], "values": "register"}
    with pytest.raises(WaypostError, match=r"sensor\.house.*sensor\.oven.*--column import=NAME"):
        read(HOME_ASSISTANT, **flags)
    with pytest.raises(WaypostError, match="Several things"):
        read(HOME_ASSISTANT, [("import", "state")], **flags)
    assert read(HOME_ASSISTANT, [("import", "sensor.house")], **flags) == REGISTER


def test_a_column_mapped_by_hand_keeps_its_rows_directions(read):
    text = (
        "start,register,x,unit / 2024-01-15 00:00,Offtake,2,kWh / 2024-01-15 00:00,Injection,1,kWh"
    )
    assert read(text, [("import", "x")], interval="1h") == ["01-15 00:00 in=2 out=1 s=3600"]


def test_a_day_on_each_row(read):
    text = "Date,06:00,12:00,18:00,24:00,Total / 2024-01-15,1,3,2,1,7"
    assert read(text, units=["kWh"], values="interval") == [
        f"01-15 {hour:02}:00 in={kwh} s=21600" for hour, kwh in ((0, 1), (6, 3), (12, 2), (18, 1))
    ]


def test_no_header(read):
    text = "1705276800,7,1500500 / 1705278600,8,1501000"
    assert read(text, [("import", "3")], units=["Wh"], values="register") == REGISTER


def test_several_meters_each_in_their_own_zone(read):
    text = "meter,time,power_w\na,2024-01-15 12:00,1500\nb,2024-01-15 12:00,250"
    zones = {"a": "Asia/Kolkata", "b": "America/Chicago"}
    assert read(text, zones=zones, device=None, time_zone=None) == [
        "a 01-15 06:30 kW=1.5",
        "b 01-15 18:00 kW=0.25",
    ]
    assert read(text, where=[("meter", "b")]) == ["01-15 12:00 kW=0.25"]


def test_utc_in_the_header_beats_the_flag(read):
    text = "Date/time UTC,Power (kW) / 2024-01-15 12:00,1"
    assert read(text, time_zone="Asia/Tokyo") == ["01-15 12:00 kW=1"]


def test_phases_add_up_and_voltages_average(read):
    text = "time,L1 W,L2 W,Export W,L1 V,L2 V / 2024-01-15 12:00,100,400,200,229,233"
    assert read(text) == ["01-15 12:00 kW=0.3 V=231"]


def test_signs(read):
    net = "start,Net usage kWh / 2024-01-15 00:00,2 / 2024-01-15 01:00,-3"
    assert read(net) == ["01-15 00:00 in=2 out=0 s=3600", "01-15 01:00 in=0 out=3 s=3600"]
    minus = "start,Usage kWh,Export kWh / 2024-01-15 00:00,2,0 / 2024-01-15 01:00,0,-3"
    assert read(minus) == read(net)


def test_a_hole_does_not_stretch_an_interval(read):
    clocks = ("00:00", "00:15", "00:30", "06:00")
    text = "start,usage kWh" + "".join(f" / 2024-01-15 {clock},1" for clock in clocks)
    assert read(text) == [f"01-15 {clock} in=1 s=900" for clock in clocks]


def test_days_and_months_follow_the_calendar(read):
    days = "date,usage kWh / 2023-10-28,9 / 2023-10-29,8"
    assert read(days, time_zone="Europe/Brussels") == [
        "10-27 22:00 in=9 s=86400",
        "10-28 22:00 in=8 s=90000",
    ]
    months = [f"01-01 00:00 in=9 s={31 * 86400}", f"02-01 00:00 in=8 s={29 * 86400}"]
    assert read("month,usage kWh / Jan 2024,9 / Feb 2024,8") == months
    assert read("from,to,kWh / 2024-01-01,2024-01-31,9 / 2024-02-01,2024-02-29,8") == months


def test_numbered_hours_on_the_long_day(read):
    text = "Fecha;Hora;Consumo_kWh" + "".join(f" / 29/10/2023;{n};1" for n in range(1, 26))
    rows = read(text, time_zone="Europe/Madrid")
    assert (len(set(rows)), rows[0], rows[-1]) == (
        25,
        "10-28 22:00 in=1 s=3600",
        "10-29 22:00 in=1 s=3600",
    )


@pytest.mark.parametrize("day", ["2023-10-29", "2024-03-31"])
@pytest.mark.parametrize("label", ["start", "end", "end on the old clock", "both"])
@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("minutes", [15, 60])
def test_clock_changes(read, day, label, order, minutes):
    zone, step = ZoneInfo("Europe/Berlin"), timedelta(minutes=minutes)
    first = datetime.fromisoformat(f"{day} 00:00Z") - timedelta(hours=3)
    starts = [first + step * n for n in range(8 * 60 // minutes)]

    def stamp(start):
        begin, end = (time.astimezone(zone) for time in (start, start + step))
        times = {"start": [begin], "end": [end], "both": [begin, end]}.get(label, [begin + step])
        return ",".join(f"{time:%F %R}" for time in times)

    header = "start,end" if label == "both" else label.split()[0]
    lines = [f"{stamp(start)},{n % 7}" for n, start in enumerate(starts)][::order]
    assert read("\n".join([f"{header},usage kWh", *lines]), time_zone="Europe/Berlin") == [
        f"{start:%m-%d %R} in={n % 7} s={minutes * 60}" for n, start in enumerate(starts)
    ]


def test_bad_lines_are_set_aside_with_their_reason(read):
    text = (
        "time,power kW / soon,1 / 2024-03-31 01:00,2 / 2024-03-31 01:10,? / 2024-03-31 01:20,ERR"
        " / 2024-03-31 01:30,1,5 / 2024-03-31 02:30,4 / 2024-03-31 03:00,3"
    )
    assert read(text, time_zone="Europe/Berlin") == [
        "03-31 00:00 kW=2",
        "03-31 01:00 kW=3",
        "line 2: 'soon' is not a date and time",
        "line 5: 'power kW': 'ERR' is not a number",
        "line 6: it has 3 cells, and the header has 2",
        "line 7: 2024-03-31 02:30:00 does not exist in Europe/Berlin: the clocks went forward",
    ]


def test_a_misspelt_register_is_set_aside_and_not_lost(read):
    rows = [f"2024-01-15 10:{n:02},Offtake Night,1,kWh" for n in range(40)]
    rows[1] = rows[1].replace("Night", "Nihgt")
    rows[2] = rows[2].replace("Night", "Night!!x")
    rows[3] = rows[3].replace("kWh", "kHw")
    found = read("\n".join(["start,register,volume,unit", *rows]))
    assert len(found) == 40
    assert [row[:6] for row in found if "unlike" in row] == ["line 3", "line 4", "line 5"]


def series(header, *values, day="2024-01-15", hour=10):
    return header + "".join(f" / {day} {hour}:{n}0,{v}" for n, v in enumerate(values))


@pytest.mark.parametrize(
    ("text", "flags", "flag", "settled"),
    [
        (series("start,kWh", 1, 2, 3), {}, "--values", {"values": "register"}),
        (series("time,usage kWh", 3, 1, 2), {}, "--time-marks", {"time_marks": "end"}),
        (series("time,power", 3, 1), {}, "--unit", {"units": ["W"]}),
        (series("start,usage kWh", 3), {}, "--interval", {"interval": "15min"}),
        (series("time,kW", 3), {"time_zone": None}, "--time-zone", {"time_zone": "+01:00"}),
        (series("time,kW", 3), {"device": None}, "--device", {"device": "m"}),
        (series("time,kW,meter", "3,a", "4,b"), {}, "--where", {"device": None}),
        (series("time,Oven kW,Pump kW", "3,1"), {}, "--column", {"columns": [("power", "3")]}),
        (series("time,kW", 1) + series(" / time,kW", 4), {}, "several tables", {"as_is": True}),
        (series("time,kW", 1, 2, 3) + series("", 4, 5, 6), {}, "--as-is", {"as_is": True}),
        (
            series("time,kW", 1, 2, 3, day="2024-03-31", hour="02"),
            {"time_zone": "Europe/Berlin"},
            "--time-zone",
            {"time_zone": "+01:00"},
        ),
        (
            "from,to,Index kWh / 2024-01-15 00:00,2024-01-15 01:00,1500",
            {},
            "--time-marks",
            {"time_marks": "end"},
        ),
    ],
)
def test_each_ambiguity_names_the_flag_that_settles_it(read, text, flags, flag, settled):
    with pytest.raises(WaypostError, match=flag):
        read(text, **flags)
    rows = read(text, **flags | settled)
    assert rows
    assert all("=" in row for row in rows)
