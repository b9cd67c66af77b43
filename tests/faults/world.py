"""What really happened at a site, drawn from a seed."""

import random
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

from tests.shipments.model import Label, Listing
from tests.shipments.site import PLACES, ROLES
from tests.tracking.model import Read

ZONE = "Europe/Brussels"
LOCATIONS = PLACES | {f"reader-{n}": f"Zone {n // 2}" for n in range(12)}
_READERS = [device for device in LOCATIONS if device not in PLACES]


class Measurement(NamedTuple):
    device: str
    time: datetime
    active_power_kw: float
    energy_imported_kwh: float


class Week(NamedTuple):
    """Shipments whose baskets, labels and load numbers no other week uses."""

    listings: list
    labels: list
    reads: list


class World:
    """At least `size` tag reads and measurements, about half of each, all different."""

    def __init__(self, seed, size):
        rng = random.Random(seed)
        self.weeks = [_week(rng, number) for number in range(max(1, size // 40_000))]
        self.shipping_reads = [read for week in self.weeks for read in week.reads]
        self.roaming_reads = _roaming(rng, size // 2 - len(self.shipping_reads))
        self.measurements, self.true_registers = [], {}
        meters = max(4, min(50, size // 2000))
        for number in range(meters):
            self._meter(rng, f"meter-{number}", -(-(size - size // 2) // meters))

    @property
    def reads(self):
        return self.shipping_reads + self.roaming_reads

    def _meter(self, rng, device, count):
        """Six days that straddle the age of compression, with a glitch to zero now and then."""
        today = datetime.now(UTC).replace(hour=0, minute=0, second=0, microsecond=0)
        start = today - timedelta(days=10, seconds=rng.randrange(60))
        step = timedelta(seconds=6 * 86_400 // count)
        watt_hours, points = rng.randrange(10**7, 10**8), []
        for n in range(count):
            watt_hours += rng.randrange(1, 200)
            time, register = start + n * step, watt_hours / 1000
            if n % 50 == 25 and n < count - 5 and rng.random() < 0.2:
                register = 0.0
            else:
                points.append((time, register))
            self.measurements.append(
                Measurement(device, time, rng.randrange(9000) / 1000, register)
            )
        self.true_registers[device] = points

    def furnish(self, db):
        """Tell a new site its readers, doors and meters."""
        for pair in LOCATIONS.items():
            db.execute("select tracking.map_device('default', %s, %s)", *pair)
        for pair in ROLES.items():
            db.execute("select tracking.set_location_role('default', %s, %s)", *pair)
        db.execute("select metering.add_site('default', 'Plant', %s)", ZONE)
        for device in self.true_registers:
            db.execute("select metering.add_device('default', 'Plant', %s)", device)


def _roaming(rng, count):
    """Assets that linger, move on, and bounce between neighbouring zones."""
    reads, assets = [], max(10, count // 200)
    for number in range(assets):
        epc, reader = f"3034{number:020X}", rng.randrange(len(_READERS))
        time = datetime(2025, 5, 5, tzinfo=UTC)
        for _ in range(-(-count // assets)):
            time += timedelta(milliseconds=rng.choice([250, 3000, 40_000, 200_000, 900_000]))
            if rng.random() < 0.3:
                reader = (reader + rng.choice([-2, -1, 1, 2])) % len(_READERS)
            reads.append(Read(_READERS[reader], epc, time, rng.randint(1, 4), -rng.randint(30, 80)))
    return reads


def _week(rng, number):
    """Four days of packing, shipping and returns, with revised manifests and missed reads."""
    monday = datetime(2015, 1, 5, 4, tzinfo=UTC) + timedelta(weeks=number)
    baskets = [f"BA{number:04X}{n:02X}" for n in range(80)]
    listings, labels, reads = [], [], set()

    def pass_by(device, time, epcs, chance):
        for epc in epcs:
            for _ in range(3 * (rng.random() < chance)):
                reads.add(Read(device, epc, time + timedelta(seconds=rng.randint(-20, 20))))

    for day in range(4):
        time = dawn = monday + timedelta(days=day)
        free = rng.sample(baskets, len(baskets))
        for load in (f"W{number}-A", f"W{number}-B"):
            oblpns = tuple(f"{load}-{day}{n}" for n in range(4))
            for status in ["planned", rng.choice(["shipped"] * 4 + ["planned", "cancelled"])]:
                issued_at = monday - timedelta(hours=9, minutes=-len(listings))
                listings.append(Listing(issued_at, load, dawn + timedelta(hours=3), status, oblpns))
            for oblpn in oblpns:
                time += timedelta(minutes=5)
                stack = [free.pop() for _ in range(5)]
                labels.append(Label(time, f"{oblpn}.jpg", oblpn))
                pass_by("gantry", time, stack, 0.95)
                pass_by("out", time + timedelta(hours=2), stack, 0.8)
                pass_by("in", time + timedelta(hours=14), stack, 0.7)
    return Week(listings, labels, sorted(reads))
