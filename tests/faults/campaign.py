"""Sends a world to the real stack while faults strike it, and then checks what it holds."""

import multiprocessing
import random
import shutil
import tempfile
import threading
import time
from collections import Counter, deque
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, field
from typing import NamedTuple

from tests.faults import checks, reference, traffic
from tests.faults.consumer import Consumer
from tests.faults.faults import FAULTS, REFUSED_A_WRITE, UPGRADE, first_release, held_before_commit
from tests.faults.world import World, modernize
from tests.support.db import Db
from tests.support.processes import COMMAND
from tests.support.senders import Senders
from tests.support.stack import CUSTOMER, Stack, backlog
from waypost.postgres.embedded import EmbeddedPostgres
from waypost.postgres.migrate import migrate

# No round starts while more than this is under way, which bounds memory and the queues.
ROUNDS_UNDER_WAY, QUEUED_MESSAGES, OUTBOX_ROWS = 3, 250, 100_000
# Nor does a chapter start while the reference lacks more than so many.
REFERENCE_LAG = 10
# The stack is stuck when nothing has changed for this many seconds.
PATIENCE = 90


@dataclass
class Report:
    facts: int = 0
    messages: int = 0
    duplicates: int = 0
    corrections: int = 0
    expired_reads: int = 0
    changes: int = 0
    faults: int = 0
    before_commit: int = 0
    full_disks: int = 0
    seconds: Counter = field(default_factory=Counter)
    problems: list = field(default_factory=list)
    kept_in: object = None


class Mark(NamedTuple):
    """The end of a round's traffic: its place among the cut-off messages, and what was sent."""

    number: int
    sent: Counter
    whole_chapters: int


class StuckError(Exception):
    pass


def disk_bytes(size):
    """Room for one server: its write-ahead log, and its data with plenty to spare."""
    return min(4 << 30, (1 << 30) + 8000 * size) + 600 * size


def _shares(items, count):
    return [items[len(items) * n // count : len(items) * (n + 1) // count] for n in range(count)]


class Campaign:
    """A run that fails keeps its folder."""

    def __init__(self, seed, size, rounds, listener=COMMAND, say=lambda line: None):
        self._world, self._rng = World(seed, size), random.Random(seed)
        self._size, self._rounds, self._tell = size, rounds, say
        names = [name for round in rounds for name in round.names]
        self._faults, self._upgrades = len(names), UPGRADE in names
        self._stack = Stack(
            listener,
            release=first_release() if self._upgrades else None,
            disk_bytes=disk_bytes(size) if any("disk" in name for name in names) else None,
        )
        self._report = Report()
        self._marks, self._cut_off, self._stragglers = deque(), [], []
        # The chapters whose reads are still to be checked, and the last that was let expire.
        self._open_chapters, self._expiring = deque(), None
        self._references, self._consumer = deque(), None

    def run(self):
        if shutil.disk_usage(tempfile.gettempdir()).free < (needed := 3 * disk_bytes(self._size)):
            raise SystemExit(f"This size needs {needed / 1e9:.0f} GB of free disk. Set TMPDIR.")
        with ExitStack() as self._parts:
            with self._timed("starting"):
                self._start(self._parts)
            try:
                self._go_through()
            except BaseException as error:
                self._note([f"the campaign did not finish: {error!r}"])
                raise
            finally:
                if self._report.problems:
                    self._stack.keep, self._report.kept_in = True, self._stack.folder
                    self._say(f"keeping the databases and the logs in {self._stack.folder}")
        return self._report

    def _start(self, parts):
        stack = parts.enter_context(self._stack)
        self._journal = parts.enter_context((stack.folder / "campaign.log").open("w", buffering=1))
        server = parts.enter_context(EmbeddedPostgres(stack.folder / "reference"))
        server.create_database()
        self._reference_url = server.url()
        # The models take a process of their own, so that they hold up no sender.
        self._aside = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
        parts.callback(self._aside.shutdown, cancel_futures=True)
        self._references.append(self._aside.submit(migrate, self._reference_url))
        self._refer(reference.begin)
        stack.ask(self._world.furnish)
        if not self._upgrades:
            stack.ask(modernize)
            # A listener subscribes to new routes when it starts, or else a little later.
            for name in ("listener-1", "listener-2"):
                stack.services[name].kill()
            stack.revive()
        self._senders = parts.enter_context(Senders(stack))
        self._feeder = parts.enter_context(ThreadPoolExecutor(1))

    def _refer(self, step, *arguments):
        task = self._aside.submit(
            reference.apart, step, self._reference_url, self._world, *arguments
        )
        self._references.append(task)

    def _await_reference(self, tasks_left):
        with self._timed("waiting for the reference"):
            while len(self._references) > tasks_left:
                self._references.popleft().result()

    def _go_through(self):
        try:
            self._disturb()
            with self._timed("settling"):
                self._settle()
        except StuckError as stuck:
            self._note([str(stuck)])
        self._note([*self._stack.complaints(), *self._senders.complaints])
        self._report.messages = self._senders.sent.total()
        self._await_reference(0)
        with self._timed("checking"):
            self._check()

    @contextmanager
    def _timed(self, what):
        began = time.monotonic()
        yield
        self._report.seconds[what] += time.monotonic() - began

    def _say(self, line):
        self._journal.write(f"{time.strftime('%T')} {line}\n")
        self._tell(line.partition("\n")[0])

    def _note(self, problems):
        for problem in problems:
            self._report.problems.append(problem)
            self._say(f"BROKEN  {problem}")

    def _disturb(self):
        """The upgrade has the first chapter to itself, and the others share the other rounds."""
        first = self._rounds[: self._upgrades]
        schedule = [first, *_shares(self._rounds[len(first) :], self._world.chapters - 1)]
        chapters = traffic.disordered(self._world)
        for rounds in schedule:
            with self._timed("making traffic"):
                chapter, parcels = next(chapters)
            self._refer(reference.add, chapter.number)
            self._await_reference(REFERENCE_LAG)
            self._open_chapters.append(chapter)
            self._report.facts += chapter.facts
            self._report.corrections += len(chapter.corrections)
            shares = _shares(parcels, len(rounds) or 1)
            for n, (share, round) in enumerate(zip(shares, rounds or [None], strict=True), 1):
                self._play(share, round)
                self._mark(whole_chapters=chapter.number + (n == len(shares)))
                with self._timed("waiting for the stack to catch up"):
                    # Corrections name the tags of the first chapter, which must be there by then.
                    self._catch_up(ROUNDS_UNDER_WAY - 1 if chapter.number else 0)
            if not self._consumer:
                self._follow_feed()

    def _follow_feed(self):
        self._stack.ask(lambda site: site.execute("select feed.start('default')"))
        consumer = Consumer(self._stack.pooler.url(), self._reference_url)
        self._consumer = self._parts.enter_context(consumer)

    def _play(self, parcels, round):
        """Traffic flows while the faults strike. What is left when all is up goes at once."""
        over = threading.Event()
        seconds = max(FAULTS[name].seconds for name in round.names) if round else 0
        feeding = self._feeder.submit(self._feed, parcels, seconds, over)
        try:
            happened = self._strike(round) if round else "no fault"
        finally:
            over.set()
        feeding.result()
        report = self._report
        self._say(
            f"chapter {self._open_chapters[-1].number}, {report.facts:,} facts, "
            f"{report.faults} of {self._faults} faults: {happened}"
        )

    def _feed(self, parcels, seconds, over):
        began = time.monotonic()
        for n, parcel in enumerate(parcels):
            if (early := began + seconds * n / len(parcels) - time.monotonic()) > 0.02:
                over.wait(early)
            self._senders.send(parcel)

    def _strike(self, round):
        aim = round.aimed and FAULTS[round.names[0]].aim
        with self._timed("striking"):
            time.sleep(0 if aim else round.delay)
            self._hurry_pusher()
            with held_before_commit(self._stack, aim) if aim else nullcontext(False) as held:
                effects = [FAULTS[name].strike(self._stack, self._rng) for name in round.names]
            time.sleep(round.outage)
        refusals = effects.count(REFUSED_A_WRITE)
        self._report.full_disks += refusals
        self._report.faults += len(round.names)
        self._report.before_commit += len(round.names) * held
        with self._timed("restarting"):
            self._revive()
        return ", ".join(
            round.names + ["just before a commit"] * held + [REFUSED_A_WRITE] * refusals
        )

    def _revive(self):
        self._stack.revive()
        self._hurry_pusher()

    def _hurry_pusher(self):
        """After a failure it rests for a minute or more, which only costs time here."""
        hurry = "update fleet.link set next_attempt_at = null where state = 'failing'"
        self._stack.ask(lambda site: site.execute(hurry))

    def _send_cut_off(self):
        self._cut_off.append(traffic.cut_off(len(self._cut_off)))
        self._senders.send(self._cut_off[-1])

    def _mark(self, whole_chapters):
        self._send_cut_off()
        self._marks.append(Mark(len(self._cut_off) - 1, self._senders.sent.copy(), whole_chapters))

    def _catch_up(self, rounds_left):
        while len(self._marks) > rounds_left:
            mark = self._marks.popleft()
            if not self._is_stored(mark):
                # If a fault has lost the mark, the checks will tell. It is no reason to hang.
                self._send_cut_off()
            self._await("an earlier round's messages", lambda mark=mark: self._is_stored(mark))
            while self._open_chapters[0].number + traffic.LATEST < mark.whole_chapters:
                self._expire(self._open_chapters.popleft())
        self._await(
            "the queues and the outbox", lambda: self._is_within(QUEUED_MESSAGES, OUTBOX_ROWS)
        )

    def _is_stored(self, mark):
        """The broker keeps a sender's order, so any later message tells that the rest is in."""
        query = "select from core.dead_letters where payload ->> 'preview' = any(%s)"
        later = [parcel.body for parcel in self._cut_off[mark.number :]]
        return self._senders.have_delivered(mark.sent) and self._stack.ask(
            lambda site: site.rows(query, later)
        )

    def _is_within(self, messages, rows):
        queued, outbox = self._stack.ask(backlog)
        return queued <= messages and outbox <= rows

    def _expire(self, chapter):
        """Check the reads of a chapter that is all in, and then let them expire up to some read."""
        self._note(self._stack.ask(lambda site: list(checks.check_reads(chapter, site))))
        moment = self._rng.choice(chapter.reads).time
        self._expiring = chapter, moment
        retain = """
            select core.set_setting(
                'default', 'iot.read_retention', extract(epoch from now() - %s) || ' seconds'
            )
        """
        self._stack.ask(lambda site: site.execute(retain, moment))
        self._hurry("tracking.expire_reads")
        self._stragglers.append(chapter.start)
        self._senders.send(traffic.straggler(chapter))

    def _await(self, what, is_done):
        last = None
        changed_at = looked_at = said_at = time.monotonic()
        while not is_done():
            time.sleep(0.1)
            if time.monotonic() - looked_at < 0.5:
                continue
            self._revive()
            state, looked_at = self._stack.ask(self._progress), time.monotonic()
            if state != last:
                last, changed_at = state, looked_at
            elif looked_at - changed_at > PATIENCE:
                raise StuckError(f"stuck for {PATIENCE} s waiting for {what}{self._situation()}")
            if looked_at - said_at > 10:
                said_at = looked_at
                self._say(f"waiting for {what}: {state}")

    def _progress(self, site):
        return {
            "acknowledged": self._senders.acknowledged.total(),
            "received": site.value(
                "select sum(accepted + duplicates)::int from core.ingest_totals"
            ),
            "queued and to push": backlog(site),
            "to rebuild": site.rows("select processor, assets from tracking.rebuilds"),
        }

    def _situation(self):
        with self._stack.connect(user="postgres") as site:
            facts = {
                "unacknowledged": self._senders.sent - self._senders.acknowledged,
                "the senders' last failures": self._senders.last_failures,
                "queues": site.dicts("select * from core.list_queues()"),
                "the link": site.dicts("table fleet.links"),
                "open transactions": site.rows(
                    "select application_name, (now() - xact_start)::text, wait_event, query"
                    " from pg_stat_activity where xact_start < now() - interval '5 seconds'"
                ),
            }
        return "".join(f"\n    {name}: {fact}" for name, fact in facts.items())

    def _settle(self):
        self._say("waiting for the last message and the queues")
        self._catch_up(0)
        self._mark(whole_chapters=0)
        self._catch_up(0)
        self._await("empty queues and an empty outbox", lambda: self._is_within(0, 0))
        self._finish("tracking.expire_reads")
        for mode in self._stack.servers:
            self._finish("metering.catch_up", mode)

    def _hurry(self, job, mode="site"):
        """Make a job due that runs once a minute. Returns the time."""
        query = "update core.job set next_run_at = now() where name = %s returning now()"
        return self._stack.ask(lambda db: db.value(query, job), mode)

    def _finish(self, job, mode="site"):
        """Wait until a round of a job that began after now has found nothing to do."""
        query = "select last_run_at >= %s, next_run_at > last_run_at from core.job where name = %s"
        since = self._hurry(job, mode)

        def is_finished():
            has_run, rests = self._stack.ask(lambda db: db.row(query, since, job), mode)
            if rests and not has_run:
                self._hurry(job, mode)
            return has_run and rests

        self._await(f"the {mode}'s job {job}", is_finished)

    def _check(self):
        self._say("checking against the models and the undisturbed run")
        stack, report = self._stack, self._report
        with stack.connect() as site, stack.connect("hub") as hub, Db(self._reference_url) as ours:
            for chapter in self._open_chapters:
                self._note(checks.check_reads(chapter, site))
            if self._expiring:
                self._note(checks.check_expiry(*self._expiring, site))
            self._note(checks.check_dead_letters(site, self._cut_off, self._stragglers))
            self._note(checks.check_tracking(ours, site))
            self._note(checks.check_meters(ours, site))
            self._note(checks.check_same(checks.SITE_VIEWS, ours, site))
            if self._consumer:
                self._note(self._consumer.check(site))
                report.changes = self._consumer.changes
            self._note(checks.check_dead_letters(hub))
            self._note(checks.check_meters(ours, hub, CUSTOMER))
            self._note(checks.check_same(checks.METERING_VIEWS, ours, hub, CUSTOMER))
            report.duplicates = site.value("select sum(duplicates) from core.ingest_totals")
            report.expired_reads = site.value(
                "select sum(accepted) - (select count(*) from iot.tag_reads)"
                " from core.ingest_totals where kind = 'reads'"
            )
