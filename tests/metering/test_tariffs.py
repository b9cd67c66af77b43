"""Stating tariffs, assignments and prices, and what is refused."""

from datetime import date, timedelta
from decimal import Decimal

import psycopg
import pytest

from tests.metering.support import add_meter
from tests.metering.tariffs import (
    assign,
    demand,
    energy,
    fixed,
    midnight,
    rate,
    set_prices,
    set_tariff,
    terms,
)

FLAT = terms(energy(price=0.2))
REST = rate("rest", 0.1)
BLOCKS = [{"up_to": 100, "price": 1}, {"price": 2}]


def timed(holidays=None, **conditions):
    more = {"holidays": holidays} if holidays else {}
    return terms(energy(rate("peak", 0.3, **conditions), REST), **more)


# Terms, and words of the refusal or of its remedy.
REFUSED = [
    ({"charges": [energy(price=1)]}, "ISO 4217"),
    (terms(energy(price=1), currency="€"), "ISO 4217"),
    (terms(), 'needs "charges" as a list'),
    (FLAT | {"holiday": ["dec 25"]}, 'cannot have "holiday"'),
    (terms("Energy"), '"name" of charge 1'),
    (terms(energy(kind="power", price=1)), "energy, export_credit, demand, fixed, tax"),
    (terms(energy()), 'needs "price" as a number'),
    (terms(energy(price="0,25")), "decimal point"),
    (terms(energy(price=1e300)), 'needs "price" as a number'),
    (terms(energy(price=1), energy(price=2)), "is there twice"),
    (terms(energy(REST, price=1)), 'cannot have "price"'),
    (terms(energy(price=1, blocks=BLOCKS)), "mixes ways"),
    (terms(energy(price=1, plus=1)), "mixes ways"),
    (terms({"name": "Service", "kind": "fixed", "price": 1}), "day, month"),
    (terms(fixed(1) | {"season": "jun"}), 'cannot have "season"'),
    (terms({"name": "VAT", "kind": "tax", "percent": 21}, fixed(1)), "tax on nothing"),
    (terms(demand(series="spot")), 'cannot have "series"'),
    (terms(energy(series="spto")), "no series of prices"),
    (terms(energy(blocks=BLOCKS[:1])), "no price above 100"),
    (terms(energy(blocks=BLOCKS[::-1])), "rising order"),
    (terms(energy(blocks=[BLOCKS[0], *BLOCKS])), "rising order"),
    (terms(energy(rate("a", blocks=BLOCKS, hours="08:00-20:00"), REST)), "blocks_count"),
    (terms(energy(rate("a", 1), REST)), "two rates without conditions"),
    (terms(energy(rate("rest", 1, days="sat"), REST)), "two rates of one name"),
    (terms(energy(price=1, hours="00:00-23:45")), "no price at 23:45 on a Monday"),
    (terms(energy(rate("a", 1, season="jan-may"), rate("b", 1, season="jun 2-dec"))), "Jun 1"),
    (
        terms(energy(rate("a", 1, days="mon-fri"), rate("b", 1, days="sat")), holidays="dec 25"),
        "no price at 00:00 on a Sunday",
    ),
    (
        terms(demand(rate("a", 1, hours="07:00-17:15"), rate("b", 1, days="fri", season="jul"))),
        'both the rates "a" and "b" at 07:00 on a Friday in the season of Jul 1',
    ),
    (timed(hours="7-9"), "24-hour clock"),
    (timed(hours="07:10-09:00"), "quarter-hours"),
    (timed(hours="07:00-07:00"), "no span of a day"),
    (timed(hours="07:00-25:00"), "no span of a day"),
    (timed(hours=[]), "empty or not text"),
    (timed(hours=None), "empty or not text"),
    (timed(hours=[["07:00-09:00"], 7]), "empty or not text"),
    (timed(hours="22:00-06:00", days="mon-fri"), '"00:00-06:00, 22:00-24:00"'),
    (timed(days="weekdays"), '"mon-fri"'),
    (timed(days="mon-funday"), '"mon-fri"'),
    (timed(days="sat-holiday", holidays="dec 25"), '"mon-fri"'),
    (timed(days="holiday"), "the tariff lists none"),
    (timed(days="sat-sun", holidays="dec 25"), "what a holiday costs"),
    (timed(days="sat", holidays="25/12"), '"dec 25"'),
    (timed(days="sat", holidays="2026-02-30"), "which is no day"),
    (timed(days="sat", holidays="december"), "which is no day"),
    (timed(season="summer"), '"jun-sep"'),
    (timed(season="jun 31-sep"), '"jun-sep"'),
    (timed(season="nov-feb 28"), "leap years"),
    (timed(days="sat", when=[{"days": "sun"}]), 'Put them all in "when"'),
    (timed(when=[{"day": "sun"}]), 'cannot have "day"'),
    (timed(when=[{}]), "never applies"),
    (terms(energy(rate("a", 1, days="mon-sun"), REST)), "never applies"),
    (FLAT | {"description": "x" * 50_000}, "50,000 bytes"),
]


def refusal(call, *arguments, **options):
    with pytest.raises(psycopg.Error) as raised:
        call(*arguments, **options)
    error = raised.value
    assert error.sqlstate.startswith("WP4"), error
    return f"{error.diag.message_primary}. {error.diag.message_hint}"


def test_ambiguous_and_incomplete_terms_are_refused_with_the_remedy(db):
    said = [(words, refusal(set_tariff, db, stated)) for stated, words in REFUSED]
    assert [(words, text) for words, text in said if words not in text] == []
    assert db.rows("select * from metering.tariffs") == []


def test_written_terms_may_not_repeat_a_key(db):
    parse = "select metering._parse_terms(%s)"
    assert '"hours" twice' in refusal(db.value, parse, '{"charges": [{"hours": 1, "hours": 2}]}')
    assert "not JSON at line 2" in refusal(db.value, parse, '{"currency": "EUR",\n}')
    assert db.value(parse, '{"a": [{"b": 1}, {"b": 2}]}') == {"a": [{"b": 1}, {"b": 2}]}


def test_holidays_in_each_spelling(db):
    holidays = ["Dec 25", "2024-03-29, 4th Thursday of November", "last mon of may", "feb 29"]
    days = db.column(
        """select day::text from metering._bill_days(
            '{[2024-01-01,2026-01-01)}', metering._holidays(%s)
        ) where weekday = 7""",
        {"holidays": holidays},
    )
    assert days == [
        *("2024-02-29", "2024-03-29", "2024-05-27", "2024-11-28", "2024-12-25"),
        *("2025-05-26", "2025-11-27", "2025-12-25"),
    ]


def test_terms_are_dated_rows_that_stay_while_they_are_needed(db):
    add_meter(db)
    set_tariff(db, FLAT, since="2024-01-01")
    set_tariff(db, terms(energy(price=0.3)), since="2024-07-01")
    stamps = db.rows("select updated_at from metering.tariffs")
    set_tariff(db, FLAT, since="2024-01-01")
    assert db.rows("select updated_at from metering.tariffs") == stamps
    spans = "select since::text, until::text from metering.tariffs order by 1"
    assert db.rows(spans) == [("2024-01-01", "2024-07-01"), ("2024-07-01", None)]

    assert assign(db, device="m") == date(2024, 1, 1)
    remove = "select metering.remove_tariff('default', 't', %s)"
    assert "Unassign it first" in refusal(db.execute, remove, None)
    assert "Unassign it first" in refusal(db.execute, remove, "2024-01-01")
    assert "no tariff" in refusal(db.execute, remove, "2024-01-02")
    db.execute(remove, "2024-07-01")
    assert db.rows(spans) == [("2024-01-01", None)]
    db.execute("select metering.unassign_tariff('default', '2024-01-01', device => 'm')")
    db.execute(remove, None)
    assert db.rows(spans) == []


def test_assignments(db):
    add_meter(db)
    set_tariff(db, FLAT)
    set_tariff(db, FLAT, "u")
    assign(db, site="UTC", billing_day=15)
    for options, words in [
        ({}, "either `site` or `device`"),
        ({"site": "UTC", "device": "m"}, "either `site` or `device`"),
        ({"device": "x"}, "no meter"),
        ({"device": "m", "name": "x"}, "no tariff"),
        ({"device": "m", "since": "2017-12-31"}, "no terms before 2018-01-01"),
        ({"device": "m", "until": "2018-01-01"}, "ends before it starts"),
        ({"device": "m", "since": "infinity"}, "between 1970 and 2200"),
        ({"device": "m", "billing_day": 32}, "from 1 to 31"),
        ({"site": "UTC", "name": "u"}, "the new one takes over"),
    ]:
        assert words in refusal(assign, db, **options)
    assign(db, "u", site="UTC", since="2020-01-01", until="2021-01-01")
    assert db.rows(
        "select tariff, until::text, billing_day from metering.tariff_assignments order by since"
    ) == [("t", "2020-01-01", 15), ("u", "2021-01-01", 15)]
    db.execute("select metering.remove_site('default', 'UTC', 'closed', true)")
    assert db.rows("select * from metering.tariff_assignment") == []


def test_prices(db):
    start = midnight("2024-03-01") - timedelta(hours=1)
    hours = [{"time": start + timedelta(hours=n), "price": p} for n, p in enumerate((80.5, -3))]
    assert set_prices(db, hours + hours[:1], per="MWh") == 2
    assert set_prices(db, [{"time": start, "price": None}], minutes=15) == 1
    assert set_prices(db, [{"time": "2024-03-01T01:30+01:00", "price": "0.1"}], minutes=30) == 1
    assert db.column("select price from metering.prices order by quarter") == [
        Decimal(price) for price in ["0.0805"] * 3 + ["-0.003"] * 2 + ["0.1"] * 2
    ]
    for rows, options, words in [
        (hours, {"per": "Wh"}, "kWh or MWh"),
        (hours, {"currency": "USD"}, "another currency"),
        (hours, {"minutes": None}, "Give `minutes`"),
        (hours, {"minutes": 5}, "whole quarter-hours"),
        (hours, {"minutes": 120}, "two prices for 2024-03-01T00:00"),
        ([{"time": "2024-03-01T00:00", "price": 1}], {}, "with an offset"),
        ([hours[0], {"time": start, "value": 1}], {}, 'price 2 needs "price"'),
    ]:
        assert words in refusal(set_prices, db, rows, **options)
    assert "is in EUR" in refusal(set_tariff, db, terms(energy(series="spot"), currency="USD"))


def test_items_make_the_same_rows_in_another_database_in_any_order(db):
    add_meter(db)
    set_prices(db, [{"time": midnight("2024-03-01"), "price": 0.1}])
    set_tariff(db, terms(energy(series="spot")))
    set_tariff(db, FLAT, since="2024-01-01")
    assign(db, device="m", billing_day=31)
    assign(db, site="UTC", until="2024-01-01")
    db.execute("select metering.remove_tariff('default', 't', '2024-01-01')")
    query = "select batch_type, item from metering._tariff_items order by uuid"
    items = db.rows(query)
    assert len(items) == 5
    for table in ("tariff", "tariff_assignment", "price_day"):
        db.execute(f"delete from metering.{table}")
    take = "select metering._take_tariff_item(core._tenant_id('default'), %s, %s)"
    for kind, item in items[::-1] + items:
        db.execute(take, kind, item)
        assert refusal(db.execute, take, kind, item | {"since": "x", "day": None})
    assert db.rows(query) == items
