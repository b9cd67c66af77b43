"""Keeps the real stack as busy as it can be, and compares its end with its start."""

import shutil
import time
from datetime import timedelta
from statistics import median
from typing import NamedTuple

from tests.soak import gauges
from tests.soak.load import MOST_ROWS, Load
from tests.support.senders import Senders
from tests.support.stack import Stack, backlog
from waypost.postgres.embedded import LOG_BYTES

# Sending pauses at these backlogs, so the rate is that of the slowest stage, the hub included.
ROWS_UNDER_WAY, QUEUED_MESSAGES, OUTBOX_ROWS = 20_000, 100, 50_000
SAMPLES = 40
# The first twentieth warms up. The start is the next fifth, and the end is the last fifth.
START, END = slice(2, 11), slice(-9, None)
LEAST_FREE_BYTES = 5e9
# By the reads' own clock, in which a message takes a second.
READ_RETENTION = timedelta(minutes=30)
RAW_READS = "site: raw reads, MB"
# A read that is kept takes at least so many bytes.
READ_BYTES = 150


class Sample(NamedTuple):
    seconds: float
    stored: int
    gauges: dict


def throughput(samples):
    return (samples[-1].stored - samples[0].stored) / (samples[-1].seconds - samples[0].seconds)


class Soak:
    def __init__(self, seconds, seed=1, say=lambda line: None):
        self._seconds, self._load, self._say = seconds, Load(seed), say
        self.samples, self.problems, self.dead_tuples = [], [], []

    def run(self):
        with Stack(group="soak") as stack, stack.connect() as site, Senders(stack) as senders:
            self._stack, self._site = stack, site
            self._load.furnish(site)
            self._began = time.monotonic()
            for number in range(SAMPLES + 1):
                self._send(senders, until=self._began + self._seconds * number / SAMPLES)
                self._sample()
                self._age_dead_letters()
                self._age_reads()
            self.dead_tuples = gauges.most_dead_tuples(site)
            self.problems += [*self._unfinished(), *stack.complaints(), *senders.complaints]
        return self

    def _stored(self):
        return self._site.value("select coalesce(sum(accepted), 0)::bigint from core.ingest_totals")

    def _send(self, senders, until):
        while time.monotonic() < until:
            queued, outbox = backlog(self._site)
            if queued < QUEUED_MESSAGES and outbox < OUTBOX_ROWS:
                most = min(self._stored() + ROWS_UNDER_WAY, MOST_ROWS)
                while self._load.rows < most:
                    for parcel in self._load.next_parcels():
                        senders.send(parcel)
            time.sleep(0.2)

    def _sample(self):
        if shutil.disk_usage(self._stack.folder).free < LEAST_FREE_BYTES:
            raise SystemExit(f"Under 5 GB is free in {self._stack.folder}. Set TMPDIR.")
        for service in self._stack.services.values():
            service.is_serving()
        found = gauges.memory(self._stack) | gauges.sizes(self._stack)
        self.samples.append(Sample(time.monotonic() - self._began, self._stored(), found))
        if len(self.samples) % 2 and len(self.samples) > 1:
            seconds, stored, _ = self.samples[-1]
            rate = throughput(self.samples[-3:])
            self._say(
                f"{seconds:5.0f} s {stored:>12,} rows {rate:>9,.0f} a second"
                f" {found[RAW_READS]:>7,.0f} MB of raw reads"
            )

    def _age_dead_letters(self):
        """Their retention of 90 days passes in a twentieth of the run. The worker expires them."""
        self._site.execute(
            "update core.dead_letter set last_failed_at = last_failed_at - interval '46 days'"
        )
        self._site.execute(
            "update core.job set next_run_at = now() where name = 'core.expire_dead_letters'"
        )

    def _age_reads(self):
        self._load.keep_reads_for(self._site, READ_RETENTION)
        self._site.execute(
            "update core.job set next_run_at = now() where name = 'tracking.expire_reads'"
        )

    def _unfinished(self):
        """Once sending stops, all must be stored, worked off and pushed."""
        for _ in range(240):
            if (self._stored(), *backlog(self._site)) == (self._load.rows, 0, 0):
                return
            time.sleep(0.5)
        yield (
            f"{self._load.rows:,} rows were sent and {self._stored():,} stored; queued messages "
            f"and outbox rows: {backlog(self._site)}"
        )

    def table(self):
        """Each measure's value at the start and at the end, which are medians, and its peak."""
        rates = [throughput(self.samples[n : n + 2]) for n in range(SAMPLES)]
        ends = [throughput(self.samples[part]) for part in (START, END)]
        rows = {"rows a second": (*ends, max(rates))}
        for name in self.samples[0].gauges:
            values = [sample.gauges[name] for sample in self.samples]
            rows[name] = (median(values[START]), median(values[END]), max(values))
        return rows

    def growth_of_reads(self):
        """The MB by which raw reads grew in the second half, and would have with no retention.

        Space is reused only once vacuum has been round, so the start is too early to compare.
        """
        midway, last = self.samples[SAMPLES // 2], self.samples[-1]
        reads = (last.stored - midway.stored) / 2
        return last.gauges[RAW_READS] - midway.gauges[RAW_READS], reads * READ_BYTES / gauges.MB

    def drifts(self):
        """What got slower or grew. Small things may double without meaning anything."""
        for name, (start, end, peak) in self.table().items():
            if name == "rows a second":
                drifted = end < 0.85 * start
            elif name.startswith("memory"):
                drifted = end > 1.25 * start + 10
            elif "queue tables" in name:
                drifted = end > 2 * start + 50
            elif name == RAW_READS:
                grew, unchecked = self.growth_of_reads()
                drifted = grew > unchecked / 10 + 20
            elif "dead letters" in name:
                drifted = end > 2 * start + 100
            elif "dead tuples" in name:
                drifted = end > 2 * start + 200_000
            else:
                drifted = "postgres.log" in name and peak > 3 * LOG_BYTES / gauges.MB
            if drifted:
                yield f"{name} went from {start:,.1f} to {end:,.1f}"
