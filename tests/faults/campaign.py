"""Sends a world to the real stack while faults strike it, and then checks what it holds."""

import random
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from dataclasses import dataclass, field

from tests.faults import checks, traffic
from tests.faults.faults import FAULTS, held_before_commit
from tests.faults.world import World
from tests.support.db import Db
from tests.support.processes import COMMAND
from tests.support.senders import Senders
from tests.support.stack import CUSTOMER, Stack, backlog

# Each round's share of the traffic is spread over this many seconds; half if it is small.
ROUND_SECONDS, SMALL_SHARE = 2.0, 100
# The stack is stuck when nothing has changed for this many seconds.
PATIENCE = 60


@dataclass
class Report:
    facts: int
    messages: int = 0
    faults: int = 0
    before_commit: int = 0
    duplicates: int = 0
    problems: list = field(default_factory=list)


class StuckError(Exception):
    pass


class Campaign:
    def __init__(self, seed, size, rounds, listener=COMMAND, say=lambda line: None):
        self._seed, self._rounds, self._listener, self._say = seed, rounds, listener, say
        self._rng = random.Random(seed)
        self._world = World(seed, size)
        self._cut_off = []
        self._report = Report(len(self._world.reads) + len(self._world.measurements))

    def run(self):
        parcels = traffic.disordered(self._world, self._seed)
        with (
            ThreadPoolExecutor(1) as meanwhile,
            Stack(self._listener) as self._stack,
            Senders(self._stack) as self._senders,
        ):
            with self._stack.connect() as site:
                self._world.furnish(site)
            self._unless_stuck(self._disturb, parcels)
            undisturbed = meanwhile.submit(self._run_undisturbed)
            self._unless_stuck(self._settle)
            self._report.messages = self._senders.sent
            self._report.problems += [*self._stack.complaints(), *self._senders.complaints]
            self._check(undisturbed)
        return self._report

    def _unless_stuck(self, step, *arguments):
        try:
            step(*arguments)
        except StuckError as stuck:
            self._say(str(stuck))
            self._report.problems.append(str(stuck))

    def _disturb(self, parcels):
        count = max(1, len(self._rounds))
        shares = [
            parcels[len(parcels) * n // count : len(parcels) * (n + 1) // count]
            for n in range(count)
        ]
        self._round_seconds = ROUND_SECONDS / (2 if len(shares[0]) < SMALL_SHARE else 1)
        with ThreadPoolExecutor(1) as feeder:
            for number, share in enumerate(shares):
                self._cut_off.append(traffic.cut_off(number))
                feeding = feeder.submit(self._feed, [self._cut_off[-1], *share])
                if self._rounds:
                    self._strike(self._rounds[number])
                feeding.result()
                most = len(share)
                self._await(
                    "acknowledgements", lambda most=most: self._senders.unacknowledged <= most
                )

    def _feed(self, parcels):
        began = time.monotonic()
        for n, parcel in enumerate(parcels):
            if (early := began + self._round_seconds * n / len(parcels) - time.monotonic()) > 0.01:
                time.sleep(early)
            self._senders.send(parcel)

    def _strike(self, round):
        aim = FAULTS[round.names[0]].aim
        time.sleep(0 if round.aimed or not aim else round.delay * self._round_seconds)
        with held_before_commit(self._stack, aim) if round.aimed else nullcontext(False) as held:
            for name in round.names:
                FAULTS[name].strike(self._stack, self._rng)
        self._report.faults += len(round.names)
        self._report.before_commit += len(round.names) * held
        self._say(", ".join(round.names) + ", just before a commit" * held)
        time.sleep(round.outage * self._round_seconds)
        self._revive()

    def _revive(self):
        self._stack.revive()
        with self._stack.connect() as site:
            # After a failure the pusher rests for a minute or more, which only costs time here.
            site.execute("update fleet.link set next_attempt_at = null where state = 'failing'")

    def _await(self, what, is_done):
        last, since = None, time.monotonic()
        while not is_done():
            self._revive()
            if (state := self._progress()) != last:
                last, since = state, time.monotonic()
            elif time.monotonic() - since > PATIENCE:
                raise StuckError(
                    f"stuck for {PATIENCE} s while waiting for {what}: {state}; "
                    f"the senders' last failures: {self._senders.last_failures}; "
                    f"open transactions: {self._open_transactions()}"
                )
            time.sleep(0.3)

    def _open_transactions(self):
        with self._stack.connect(user="postgres") as site:
            return site.rows(
                "select application_name, (now() - xact_start)::text, wait_event, left(query, 80)"
                " from pg_stat_activity where xact_start < now() - interval '5 seconds'"
            )

    def _progress(self):
        with self._stack.connect() as site:
            received = site.value("select sum(accepted + duplicates) from core.ingest_totals")
            return self._senders.unacknowledged, received, backlog(site)

    def _settle(self):
        """The broker keeps a sender's order, so its last message tells that the rest is in."""
        self._say("waiting for the last message and the queues")
        self._cut_off.append(traffic.cut_off("at the end"))
        self._senders.send(self._cut_off[-1])
        self._await("acknowledgements", lambda: not self._senders.unacknowledged)
        self._await("the last message", self._has_last_message)
        self._await("the queues and the outbox", self._is_idle)

    def _has_last_message(self):
        with self._stack.connect() as site:
            query = "select from core.dead_letters where payload ->> 'preview' = %s"
            return site.rows(query, self._cut_off[-1].body)

    def _is_idle(self):
        """The other listener may still be storing its copies."""
        before = self._progress()
        time.sleep(1)
        return before == self._progress() and before[-1] == (0, 0)

    def _check(self, undisturbed_url):
        self._say("checking against the models")
        world, problems = self._world, self._report.problems
        with self._stack.connect("site") as site, self._stack.connect("hub") as hub:
            self._report.duplicates = site.value("select sum(duplicates) from core.ingest_totals")
            problems += checks.check_site(world, site, self._cut_off)
            problems += checks.check_meters(world, hub, CUSTOMER)
            problems += checks.differences(
                "the hub's dead letters", [], hub.column("select last_error from core.dead_letters")
            )
            self._say("checking against an undisturbed run")
            with Db(undisturbed_url.result()) as undisturbed:
                problems += checks.check_same(checks.SITE_VIEWS, undisturbed, site)
                problems += checks.check_same(checks.METERING_VIEWS, undisturbed, hub)

    def _run_undisturbed(self):
        """The same world in a new database: each fact once, in order, over one connection."""
        with Db(self._stack.servers["site"].url("spare")) as db:
            self._world.furnish(db)
            for parcel in traffic.in_order(self._world):
                parcel.ingest(db.conn)
            db.drain()
        return db.url
