"""The faults. Each only breaks something; the stack's `revive` mends it."""

import time
from collections.abc import Callable
from contextlib import contextmanager, suppress
from typing import NamedTuple

import psutil
import psycopg

from tests.faults.world import modernize
from tests.release import frozen, history
from tests.support import disk
from tests.support.processes import Process
from waypost.postgres.embedded import OWNER


class Aim(NamedTuple):
    """A table that a part writes to late in its transaction, and that part's connections."""

    mode: str
    table: str
    application: str
    connections: int = 1


LISTENERS = Aim("site", "core.tally", "waypost listen", 2)
API = Aim("site", "core.tally", "waypost serve")
WORKERS = Aim("site", "tracking.asset", "waypost work queues")
HUB = Aim("hub", "core.tally", "waypost serve")


REFUSED_A_WRITE = "a write was refused"


class Fault(NamedTuple):
    """The traffic of its round is spread over `seconds`, so that it flows while the fault lasts."""

    strike: Callable
    aim: Aim | None
    seconds: float = 1.5


@contextmanager
def held_before_commit(stack, aim):
    """Stall a part with its transaction written and not committed. Yields whether that worked."""
    with stack.connect(aim.mode, "postgres") as holder:
        holder.execute("begin")
        holder.execute("set local lock_timeout = '2s'")
        try:
            holder.execute(f"lock table {aim.table} in share mode")
        except (psycopg.errors.LockNotAvailable, psycopg.errors.DeadlockDetected):
            yield False
        else:
            yield _await_waiters(holder, aim)


def _await_waiters(holder, aim):
    for _ in range(100):
        holder.execute("select pg_stat_clear_snapshot()")
        waiters = holder.value(
            "select count(*) from pg_stat_activity"
            " where application_name = %s and wait_event_type = 'Lock'",
            aim.application,
        )
        if waiters >= aim.connections:
            return True
        time.sleep(0.02)
    return False


def _kill(*names):
    return lambda stack, _: [stack.services[name].kill() for name in names]


def _crash(mode):
    return lambda stack, _: stack.crash(mode)


def _kill_backend(stack, rng):
    """PostgreSQL then ends all other sessions, and recovers by itself."""
    with stack.connect() as site:
        pids = site.column("select pid from pg_stat_activity where usename = 'waypost_service'")
        if not pids:
            return
        with suppress(psutil.NoSuchProcess):
            victim = psutil.Process(rng.choice(pids))
            if victim.parent() == stack.servers["site"].process():
                victim.kill()
                with suppress(psycopg.OperationalError):
                    site.execute("select pg_sleep(5)")


def _cut(state):
    def strike(stack, _):
        stack.link.state = state

    return strike


def _fill_disk(mode):
    def strike(stack, _):
        """Keeps it full until PostgreSQL has run into that, or for five seconds."""
        disk, deadline = stack.disks[mode], time.monotonic() + 5
        before = _refused_writes(stack, mode)
        while time.monotonic() < deadline:
            disk.fill()
            time.sleep(0.1)
            if _refused_writes(stack, mode) > before:
                return REFUSED_A_WRITE
        return None

    return strike


def _refused_writes(stack, mode):
    return stack.servers[mode].log.read_bytes().count(b"No space left on device")


def _upgrade(stack, _):
    """As the manual has it: migrate, and then restart each part."""
    stack.upgrade()
    stack.ask(modernize)
    stack.end_release()


def _migration(stack):
    """As after an upgrade: every function and view is loaded again, under traffic."""
    with stack.connect() as site:
        site.execute("update core.installation set code_checksum = null")
    return Process("migrate", DATABASE_URL=stack.pooler.url(OWNER))


def _migrate(stack, _):
    with _migration(stack) as process:
        assert process.popen.wait(180) == 0, f"waypost migrate failed: {process.output}"


def _kill_migrate(stack, rng):
    loading = """
        select from pg_stat_activity
        where application_name = 'waypost migrate'
            and query like '%core._load%' and state = 'active'
    """
    with _migration(stack) as process, stack.connect() as site:
        while process.popen.poll() is None and not site.rows(loading):
            time.sleep(0.02)
        process.kill()
    _migrate(stack, rng)


UPGRADE = "upgrade from the first release"
FAULTS = {
    "kill -9 listener-1": Fault(_kill("listener-1"), LISTENERS),
    "kill -9 listener-2": Fault(_kill("listener-2"), LISTENERS),
    "kill -9 both listeners": Fault(_kill("listener-1", "listener-2"), LISTENERS),
    "kill -9 worker-1": Fault(_kill("worker-1"), WORKERS),
    "kill -9 worker-2": Fault(_kill("worker-2"), WORKERS),
    "kill -9 the API": Fault(_kill("api"), API),
    "kill -9 the pusher": Fault(_kill("pusher"), HUB),
    "kill -9 the hub": Fault(_kill("hub"), HUB),
    "kill -9 PgBouncer": Fault(lambda stack, _: stack.pooler.kill(), LISTENERS),
    "kill -9 a backend": Fault(_kill_backend, WORKERS),
    "crash the site's PostgreSQL": Fault(_crash("site"), LISTENERS),
    "crash the hub's PostgreSQL": Fault(_crash("hub"), HUB),
    "restart the broker": Fault(lambda stack, _: stack.broker.stop(), LISTENERS),
    "cut the link": Fault(_cut("down"), HUB),
    "lose the hub's answers": Fault(_cut("one way"), HUB),
    "fill the site's disk": Fault(_fill_disk("site"), None, 4),
    "fill the hub's disk": Fault(_fill_disk("hub"), None, 4),
    "waypost migrate": Fault(_migrate, None, 3),
    "kill -9 waypost migrate": Fault(_kill_migrate, None, 4),
    UPGRADE: Fault(_upgrade, None, 10),
}


class Round(NamedTuple):
    """Faults that strike together: just before a commit, or else after a delay.

    The delay, and the outage until all is started again, are in seconds.
    """

    names: list
    aimed: bool
    delay: float = 0
    outage: float = 0


def first_release():
    return history.commit_of(frozen.releases()[0].read("about")["commit"])


def impossible():
    """The kinds of fault that cannot be had here, each with the reason."""
    reasons = {}
    if not first_release():
        reasons[UPGRADE] = "git's history lacks that release; run git fetch --unshallow"
    if not disk.can_mount():
        reason = "that needs root, mkfs.ext4 and the right to mount a loop device"
        reasons |= {name: reason for name in FAULTS if "disk" in name}
    return reasons


def plan(rng, count, left_out=()):
    """Rounds of `count` faults in all: the upgrade, then every other kind before any repeats."""
    rounds = [Round([UPGRADE], aimed=False, delay=2)] if count and UPGRADE not in left_out else []
    kinds = [name for name in FAULTS if name not in (UPGRADE, *left_out)]
    names = []
    while len(names) < count:
        names += rng.sample(kinds, len(kinds))
    names = names[: count - len(rounds)]
    while names:
        together = [names.pop() for _ in range(min(len(names), rng.choice([1, 2])))]
        # Those that need a database go first, while it is still there.
        together.sort(
            key=lambda name: [word not in name for word in ("migrate", "backend", "disk")]
        )
        aimed = FAULTS[together[0]].aim is not None and rng.random() < 0.5
        rounds.append(Round(together, aimed, rng.uniform(0, 0.7), rng.uniform(0, 0.7)))
    return rounds
