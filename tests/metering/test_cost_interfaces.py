"""Tariffs, bills and demand over HTTP and on the command line."""

import csv
import json

import pytest

from tests.metering.support import add_meter
from tests.metering.tariffs import draw, energy, fixed, terms
from waypost.errors import WaypostError
from waypost.files import ReadOptions
from waypost.files.prices import read_prices

TERMS = terms(energy(series="spot", plus=0.05), fixed(0.1, "day", name="=Standing"))
APRIL = {"since": "2024-04-01", "until": "2024-05-01"}


@pytest.fixture
def meter(db):
    add_meter(db)
    draw(db, "2024-04-01", "2024-04-02", lambda t: 8 if t.hour == 9 else 2)


@pytest.mark.one_server("only a site is given meters and tariffs this way")
@pytest.mark.usefixtures("meter")
def test_over_http(db, api):
    admin, reader = api("admin"), api("read")

    def get(path, **query):
        return reader.get(f"/api/metering/{path}", params=query).raise_for_status()

    prices = [{"time": "2024-04-01T00:00:00Z", "until": "2024-04-02T00:00:00Z", "price": 100.1}]
    body = {"series": "spot", "currency": "EUR", "per": "MWh", "prices": prices}
    assert admin.post("/api/metering/prices", json=body).json() == {"prices": 1}
    address = "/api/metering/tariffs/Spot?since=2024-04-01"
    refused = admin.put(address, json=terms(energy(price=1, days="mon-fri")))
    assert (refused.status_code, "Saturday" in refused.json()["message"]) == (400, True)
    assert admin.put(address, json=TERMS).status_code == 204
    body = {"tariff": "Spot", "site": "UTC", "until": "2024-04-02"}
    assert admin.post("/api/metering/tariff-assignments", json=body).json() == {
        "since": "2024-04-01"
    }

    assert [tariff["terms"] for tariff in get("tariffs").json()] == [TERMS]
    assert get("tariff-assignments").json()[0]["billing_day"] == 1
    assert get("price-series").json()[0]["quarters"] == 96
    first = get("prices", series="spot", limit=90).json()
    assert first["items"][0] == {"quarter": prices[0]["time"], "price": "0.1001", "currency": "EUR"}
    assert len(get("prices", series="spot", after=first["next"]).json()["items"]) == 6

    (bill,) = get("bills", site="UTC", **APRIL).json()
    assert [(line["price"], line["amount"]) for line in bill["lines"]] == [
        ("0.1501", "8.11"),
        ("0.1", "0.10"),
    ]
    assert (bill["amount"], bill["is_complete"], get("bills").json()) == ("8.21", True, [])
    rows = list(csv.DictReader(get("bill-lines", format="csv", **APRIL).text.splitlines()))
    assert [(row["item"], row["amount"]) for row in rows] == [
        ("Energy", "8.11"),
        ("'=Standing", "0.10"),
    ]
    assert [(c["amount"], c["currency"]) for c in get("tenant-costs").json()] == [("8.21", "EUR")]
    assert reader.get("/api/metering/bills?site=nowhere").status_code == 404
    db.execute("select core.create_tenant('other')")
    assert api("read", "other").get("/api/metering/bills", params=APRIL).json() == []

    assert admin.delete("/api/metering/tariffs/Spot").status_code == 409
    admin.delete("/api/metering/tariff-assignments?site=UTC&since=2024-04-01").raise_for_status()
    admin.delete("/api/metering/tariffs/Spot").raise_for_status()
    assert get("tariffs").json() == get("bills", **APRIL).json() == []


@pytest.mark.one_server("only a site is given meters and tariffs this way")
@pytest.mark.usefixtures("meter")
def test_on_the_command_line(cli, tmp_path):
    prices, stated = tmp_path / "prices.csv", tmp_path / "terms.json"
    prices.write_text("time,price\n" + "".join(f"2024-04-01 {h}:00,0.1\n" for h in range(23)))
    stated.write_text(json.dumps(TERMS), encoding="utf-16")
    flags = "--series spot --currency EUR --per kwh --minutes 60 --time-zone UTC"
    assert "Prices: 23" in cli("import", "prices", prices, *flags.split()).stdout
    cli("tariffs", "set", "Spot", stated, "--since", "2024-04-01")
    assert json.loads(cli("tariffs", "show", "Spot").stdout) == TERMS
    cli("tariffs", "assign", "Spot", "--device", "m", "--until", "2024-04-02")
    shown = cli("bills", "show", "--month", "2024-04").stdout
    assert "Total: 7.90 EUR" in shown
    assert "2024-04-01 23:00 to 2024-04-02 00:00: The series has no price" in shown
    (bill,) = json.loads(cli("bills", "list", "--since", "2024-01", "--json").stdout)
    assert (bill["amount"], bill["is_complete"]) == ("7.90", False)


@pytest.mark.one_server("only a site is given meters and tariffs this way")
@pytest.mark.usefixtures("meter")
def test_sub_meters_and_demand(db, api, cli):
    admin = api("admin")
    body = {"site": "UTC", "device": "oven", "parent": "m", "role": "load"}
    admin.post("/api/metering/devices", json=body).raise_for_status()
    cli("meters", "add", "roof", "--site", "UTC", "--parent", "m", "--role", "generation")
    assert admin.patch("/api/metering/devices/m", json={"parent": "oven"}).status_code == 409
    draw(db, "2024-04-01", "2024-04-02", 1, "oven")
    draw(db, "2024-04-01", "2024-04-02", -0.5, "roof")

    def get(path, **query):
        return admin.get(f"/api/metering/{path}", params=query).raise_for_status().json()

    assert [(m["parent"], m["role"]) for m in get("devices")][1:] == [
        ("m", "load"),
        ("m", "generation"),
    ]
    (month,) = get("monthly", per="site")["items"]
    figures = ("kwh_imported", "kwh_generated", "kwh_consumed", "peak_demand_kw")
    assert [month[name] for name in figures] == [54, 12, 66, 8]
    assert month["peak_demand_at"] == "2024-04-01T09:00:00Z"
    (printed,) = json.loads(cli("meters", "totals", "--since", "2024-04-01", "--json").stdout)
    assert [printed[name] for name in figures] == [54, 12, 66, 8]

    span = {"since": "2024-04-01T08:45:00Z", "until": "2024-04-01T09:15:00Z"}
    assert [row["demand_kw"] for row in get("demand", site="UTC", **span)] == [2, 8]
    printed = cli("meters", "demand", "--device", "oven", "--until", span["until"], "--json").stdout
    assert [row["demand_kw"] for row in json.loads(printed)] == [1] * 37
    assert [row["kwh_unmetered"] for row in get("unmetered", period="month", **APRIL)] == [42]
    assert cli("meters", "unmetered", "--since", "2024-04-01").stdout.split()[-1] == "42.0"


def test_a_markets_file_with_the_hour_that_repeats():
    hours = [("01", "02", "80,5"), ("02", "03", "-1,25"), ("02", "03", "70"), ("03", "04", "")]
    text = "MTU (CET/CEST);Day-ahead Price [EUR/MWh]\n" + "".join(
        f"27.10.2024 {start}:00 - 27.10.2024 {end}:00;{price}\n" for start, end, price in hours
    )
    _, prices = read_prices(text.encode(), ReadOptions(), "Europe/Brussels")
    assert [(row["time"][8:16], row["price"]) for row in prices] == [
        ("26T23:00", 80.5),
        ("27T00:00", -1.25),
        ("27T01:00", 70),
    ]
    with pytest.raises(WaypostError, match="line 4"):
        read_prices(text.replace(";70", ";dear").encode(), ReadOptions(), "Europe/Brussels")
