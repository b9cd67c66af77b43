"""Payloads that a mapping reads, against the same reads in a built-in shape."""

import json
import statistics
from collections.abc import Callable
from typing import Any

from bench._harness import Bench, seconds
from waypost.postgres.database import Connection, connect, one

START = 1_772_439_330_000_000
_CALL = "select accepted from core.ingest_payload('default', 'reads', 'r', %b, %s)"
_MQTT = "select accepted from core.ingest_messages(%b, %b)"

Shape = Callable[[list[int]], Any]


def _time(n: int) -> str:
    return f"2026-03-02T{n // 3_600_000:02}:{n // 60_000 % 60:02}:{n % 60_000 / 1000:06.3f}Z"


def _zebra(numbers: list[int]) -> Any:
    return [
        {"timestamp": _time(n), "data": {"idHex": _epc(n), "antenna": 1, "peakRssi": -51}}
        for n in numbers
    ]


def _speedway(numbers: list[int]) -> Any:
    return {
        "tag_reads": [
            {"firstSeenTimestamp": _time(n), "epc": _epc(n), "antennaPort": 1, "peakRssi": -51}
            for n in numbers
        ]
    }


def _keonn(numbers: list[int]) -> Any:
    return {
        "reads": [
            {"ts": str(START // 1000 + n), "epc": _epc(n), "antenna": "1", "rssi": "-51"}
            for n in numbers
        ]
    }


def _form(numbers: list[int]) -> Any:
    lines = "%0A".join(f"1%2C%22{_epc(n)}%22%2C{START + n * 1000}%2C-51" for n in numbers)
    return f"field_names=antenna_port%2Cepc%2Cfirst_seen_timestamp%2Cpeak_rssi&field_values={lines}"


def _epc(n: int) -> str:
    return f"3316451F8C0003{n * 7919 % 10_000:010X}"


SHAPES: dict[str, tuple[str | None, Shape]] = {
    "Zebra": (None, _zebra),
    "Speedway Connect's JSON": ("speedway-connect", _speedway),
    "Keonn, all in strings": ("keonn", _keonn),
    "Speedway Connect's form": ("speedway-connect", _form),
}


def _rate(db: Connection, name: str, first: int, per_message: int) -> float:
    """Reads a second for one commit of 1,000: in one call, or as a listener's batch."""
    mapping, shape = SHAPES[name]
    bodies = [
        shape(list(range(n, n + per_message))) for n in range(first, first + 1000, per_message)
    ]
    payloads = [(b if isinstance(b, str) else json.dumps(b)).encode() for b in bodies]
    query, arguments = (
        (_CALL, [payloads[0], mapping])
        if len(payloads) == 1
        else (_MQTT, [[f"{mapping}/r"] * len(payloads), payloads])
    )

    def store() -> None:
        assert one(db.execute(query, arguments))["accepted"] == 1000

    return 1000 / seconds(store)


def run(bench: Bench) -> None:
    with bench.database() as url, connect(url, "bench") as db:
        for mapping, _ in SHAPES.values():
            query = "select core.add_route('default', %s, 'reads', mapping => %s)"
            db.execute(query, [f"{mapping}/+", mapping])
        first = 0
        for per_message in (1000, 1):
            rates: dict[str, list[float]] = {name: [] for name in SHAPES}
            # The shapes take turns, so that each meets the table at the same size.
            for _ in range(bench.size(30, 5)):
                for name in SHAPES:
                    rates[name].append(_rate(db, name, first := first + 1000, per_message))
            baseline = statistics.median(rates.pop("Zebra"))
            for name, each in rates.items():
                work = f"{name}, {per_message:,} to a message"
                bench.ratio(work, statistics.median(each), baseline, "reads/s", "Zebra", ">= 0.5")
