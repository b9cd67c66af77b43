"""For any readings, corrections, imports, undos and parents, site and hub equal a plain model."""

import random
from datetime import timedelta

import psycopg
import pytest

from tests.fleet.support import START, imported, ingest
from tests.metering.model import Meter
from tests.metering.support import add_meter, close, compress, correct
from tests.metering.test_properties import any_correction, any_rows, hourly


class History:
    """Does things at a site, and keeps what the model needs to know of them."""

    def __init__(self, site, rng):
        self.site, self.rng = site, rng
        self.rows = list(any_rows(rng, 80))
        self.unsent = rng.choice([self.rows, self.rows[::-1], rng.sample(self.rows, 80)])
        self.deliveries, self.corrections, self.settings = {}, {}, {}

    def send(self):
        size = self.rng.choice([1, 4, 12])
        batch, self.unsent = self.unsent[:size], self.unsent[size:]
        ingest(self.site, batch)
        self.deliveries[object()] = batch, False

    def import_file(self):
        first, replaces = self.rng.randrange(70), self.rng.random() < 0.6
        rows = [
            {name: value * 2 if name.endswith("_kwh") else value for name, value in row.items()}
            for row in self.rows[first : first + 20 : self.rng.choice([1, 3])]
        ]
        self.deliveries[imported(self.site, rows, replaces)] = rows, replaces

    def undo_import(self):
        if numbers := [key for key in self.deliveries if isinstance(key, int)]:
            del self.deliveries[number := self.rng.choice(numbers)]
            self.site.execute("select metering.undo_import('default', %s, 'a test')", number)

    def correct(self):
        correction = any_correction(self.rng, self.rows)
        self.corrections[correct(self.site, **correction)] = correction

    def undo(self):
        if self.corrections:
            del self.corrections[number := self.rng.choice(sorted(self.corrections))]
            self.site.execute("select metering.undo_correction('default', %s, 'a test')", number)

    def configure(self):
        name, values = self.rng.choice([("multiplier", [1, 2]), ("max_power_kw", [0, 60])])
        self.settings[name] = value = self.rng.choice(values)
        self.site.execute(f"select metering.update_device('default', 'm', {name} => %s)", value)

    def model(self):
        rows = []
        for batch, replaces in self.deliveries.values():
            if replaces:
                ends = (
                    r["time"] + timedelta(seconds=r.get("interval_seconds", 1e-6)) for r in batch
                )
                since, until = batch[0]["time"], max(ends)
                rows = [row for row in rows if not since <= row["time"] < until]
            rows += batch
        return Meter(rows, list(self.corrections.values()), **self.settings)


class Family:
    """Further meters at the site. Each measures another power of two, so a sum names its parts."""

    def __init__(self, site, rng):
        self.site, self.rng = site, rng
        self.parents, self.kwh = {}, {}
        for _ in range(4):
            self.add()

    def add(self):
        name = f"s{len(self.kwh)}"
        self.parents[name] = parent = self.rng.choice([None, *self.parents])
        self.kwh[name] = 2 ** len(self.kwh)
        query = "select metering.add_device('default', 'Plant', %s, parent => %s)"
        self.site.execute(query, name, parent)
        row = {"device": name, "time": START, "interval_seconds": 3600}
        ingest(self.site, [row | {"interval_imported_kwh": self.kwh[name]}])

    def rearrange(self):
        name, parent = self.rng.choice([*self.parents]), self.rng.choice([None, *self.parents])
        role = self.rng.choice(["", "grid", "load", "generation", "storage"])
        query = "select metering.update_device('default', %s, parent => %s, role => %s)"
        ancestor = parent
        while ancestor not in (None, name):
            ancestor = self.parents[ancestor]
        if ancestor == name:
            with pytest.raises(psycopg.Error, match="sub-meter of itself"):
                self.site.execute(query, name, parent, role)
        else:
            self.site.execute(query, name, parent or "", role)
            self.parents[name] = parent

    def replace_one(self):
        above = self.parents.pop(name := self.rng.choice([*self.parents]))
        self.parents |= {each: above for each, parent in self.parents.items() if parent == name}
        self.site.execute("select metering.remove_device('default', %s, 'a test')", name)
        self.add()

    def total(self):
        return sum(self.kwh[name] for name, parent in self.parents.items() if not parent)


@pytest.mark.parametrize("seed", range(3))
def test_site_and_hub_equal_the_model(fleet, relay, seed):
    """The link loses answers, and delivers old batches once more."""
    rng, network = random.Random(seed), random.Random(seed)
    add_meter(fleet.site)
    history, family = History(fleet.site, rng), Family(fleet.site, random.Random(seed))

    def unreliable(seen):
        if network.random() < 0.3:
            relay.forward(network.choice(relay.seen))
        if network.random() < 0.2:
            relay.forward(seen)
            return 502, {}, b""
        return None

    def push_a_little():
        fleet.end_wait()
        fleet.having(batch_size=rng.choice([2, 30])).tick()

    relay.meddle = unreliable
    steps = [history.send] * 4 + [push_a_little] * 3 + [history.correct, history.import_file] * 2
    steps += [history.undo, history.undo_import, history.configure]
    steps += [lambda: compress(fleet.site), lambda: compress(fleet.hub)]
    while history.unsent:
        rng.choice(steps)()
        family.rng.choice([family.rearrange] * 7 + [family.replace_one])()
    late = list(relay.seen)
    relay.behave()
    fleet.drain()
    for seen in rng.sample(late, min(len(late), 12)):
        relay.forward(seen)

    model = history.model()
    for direction in ("imported", "exported"):
        expected = close(model.hourly(direction))
        assert hourly(fleet.site, direction) == expected
        assert hourly(fleet.hub, direction) == expected
    plant = "select to_jsonb(d) - 'tenant' from metering.site_daily d where site = 'Plant'"
    assert fleet.hub.value(plant) == fleet.site.value(plant)
    assert fleet.hub.value(plant)["kwh_imported"] == family.total()
    fleet.assert_same(len({row["time"] for row in model.rows}) + len(family.parents))
    assert fleet.via(relay.hub_url).compare().differences == []
