"""From MQTT to the database, one read a message, through Mosquitto."""

import asyncio
import json
import statistics
import subprocess
import tempfile
import threading
import time
from datetime import UTC, datetime
from pathlib import Path

import aiomqtt
import psutil
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from bench._harness import Bench
from bench._reads import BATCH, Workload, map_readers
from tests.support.mosquitto import Mosquitto
from tests.support.processes import Process
from tests.support.system import need
from waypost.demo.readers import basket_epc, zebra_read
from waypost.mqtt.session import RECEIVE_MAXIMUM
from waypost.postgres.database import Connection, connect, value

TOPIC = "waypost/default/reads/reader-0"
ROUNDS = 3
CONNECTED = "select from pg_stat_activity where application_name = 'waypost listen'"
STORED = "select from core.ingest_totals where accepted >= %s"


def _publisher(port: int, topic: str) -> subprocess.Popen[str]:
    """Publishes each line of its input at QoS 1."""
    flags = ["-h", "127.0.0.1", "-p", str(port), "-q", "1", "-l", "--nodelay", "-t", topic]
    command = [need("mosquitto_pub", "mosquitto-clients"), *flags]
    return subprocess.Popen(command, stdin=subprocess.PIPE, text=True, bufsize=1)


async def _discard(port: int, count: int) -> float:
    """Messages a second for a plain aiomqtt subscriber, with the listener's in-flight window."""
    properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
    properties.SessionExpiryInterval = 3600
    properties.ReceiveMaximum = RECEIVE_MAXIMUM
    async with aiomqtt.Client(
        "127.0.0.1",
        port,
        identifier="discard",
        protocol=aiomqtt.ProtocolVersion.V5,
        clean_start=False,
        properties=properties,
    ) as client:
        began = time.perf_counter()
        if not count:
            await client.subscribe(TOPIC, 1)
        for _ in range(count):
            await anext(client.messages)
        return count / (time.perf_counter() - began)


def _await(db: Connection, query: str, *parameters: int) -> float:
    """The moment at which a query first gives a row."""
    while not db.execute(query, parameters).rowcount:
        time.sleep(0.02)
    return time.perf_counter()


def _throughput(bench: Bench, db: Connection, broker: Mosquitto, env: dict[str, str]) -> None:
    """Both drain the same backlog, so that no publisher competes for the cores."""
    count, workload = bench.size(50, 5) * BATCH, Workload(10_000)
    asyncio.run(_discard(broker.port, 0))
    with Process("listen", **env) as listener:
        listener.wait_for()

    ours, plain, memory = [], [], 0
    for number in range(1, ROUNDS + 1):
        events = [event for batch in workload.take(count // BATCH) for event in batch.events]
        _publisher(broker.port, TOPIC).communicate("".join(f"{json.dumps(e)}\n" for e in events))
        plain.append(asyncio.run(_discard(broker.port, count)))
        with Process("listen", **env) as listener:
            began = _await(db, CONNECTED)
            ours.append(count / (_await(db, STORED, number * count) - began))
            memory = max(memory, _peak_memory(listener.popen.pid))
    rates = statistics.median(ours), statistics.median(plain)
    bench.ratio("MQTT to committed", *rates, "messages/s", "aiomqtt, discarding", ">= 0.7")
    bench.figure("the listener's peak memory", memory / 1e6, "MB", "<= 150")


def _peak_memory(pid: int) -> int:
    status = Path(f"/proc/{pid}/status")
    if status.exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024
    return int(psutil.Process(pid).memory_info().rss)


def _latency(bench: Bench, db: Connection, broker: Mosquitto, env: dict[str, str]) -> None:
    """Every read is a movement, dated at its publication; a reader of the view notes when each
    first shows."""
    count = bench.size(20_000, 2_000)
    epcs = [basket_epc(serial, asset_type=30) for serial in range(count)]
    placed = json.dumps([{"epc": epc, "time": "2025-01-01T00:00:00Z"} for epc in epcs])
    db.execute("select iot.ingest_tag_reads('default', 'reader-1', %s)", [placed])
    while value(db.execute("select core.work()")):
        pass
    db.execute("analyze")

    def publish() -> None:
        with _publisher(broker.port, TOPIC) as publisher:
            assert publisher.stdin
            time.sleep(0.5)
            began = time.perf_counter()
            for number, epc in enumerate(epcs):
                time.sleep(max(0, began + number / 1000 - time.perf_counter()))
                publisher.stdin.write(f"{json.dumps(zebra_read(epc, datetime.now(UTC)))}\n")

    delays: list[float] = []
    with Process("listen", **env) as listener, Process("work", **env) as worker:
        listener.wait_for()
        worker.wait_for()
        sender = threading.Thread(target=publish)
        sender.start()
        while len(delays) < count:
            # One publisher and one listener keep the order, so what shows is always a prefix.
            shown = db.execute(
                "select moved_at from tracking.movements"
                " where tenant = 'default' and epc between %s and %s",
                [epcs[len(delays)].upper(), epcs[-1].upper()],
            ).fetchall()
            now = datetime.now(UTC)
            delays += [(now - row["moved_at"]).total_seconds() * 1000 for row in shown]
            time.sleep(0.005)
        sender.join()
    percentiles = statistics.quantiles(delays, n=100)
    bench.figure("publish to visible movement at 1,000 reads/s, median", percentiles[49], "ms")
    bench.figure("the same, 99th percentile", percentiles[98], "ms", "<= 100")


def _contest(bench: Bench, db: Connection, broker: Mosquitto, env: dict[str, str]) -> None:
    """Two readers each read 20 tags five times a second, one of them 12 dB the stronger. Then that
    turns round, a tag at a time. Each movement is timed from its turn until it shows."""
    epcs = [basket_epc(serial, asset_type=30).upper() for serial in range(20)]
    turns = {epc: 6 + number / 10 for number, epc in enumerate(epcs)}
    shown: dict[str, float] = {}
    with (
        Process("listen", **env) as listener,
        Process("work", **env) as worker,
        _publisher(broker.port, TOPIC) as near,
        _publisher(broker.port, TOPIC.replace("reader-0", "reader-1")) as far,
    ):
        listener.wait_for()
        worker.wait_for()
        began = time.perf_counter()
        for tick in range(1500):
            time.sleep(max(0, began + tick / 100 - time.perf_counter()))
            epc, now = epcs[tick % len(epcs)], datetime.now(UTC).isoformat()
            for publisher, leads in (
                (near, tick / 100 < turns[epc]),
                (far, tick / 100 >= turns[epc]),
            ):
                read = {"epc": epc, "time": now, "rssi": -50 if leads else -62}
                print(json.dumps(read), file=publisher.stdin)
            if tick % 2:
                for row in db.execute("select epc from tracking.movements"):
                    shown.setdefault(row["epc"], time.perf_counter() - began - turns[row["epc"]])
    assert value(db.execute("select count(*) from tracking.movements")) == len(epcs)
    bench.figure("a contested movement shows after, median", statistics.median(shown.values()), "s")
    bench.figure("the same, longest", max(shown.values()), "s")


def run(bench: Bench) -> None:
    for part in (_throughput, _latency, _contest):
        with (
            tempfile.TemporaryDirectory() as folder,
            Mosquitto(Path(folder)) as broker,
            bench.database() as url,
            connect(url, "bench") as db,
        ):
            map_readers(db)
            part(bench, db, broker, {"DATABASE_URL": url, "MQTT_URL": broker.url})
