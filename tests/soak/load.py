"""An endless day at a large site, faster than life. Each stretch of it costs the same."""

import json
import random
from datetime import UTC, datetime, timedelta

from tests.support.senders import Parcel

ASSETS, READERS, METERS, OLD_METERS = 20_000, 20, 400, 40
READS_A_MESSAGE, ROWS_A_MESSAGE = 50, 50
# Meters advance by ten seconds a row, and must stay in the past.
MOST_ROWS = 2 * METERS * 6 * 8640


class Load:
    """Half reads and half measurements, with copies, late reads and a little junk."""

    def __init__(self, seed):
        self.rows = 0
        self._rng = random.Random(seed)
        self._now = datetime.now(UTC).replace(microsecond=0)
        self._places = [n % READERS for n in range(ASSETS)]
        self._turn = 0

    def furnish(self, db):
        db.execute(
            "select tracking.map_device('default', 'reader-' || n, 'Zone ' || n)"
            " from generate_series(0, %s::int) n",
            READERS - 1,
        )
        db.execute("select metering.add_site('default', 'Plant', 'Europe/Brussels')")
        db.execute(
            "select metering.add_device('default', 'Plant', 'meter-' || n)"
            " from generate_series(0, %s::int) n",
            METERS - 1,
        )

    def keep_reads_for(self, db, span):
        """The reads' clock runs fast and a month behind, so the retention has to follow it."""
        retention = datetime.now(UTC) - self._read_time() + span
        query = "select core.set_setting('default', 'iot.read_retention', %s)"
        db.execute(query, f"{retention.total_seconds()} seconds")

    def _read_time(self):
        return self._now - timedelta(days=30, seconds=-self._turn)

    def next_parcels(self):
        parcels = [self._reads(), self._measurements()]
        if self._turn % 20 == 0:
            parcels.append(self._rng.choice(parcels))
        if self._turn % 50 == 0:
            parcels.append(Parcel("mqtt", "reads", "reader-0", f"[cut off {self._turn}"))
        self._turn += 1
        self.rows += READS_A_MESSAGE + ROWS_A_MESSAGE
        return parcels

    def _reads(self):
        """A pallet passes a reader: mostly the one that saw it last."""
        rng = self._rng
        first = self._turn * READS_A_MESSAGE % ASSETS
        if rng.random() < 0.1:
            self._places[first] = rng.randrange(READERS)
        late = timedelta(minutes=15.5 if rng.random() < 0.02 else 0)
        time = (self._read_time() - late).isoformat()
        events = [
            {"epc": f"3034{n:020X}", "time": time, "antenna": 1, "rssi": -50}
            for n in range(first, first + READS_A_MESSAGE)
        ]
        return Parcel("mqtt", "reads", f"reader-{self._places[first]}", json.dumps(events))

    def _measurements(self):
        """A tenth of the meters send old data, which is compressed as it comes."""
        visit, meter = divmod(self._turn, METERS)
        start = self._now - timedelta(days=60 if meter % (METERS // OLD_METERS) == 0 else 6.5)
        rows = [
            {
                "time": (start + timedelta(seconds=10 * n)).isoformat(),
                "active_power_kw": self._rng.randrange(9000) / 1000,
                "energy_imported_kwh": (100_000 + 13 * n) / 1000,
            }
            for n in range(visit * ROWS_A_MESSAGE, (visit + 1) * ROWS_A_MESSAGE)
        ]
        return Parcel("mqtt", "meters", f"meter-{meter}", json.dumps(rows))
