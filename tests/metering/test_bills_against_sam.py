"""A year of bills under unlike tariffs, against the utility rate model of NREL's SAM.

SAM's year has 365 days, starts on a Monday and has no summer time, as 2018 had in Phoenix. It does
not round. So each month's lines must match it before they are rounded, and the bill may then differ
by the half cent that each of its lines is rounded by.
"""

import math
import random
from decimal import Decimal

from PySAM import Utilityrate5

from tests.metering.support import add_meter, ingest
from tests.metering.tariffs import (
    QUARTER,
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

ZONE = "America/Phoenix"
START = midnight("2018-01-01", ZONE)
HOURS, NO_LIMIT = 8760, 1e38
SEEDED = random.Random(18)


def _load(hour):
    """A workshop with solar panels, in kW that are whole watt-hours in a quarter-hour."""
    summer = math.sin(math.pi * hour / HOURS)
    work = 30 * (7 <= hour % 24 < 19 and hour // 24 % 7 < 5) * SEEDED.uniform(0.5, 1.2 + summer)
    sun = 35 * max(math.sin(math.pi * (hour % 24 - 6) / 12), 0) * SEEDED.uniform(0.2, 1)
    return round((6 + 9 * summer + work - sun) / 4, 3) * 4


KW = [_load(n / 4) for n in range(4 * HOURS)]
SPOT = [round(SEEDED.gauss(60 + 40 * math.sin(n / 3.82), 35), 2) for n in range(HOURS)]


def _table(period):
    return [[period(month, hour) for hour in range(24)] for month in range(1, 13)]


def _schedules(kind, weekday, weekend):
    return {
        f"ur_{kind}_sched_weekday": _table(weekday),
        f"ur_{kind}_sched_weekend": _table(weekend),
    }


def _one(_month, _hour):
    return 1


def _blocks(*steps):
    return [{"price": p} | ({} if top == NO_LIMIT else {"up_to": top}) for top, p in steps]


def _tiers(period, *steps, sell=0):
    return [[period, n, top, 0, price, sell] for n, (top, price) in enumerate(steps, 1)]


def _export(**more):
    return energy(name="Export", kind="export_credit", **more)


LOW = ((2000, 0.0912), (7000, 0.1234), (NO_LIMIT, 0.1711))
HIGH = ((2000, 0.1507), (7000, 0.1999), (NO_LIMIT, 0.2843))

# Each as we state it, and as SAM does.
TARIFFS = {
    "seasons and times of use": (
        [
            energy(
                rate("summer peak", 0.3417, season="may-oct", days="mon-fri", hours="15:00-20:00"),
                rate("winter peak", 0.2189, season="nov-apr", hours="06:00-09:00, 17:00-21:00"),
                rate("off-peak", 0.0873),
            ),
            _export(price=0.0461),
            fixed(32.44),
        ],
        _schedules(
            "ec",
            lambda m, h: (
                1 + (15 <= h < 20) if 5 <= m <= 10 else 1 + 2 * (6 <= h < 9 or 17 <= h < 21)
            ),
            lambda m, h: 1 if 5 <= m <= 10 else 1 + 2 * (6 <= h < 9 or 17 <= h < 21),
        )
        | {
            "ur_ec_tou_mat": [
                [n, 1, NO_LIMIT, 0, price, 0.0461]
                for n, price in enumerate((0.0873, 0.3417, 0.2189), 1)
            ],
            "ur_monthly_fixed_charge": 32.44,
        },
    ),
    "monthly blocks by season": (
        [
            energy(
                rate("summer", blocks=_blocks(*HIGH), season="jun-sep"),
                rate("rest", blocks=_blocks(*LOW)),
            )
        ],
        _schedules("ec", *[lambda m, _: 1 + (6 <= m <= 9)] * 2)
        | {"ur_ec_tou_mat": _tiers(1, *LOW) + _tiers(2, *HIGH)},
    ),
    "blocks with times of use": (
        [
            energy(
                rate("day", blocks=_blocks(*HIGH), hours="08:00-20:00"),
                rate("night", blocks=_blocks(*LOW)),
                blocks_count="all",
            )
        ],
        _schedules("ec", *[lambda _, h: 1 + (8 <= h < 20)] * 2)
        | {"ur_ec_tou_mat": _tiers(1, *LOW) + _tiers(2, *HIGH), "ur_metering_option": 0},
    ),
    "demand": (
        [
            energy(price=0.0655),
            demand(name="Facilities", blocks=_blocks((50, 7.25), (NO_LIMIT, 4.1))),
            demand(rate("peak", 18.62, season="jun-sep", days="mon-fri", hours="12:00-18:00")),
            fixed(210),
        ],
        _schedules("dc", lambda m, h: 1 + (6 <= m <= 9 and 12 <= h < 18), _one)
        | {
            "ur_ec_tou_mat": _tiers(1, (NO_LIMIT, 0.0655)),
            "ur_dc_enable": 1,
            "ur_dc_flat_mat": [
                row for m in range(12) for row in ([m, 1, 50, 7.25], [m, 2, NO_LIMIT, 4.1])
            ],
            "ur_dc_tou_mat": [[1, 1, NO_LIMIT, 0], [2, 1, NO_LIMIT, 18.62]],
            "ur_monthly_fixed_charge": 210,
        },
    ),
    "dynamic prices": (
        [energy(series="spot", factor=1.08, plus=0.021), _export(series="spot", plus=-0.01)],
        {
            "ur_en_ts_buy_rate": 1,
            "ur_ts_buy_rate": [p / 1000 * 1.08 + 0.021 for p in SPOT for _ in range(4)],
            "ur_en_ts_sell_rate": 1,
            "ur_ts_sell_rate": [p / 1000 - 0.01 for p in SPOT for _ in range(4)],
        },
    ),
}


def sam_bills(rates):
    model = Utilityrate5.new()
    net_billing = {"ur_metering_option": 2, "rate_escalation": [0]}
    # Under net metering, SAM fills blocks from the month's sum as we do. It would also set export
    # against import, so it is told of none.
    exports = rates.get("ur_metering_option") != 0
    free = _schedules("ec", _one, _one) | {"ur_ec_tou_mat": _tiers(1, (NO_LIMIT, 0))}
    model.assign(
        {
            "Lifetime": {
                "analysis_period": 1,
                "inflation_rate": 0,
                "system_use_lifetime_output": 0,
            },
            "SystemOutput": {"gen": [max(-kw, 0) * exports for kw in KW], "degradation": [0]},
            "Load": {"load": [max(kw, 0) for kw in KW]},
            "ElectricityRates": net_billing | free | rates,
        }
    )
    model.execute()
    return model.Outputs.year1_monthly_utility_bill_w_sys


def register_readings():
    imported = exported = 1000
    for n, kw in enumerate([0, *KW]):
        imported, exported = (
            round(imported + max(kw, 0) / 4, 3),
            round(exported - min(kw, 0) / 4, 3),
        )
        registers = {"energy_imported_kwh": imported, "energy_exported_kwh": exported}
        yield {"device": "m", "time": START + n * QUARTER} | registers


def test_a_year_of_each_tariff(db):
    add_meter(db, zone=ZONE)
    rows = list(register_readings())
    for first in range(0, len(rows), 5000):
        ingest(db, rows[first : first + 5000])
    spot = [{"time": START + 4 * n * QUARTER, "price": price} for n, price in enumerate(SPOT)]
    set_prices(db, spot, currency="USD", per="MWh")

    for name, (charges, rates) in TARIFFS.items():
        set_tariff(db, terms(*charges, currency="USD"), name)
        assign(db, name, site=ZONE, since="2018-01-01", until="2019-01-01")
        ours = db.rows("select amount, lines, doubts from metering.bills order by month")
        differences = []
        for (amount, lines, doubts), theirs in zip(ours, sam_bills(rates), strict=True):
            assert doubts == []
            exact = [
                line["quantity"] * line["price"] * (-1 if line["kind"] == "export_credit" else 1)
                for line in lines
            ]
            assert abs(sum(exact) - theirs) < 0.0001, name
            assert all(
                abs(e - line["amount"]) < 0.00501 for e, line in zip(exact, lines, strict=True)
            )
            assert amount == sum(Decimal(str(line["amount"])) for line in lines)
            differences.append(abs(amount - Decimal(f"{theirs:.2f}")))
        print(f"{name}: {differences.count(0)} months equal, the others within {max(differences)}")
