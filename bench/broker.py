"""What Mosquitto's ways of saving cost with a backlog, and what a crash then loses."""

import asyncio
import statistics
import tempfile
import time
from pathlib import Path

import aiomqtt

from bench._harness import Bench
from tests.support.mosquitto import Mosquitto
from waypost.mqtt.address import Address
from waypost.mqtt.session import open_session

CHOICES = {
    "promise.conf": "",
    "every second": "autosave_interval 1",
    "at each change": "autosave_interval 1\nautosave_on_changes true",
}


async def _visit(broker: Mosquitto) -> list[bytes]:
    """Subscribe as a listener does, and take what waits."""
    payloads = []
    async with open_session(Address.parse(broker.url), "away") as session:
        if not session.resumed:
            await session.subscribe("t")
        while batch := await session.next_batch(timeout=1):
            session.acknowledge(batch)
            payloads += [message.payload for message in batch]
    return payloads


async def _publish_until_crash(broker: Mosquitto, period: float) -> tuple[float, float]:
    """Publish the time, up to 100 times a second, until just before a save is due."""
    saved = broker.folder / "mosquitto.db"
    async with aiomqtt.Client("127.0.0.1", broker.port) as client:
        before, crash_at, waits = saved.stat().st_mtime, None, []
        while (now := time.time()) < (crash_at or now + 1):
            await client.publish("t", str(now), 1)
            waits.append(time.time() - (last := now))
            if not crash_at and saved.stat().st_mtime != before:
                crash_at = saved.stat().st_mtime + period - 0.2
            await asyncio.sleep(0.01)
        broker.popen.kill()
    return last, statistics.mean(waits)


def _measure(folder: Path, setting: str, megabytes: int, idle: int) -> str:
    with Mosquitto(folder) as broker:
        asyncio.run(_visit(broker))
        broker.publish([("t", b"0" * 100_000)] * megabytes * 10)
    with Mosquitto(folder, f"allow_anonymous true\n{setting}") as broker:
        stamps, until = set(), time.time() + idle
        while time.time() < until:
            stamps.add((folder / "mosquitto.db").stat().st_mtime)
            time.sleep(0.05)
        *_, previous, latest = [0, 0, *sorted(stamps)[1:]]
        last, wait = asyncio.run(_publish_until_crash(broker, latest - previous if previous else 2))
        broker.popen.wait()
        broker.start()
        kept = max(map(float, asyncio.run(_visit(broker))))
    return (
        f"{len(stamps) - 1} saves in {idle} idle s; a publisher waits {wait * 1000:.1f} ms; "
        f"kill -9 lost the last {last - kept:.1f} s"
    )


def run(bench: Bench) -> None:
    megabytes = bench.size(22, 1)
    bench.note(f"a backlog of {megabytes} MB for a listener that is away")
    with tempfile.TemporaryDirectory(dir="/var/tmp") as folder:
        for name, setting in list(CHOICES.items())[bench.size(0, 1) :]:
            idle = 6 if setting else 23
            bench.note(f"{name}: {_measure(Path(folder, name[:2]), setting, megabytes, idle)}")
