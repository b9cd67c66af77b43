"""What readers send, well formed or not."""

import csv
import json
import random
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta

import psycopg
import pytest

from tests.support.system import SAMPLES, eventually

BASKET = "3316451F8C0003000000000"
GOOD = {"epc": "AAAA", "time": "2026-03-02T08:15:30Z"}


def ingest(db, payload, device="r1"):
    return db.row("select * from iot.ingest_tag_reads('default', %s, %s)", device, payload)


def sample(name):
    return (SAMPLES / "readers" / name).read_bytes()


def reasons(db):
    return sorted(db.column("select split_part(last_error, ':', 1) from core.dead_letters"))


def at(seconds):
    return datetime(2026, 3, 2, 8, 15, tzinfo=UTC) + timedelta(seconds=seconds)


IMPINJ_PAIR = [(f"{BASKET}1", 31.0001, 1, -53.5), (f"{BASKET}2", 32.0001, 1, -53.5)]
READS = {
    "zebra_simple_default.json": [(f"{BASKET}1", 30.123, None, None)],
    "zebra_inventory.json": [(f"{BASKET}2", 30.123, 2, -54)],
    "zebra_portal.json": [(f"{BASKET}3", 30.123, 1, None)],
    "zebra_conveyor.json": [(f"{BASKET}4", 30.123, 4, None)],
    "zebra_directionality_new.json": [(f"{BASKET}6", 30, 1, None)],
    "zebra_directionality_transition.json": [(f"{BASKET}6", 32, 3, None)],
    "zebra_directionality_timed_out.json": [(f"{BASKET}6", 33, 3, None)],
    "zebra_concatenated_objects.txt": [(f"{BASKET}{n}", 30.123, None, None) for n in (7, 8)],
    "zebra_batch_array.json": [
        (f"{BASKET}1", 31.004, 1, -48),
        (f"{BASKET}1", 31.004, 2, -66),
        (f"{BASKET}2", 31.011, 1, -52),
    ],
    "impinj_tag_default.json": [("3316451F8C00033FFFFFFFFF", 30.123457, 1, -53.5)],
    "impinj_tag_hex_only.json": [(f"{BASKET}2", 30.123457, 2, -61)],
    "impinj_webhook_array.json": IMPINJ_PAIR,
    "impinj_http_stream.ndjson": IMPINJ_PAIR,
    "impinj_webhook_empty.json": [],
}
HEALTH = {
    "zebra_gpi.json": {"status": "ok"},
    "zebra_error.json": {"status": "error", "last_error": "Antenna Disconnected on Port 3"},
    "zebra_heartbeat_flat_counters.json": {
        "dropped_messages": 0,
        "disconnected_antennas": ["3", "4"],
    },
    "zebra_heartbeat_datapath_counters.json": {
        "dropped_messages": 0,
        "last_heartbeat_at": at(60.01),
    },
    "impinj_inventory_status.json": {"status": "ok", "last_error": None},
    "impinj_antenna_disconnected.json": {"last_error": "Antenna disconnected on port 3"},
    "impinj_overflow.json": {"last_error": "Buffer overflow: 1200 events purged"},
    "impinj_will_message.txt": {"status": "offline"},
}


def test_every_message_sample_has_an_expectation():
    names = {path.name for path in SAMPLES.glob("readers/[zi]*") if path.suffix != ".csv"}
    assert names == READS.keys() | HEALTH.keys()


@pytest.mark.parametrize("name", READS)
def test_tag_read_samples(db, name):
    expected = [(epc, at(seconds), *rest) for epc, seconds, *rest in READS[name]]
    assert ingest(db, sample(name)) == (len(expected), 0, 0)
    assert (
        db.rows("select epc, read_at, antenna, rssi from iot.tag_reads order by 1, 3") == expected
    )
    assert ingest(db, sample(name).decode()) == (0, len(expected), 0)


@pytest.mark.parametrize("name", HEALTH)
def test_management_events_feed_reader_health(db, name):
    assert ingest(db, sample(name)) == (0, 0, 0)
    (health,) = db.dicts("select * from iot.reader_health")
    assert {key: health[key] for key in HEALTH[name]} == HEALTH[name]
    assert reasons(db) == []


def test_a_reader_comes_back_and_goes_quiet(db):
    ingest(db, "connection lost")
    ingest(db, GOOD)
    assert db.value("select status from iot.reader_health") == "ok"
    db.execute("update iot.tag_read set received_at = received_at - interval '1 hour'")
    db.execute("update iot.reader_event set received_at = received_at - interval '1 hour'")
    assert db.value("select status from iot.reader_health") == "quiet"


def test_impinjs_last_seen_time_is_the_read_time(db):
    event = json.loads(sample("impinj_tag_default.json"))
    event["tagInventoryEvent"] |= {"lastSeenTime": "2026-03-02T08:15:20.5Z", "epc": "q80SNA=="}
    ingest(db, event)
    assert db.row("select epc, read_at from iot.tag_reads") == ("ABCD1234", at(20.5))


def test_epc_vectors(db):
    with (SAMPLES / "epc_vectors.tsv").open() as file:
        vectors = {row["hex"]: row["expected_uri"] for row in csv.DictReader(file, delimiter="\t")}
    assert {
        epc: db.value("select coalesce(iot.epc_uri(%s), '-')", epc) for epc in vectors
    } == vectors


def test_one_read_counts_once_by_every_path_and_spelling(db, api):
    zebra = sample("zebra_inventory.json")
    ours = {"epc": f"{BASKET}2", "time": "2026-03-02T09:15:30.123+01:00", "antenna": 2}
    assert db.row(
        "select * from core.ingest_messages(%s, %s)", ["waypost/default/reads/r1"], [zebra]
    ) == (1, 0, 0)
    assert ingest(db, [ours, ours]) == (0, 2, 0)
    assert api("ingest").post("/api/iot/reads/r1", content=zebra).json()["duplicates"] == 1
    assert db.value("select count(*) from iot.tag_reads") == 1


def test_two_connections_that_store_the_same_new_read_count_it_once(db, connect):
    ingest(db, [])
    first, second = connect(), connect()
    with ThreadPoolExecutor(1) as pool:
        with first.conn.transaction():
            assert ingest(first, GOOD) == (1, 0, 0)
            racing = pool.submit(ingest, second, [GOOD, GOOD | {"epc": "0001"}])
            eventually(
                lambda: db.value("select pg_blocking_pids(%s)", second.conn.info.backend_pid)
            )
        assert racing.result() == (1, 1, 0)


def test_bad_rows_are_kept_with_their_reason_and_the_rest_land(db):
    bad = [
        *(("bad_epc", GOOD | {"epc": epc}) for epc in ("XYZW", "ABC", "", "AB" * 65, {"a": 1})),
        ("bad_epc", {"timestamp": GOOD["time"], "tagInventoryEvent": {"epc": "a"}}),
        *(
            ("bad_time", GOOD | {"time": t})
            for t in (None, "2026-03-02T08:15:30", "2026-02-30T00:00:00Z")
        ),
        ("implausible_time", GOOD | {"time": "2000-01-01T00:00:10Z"}),
        ("implausible_time", GOOD | {"time": datetime.now(UTC) + timedelta(minutes=15)}),
        *(("bad_antenna", GOOD | {"antenna": a}) for a in (-1, 1.5, 1e30, "left", [1])),
        *(("bad_rssi", GOOD | {"rssi": r}) for r in (1e300, "strong", True)),
        *(("unknown_shape", event) for event in ({}, 5, None, [GOOD], "text")),
    ]
    seconds_fast = {"epc": "BBBB", "time": datetime.now(UTC) + timedelta(minutes=5), "rssi": "-50"}
    batch = [GOOD, *(event for _, event in bad), seconds_fast]
    assert ingest(db, batch) == (2, 0, len(bad))
    assert ingest(db, batch) == (0, 2, len(bad))
    assert reasons(db) == sorted(reason for reason, _ in bad)
    assert {"device": "r1", "event": GOOD | {"epc": "XYZW"}} in db.column(
        "select payload from core.dead_letters"
    )


def test_a_rejected_read_lands_when_retried_after_its_cause_is_gone(db):
    ingest(db, [GOOD | {"time": "2000-06-01T00:00:00Z"}, GOOD | {"epc": "no"}])
    db.execute("select core.set_setting('default', 'core.earliest_time', '2000-01-01 00:00+00')")
    assert db.value("select core.retry_dead_letters('default')") == 2
    db.drain()
    assert db.value("select count(*) from iot.tag_reads") == 1
    assert db.rows("select state, attempts from core.dead_letters") == [("dead", 1)]


@pytest.mark.parametrize(
    ("payload", "reason"),
    [
        (b"\xff\xfe{}", "bad_text"),
        (b'{"epc": "AA\x00AA"}', "bad_text"),
        (b'{"epc": "\\u0000"}', "bad_text"),
        (b'[{"epc": "AAAA", "ti', "bad_json"),
        (b'{"epc": "a}{b"}{"epc": "c"}', "bad_json"),
        (b"[" * 34 + b"]" * 34, "too_deep"),
        (b"[" * 500_000, "too_deep"),
        (b'{"rssi": 1e99999}', "bad_number"),
    ],
    ids=lambda value: repr(value[:16]),
)
def test_unparseable_bytes_are_kept_whole_beside_good_messages(db, payload, reason):
    good = json.dumps(GOOD).encode()
    topics = ["waypost/default/reads/r1"] * 2
    assert db.row("select * from core.ingest_messages(%s, %s)", topics, [payload, good]) == (
        1,
        0,
        1,
    )
    assert reasons(db) == [reason]
    assert (
        db.value("select decode(payload ->> 'base64', 'base64') from core.dead_letters") == payload
    )


def test_text_that_looks_like_a_vast_number_is_text(db):
    assert ingest(db, json.dumps(GOOD | {"note": 'a "b": 1e99999'})) == (1, 0, 0)


def test_a_broken_line_of_a_stream_spares_the_others(db):
    lines = [json.dumps(GOOD), '{"epc": "BB', json.dumps(GOOD | {"epc": "CCCC"})]
    assert ingest(db, ("\ufeff" + "\r\n".join(lines)).encode()) == (2, 0, 1)


@pytest.mark.parametrize(
    "payload", [b" " * (4 << 20) + b"[]", b"[" + b"0," * 50_000 + b"0]"], ids=["bytes", "events"]
)
def test_a_payload_past_a_limit_is_refused_or_from_mqtt_kept(db, payload):
    with pytest.raises(psycopg.Error) as raised:
        ingest(db, payload)
    assert (raised.value.sqlstate, reasons(db)) == ("WP413", [])
    db.execute("select core.ingest_messages(%s, %s)", ["waypost/default/reads/r1"], [payload])
    assert reasons(db) in (["too_large"], ["too_many"])


def test_a_message_for_an_unknown_tenant_waits_for_a_retry(db):
    db.execute(
        "select core.ingest_messages(%s, %s)", ["waypost/new/reads/r1"], [json.dumps(GOOD).encode()]
    )
    assert reasons(db) == ["no_route"]
    db.execute("select core.create_tenant('new'), core.retry_dead_letters(null)")
    db.drain()
    assert (db.column("select tenant from iot.tag_reads"), reasons(db)) == (["new"], [])


def test_a_message_that_breaks_its_handler_spares_its_batch(db):
    db.execute("alter table iot.tag_read add check (epc <> 'DEAD')")
    payloads = [json.dumps(GOOD | {"epc": epc}).encode() for epc in ("AAAA", "DEAD", "BBBB")]
    topics = ["waypost/default/reads/r1"] * 3
    assert db.row("select * from core.ingest_messages(%s, %s)", topics, payloads) == (2, 0, 1)
    assert reasons(db) == ["23514"]


def test_no_epc_breaks_the_decoder(db):
    rng = random.Random(1)
    epcs = [
        f"3{rng.randrange(10)}{rng.randbytes(size).hex()}{'00' * rng.choice([0, 0, 9, 14])}"
        for size in (1, 11, 12, 21, 25)
        for _ in range(400)
    ]
    uris = db.column("select iot.epc_uri(e) from unnest(%s::text[]) e", epcs)
    assert {uri.split(":")[3] for uri in uris if uri} == {
        "sgtin",
        "sscc",
        "sgln",
        "grai",
        "giai",
        "gid",
    }
