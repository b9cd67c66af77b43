"""What really happened at a site, drawn from a seed, in chapters that are made one at a time.

A chapter is a week of tag reads and shipments, and the whole history of a few meters of its own.
Roaming assets live through several chapters; all else belongs to one.
"""

import random
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

from tests.shipments.model import Label, Listing
from tests.shipments.site import PLACES, ROLES
from tests.tracking.model import Read

ZONE = "Europe/Brussels"
LOCATIONS = PLACES | {f"reader-{n}": f"Zone {n // 2}" for n in range(12)}
WEEK = timedelta(weeks=1)
# The last week must lie in the past, which bounds the size.
FIRST_WEEK, MOST_FACTS = datetime(2005, 1, 3, tzinfo=UTC), 20_000_000
CHAPTER_FACTS, FEWEST_CHAPTERS, METERS_A_CHAPTER, CHAPTERS_OF_LIFE = 20_000, 8, 2, 8
# Tracking weighs each read against all corrections of reads, so their number does not grow with
# the size: about so many chapters have some.
CORRECTED_CHAPTERS = 40
_READERS = [device for device in LOCATIONS if device not in PLACES]

# A tenant's own mapping, for a gateway that sends watts and watt-hours.
GATEWAY = {
    "kind": "meters",
    "items": "$.samples[*]",
    "rules": [
        {"field": "time", "path": "$.at"},
        {"field": "active_power_kw", "path": "$.w", "unit": "W"},
        {"field": "energy_imported_kwh", "path": "$.wh", "unit": "Wh"},
    ],
}


class Measurement(NamedTuple):
    device: str
    time: datetime
    active_power_kw: float
    energy_imported_kwh: float


class Correction(NamedTuple):
    """`arguments` are those of the schema's function `correct`. No two have one reason."""

    schema: str
    reason: str
    arguments: dict
    is_undone: bool


class World:
    """At least `size` tag reads and measurements, about half of each, all different."""

    def __init__(self, seed, size):
        self.seed = seed
        self.chapters = max(FEWEST_CHAPTERS, -(-size // CHAPTER_FACTS))
        self.chapter_facts = -(-size // self.chapters)
        self.today = datetime.now(UTC).replace(hour=0, minute=0, second=0, microsecond=0)

    def furnish(self, db):
        """Tell a new site its readers, doors and meters, in words that the first release knows."""
        for pair in LOCATIONS.items():
            db.execute("select tracking.map_device('default', %s, %s)", *pair)
        for pair in ROLES.items():
            db.execute("select tracking.set_location_role('default', %s, %s)", *pair)
        db.execute("select metering.add_site('default', 'Plant', %s)", ZONE)
        meters = [device for number in range(self.chapters) for device in _meters(number)]
        db.execute("select metering.add_device('default', 'Plant', unnest(%s::text[]))", meters)


def modernize(db):
    """Turn on what the first release lacked. Its reads are then weighed again."""
    db.execute("select core.set_setting('default', 'tracking.evidence_window', '5 seconds')")
    db.execute("select core.set_mapping('default', 'gateway', %s)", GATEWAY)
    db.execute("select core.add_route('default', 'gateway/+', 'meters', mapping => 'gateway')")
    db.execute("select core.add_route('default', 'keonn/+', 'reads', mapping => 'keonn')")


def _meters(number):
    return [f"meter-{number}-{n}" for n in range(METERS_A_CHAPTER)]


class Chapter:
    """Its reads are as the readers sent them, before any correction."""

    def __init__(self, world, number):
        self.number, self.start = number, FIRST_WEEK + number * WEEK
        self.listings, self.labels, self.corrections = [], [], []
        self._rng = random.Random(f"{world.seed} {number}")
        half = -(-world.chapter_facts // 2)
        self.shipping_reads = self._ship(days=max(1, min(4, half // 2000)))
        newcomers = max(1, half // 1000)
        serials = range(number * newcomers, (number + CHAPTERS_OF_LIFE) * newcomers)
        self.assets = [f"3034{serial:020X}" for serial in serials]
        each = max(20, -((len(self.shipping_reads) - half) // len(self.assets)))
        self.roaming_reads = [read for epc in self.assets for read in self._roam(epc, each)]
        if number % -(-world.chapters // CORRECTED_CHAPTERS) == 0:
            # A correction is refused for a tag that was never read, and the newer may be under way.
            self._correct_reads(self.assets[: len(self.assets) // 2])
        self.meters = {
            device: self._measure(device, world.today, -(-half // METERS_A_CHAPTER))
            for device in _meters(number)
        }
        self.reads = self.shipping_reads + self.roaming_reads
        self.facts = len(self.reads) + sum(map(len, self.meters.values()))

    def _correct(self, schema, action, **arguments):
        reason = f"chapter {self.number}, correction {len(self.corrections)}"
        is_undone = self._rng.random() < 0.4
        self.corrections.append(
            Correction(schema, reason, {"action": action} | arguments, is_undone)
        )

    def _span(self, events):
        """From one event's time to just after another's, so that its ends are put to the test."""
        since, until = sorted(event.time for event in self._rng.sample(events, 2))
        return {"since": since, "until": until + timedelta(seconds=1)}

    def _roam(self, epc, count):
        """It lingers, moves on and bounces, and now and then another reader hears it too."""
        rng, reads = self._rng, {}
        time, reader = self.start + timedelta(hours=4), rng.randrange(len(_READERS))

        def hear(reader, time, rssi):
            device = _READERS[reader % len(_READERS)]
            reads[device, time] = Read(device, epc, time, rng.randint(1, 4), rssi)

        while len(reads) < count:
            time += timedelta(milliseconds=rng.choice([250, 250, 3000, 40_000, 200_000, 900_000]))
            if rng.random() < 0.2:
                reader += rng.choice([-2, -1, 1, 2])
            hear(reader, time, -rng.randint(40, 65))
            if rng.random() < 0.1:
                near = time + timedelta(milliseconds=rng.randint(-3000, 3000))
                hear(reader + rng.choice([-2, 2]), near, -rng.randint(58, 80))
        return reads.values()

    def _ship(self, days):
        """Packing, shipping and returns, with revised manifests, and missed and stray reads."""
        rng, reads = self._rng, {}
        baskets = [f"BA{self.number:04X}{n:02X}" for n in range(80)]

        def pass_by(device, time, epcs, chance):
            for epc in epcs:
                for _ in range(3 * (rng.random() < chance)):
                    moment = time + timedelta(seconds=rng.randint(-20, 20))
                    reads[device, epc, moment] = Read(device, epc, moment)
                    if rng.random() < 0.03:
                        door = rng.choice(["in", "out"])
                        moment += timedelta(milliseconds=rng.choice([-1500, 500, 8500]))
                        reads[door, epc, moment] = Read(door, epc, moment, rssi=-72)

        for day in range(days):
            time = dawn = self.start + timedelta(days=day, hours=4)
            free = rng.sample(baskets, len(baskets))
            for load in (f"W{self.number}-A", f"W{self.number}-B"):
                oblpns = tuple(f"{load}-{day}{n}" for n in range(4))
                for status in ["planned", rng.choice(["shipped"] * 4 + ["planned", "cancelled"])]:
                    issued_at = self.start + timedelta(minutes=len(self.listings))
                    ship_at = dawn + timedelta(hours=3)
                    self.listings.append(Listing(issued_at, load, ship_at, status, oblpns))
                for oblpn in oblpns:
                    time += timedelta(minutes=5)
                    stack = [free.pop() for _ in range(5)]
                    self.labels.append(Label(time, f"{oblpn}.jpg", oblpn))
                    pass_by("gantry", time, stack, 0.95)
                    pass_by("out", time + timedelta(hours=2), stack, 0.8)
                    pass_by("in", time + timedelta(hours=14), stack, 0.7)
        return list(reads.values())

    def _correct_reads(self, known_assets):
        """One tag is ignored, one replaced for a time; one reader is ignored, one's clock moved."""
        rng = self._rng
        ignored, retagged = rng.sample(known_assets, 2)
        deaf, late = rng.sample([*rng.sample(_READERS, 2), "in", "out"], 2)
        self._correct("tracking", "ignore_reads", epc=ignored, **self._span(self.roaming_reads))
        self._correct("tracking", "ignore_reads", device=deaf, **self._span(self._like(deaf)))
        offset = timedelta(seconds=rng.choice([3, -40, 600]))
        span = self._span(self._like(late))
        self._correct("tracking", "clock_offset", device=late, clock_offset=offset, **span)

        spare = f"5E{self.number:022X}"
        times = sorted(read.time for read in self.roaming_reads if read.epc == retagged)
        since = rng.choice(times[len(times) // 3 :])
        self.roaming_reads = [
            read._replace(epc=spare) if read.epc == retagged and read.time >= since else read
            for read in self.roaming_reads
        ]
        self._correct("tracking", "retag", epc=retagged, new_epc=spare)

    def _like(self, device):
        return self.shipping_reads if device in PLACES else self.roaming_reads

    def _measure(self, device, today, count):
        """Six days that straddle the age of compression, with junk in them, and a correction."""
        rng, rows = self._rng, []
        start = today - timedelta(days=10, seconds=rng.randrange(60))
        step = timedelta(seconds=6 * 86_400 // count)
        kinds = rng.sample(["zero", "spike", "error value", "reset", "wild power"], 2)
        junk = dict(zip(rng.sample(range(10, count - 10, 20), len(kinds)), kinds, strict=True))
        watt_hours = rng.randrange(10**7, 10**8)
        for n in range(count):
            watt_hours += rng.randrange(1, 200)
            kw, kwh = rng.randrange(9000) / 1000, watt_hours / 1000
            match junk.get(n):
                case "zero":
                    kwh = 0.0
                case "spike":
                    kwh = (watt_hours + 500_000) / 1000
                case "error value":
                    kwh = 4294967295.0
                case "reset":
                    watt_hours, kwh = 1000, 1.0
                case "wild power":
                    kw = 4294967.295
            rows.append(Measurement(device, start + n * step, kw, kwh))
        first = rng.randrange(count - count // 5)
        span = self._span(rows[first : first + count // 5])
        action, arguments = rng.choice(
            [
                ("exclude", span),
                ("scale", span | {"factor": rng.choice([0.5, 2.0])}),
                ("replace_meter", {"since": span["since"]}),
            ]
        )
        self._correct("metering", action, device=device, **arguments)
        return rows
