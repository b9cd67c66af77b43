"""From an unknown device's dead letter to its data, by SQL, HTTP and the command line."""

import json
from datetime import timedelta

from tests.mappings.support import EPC, RECEIVED, body, publish, route
from tests.metering.support import add_meter

PLUG = {"power": 110, "energy": 12.5, "linkquality": 200}
KEONN = {"devid": "r1", "reads": [{"epc": EPC}]}


def retry(db):
    db.execute("select core.retry_dead_letters(null)")
    db.drain()


def test_a_retry_reads_a_message_as_of_each_receipt(db):
    add_meter(db)
    topic, later = "waypost/default/meters/m", RECEIVED + timedelta(minutes=1)
    for at in (later, RECEIVED, later):
        assert publish(db, topic, PLUG, at) == (0, 0, 1)
    publish(db, topic, PLUG, later + timedelta(days=1), retained=True)
    retry(db)
    assert db.row(
        "select topic, decode(payload ->> 'base64', 'base64'), received_at, suggested_mapping,"
        " last_error ~ 'mapping zigbee2mqtt would read it' from core.dead_letters"
    ) == (topic, body(PLUG), RECEIVED, "zigbee2mqtt", True)
    route(db, "waypost/default/meters/+", "zigbee2mqtt")
    retry(db)
    assert db.column("select time from metering.measurements order by 1") == [RECEIVED, later]
    assert db.rows("select from core.dead_letters") == []


def test_a_letter_that_has_no_receipts_is_read_as_of_its_first_failure(db):
    publish(db, "keonn/r1", KEONN)
    query = "update core.dead_letter set payload = payload - 'receipts', first_failed_at = %s"
    db.execute(query, RECEIVED - timedelta(days=1))
    route(db, "keonn/+", "keonn", "reads")
    retry(db)
    assert db.column("select read_at from iot.tag_reads") == [RECEIVED - timedelta(days=1)]


def test_a_replay_is_never_dated_by_its_receipt(db):
    add_meter(db)
    topic = "waypost/default/meters/m"
    publish(db, topic, {"Time": "1970-01-01T00:00:09", "ENERGY": {"Power": 5}}, retained=True)
    publish(db, topic, {"active_power_kw": 5}, retained=True)
    publish(db, "plugs/m", PLUG, retained=True)
    route(db, "plugs/+", "zigbee2mqtt")
    retry(db)
    assert (
        db.rows("select from metering.measurements union all select from core.dead_letters") == []
    )
    db.execute("update core.pass_count set last_at = last_at - interval '2 hours'")
    assert db.value("select core._fold_pass_counts()") == 3
    assert db.row("select sum(messages), min(reason) from core.passed_over") == (3, "retained")


def test_over_http(db, api, cli):
    add_meter(db)
    http = api("ingest")
    form = {"field_names": "epc,antenna_port", "field_values": f'"{EPC}",2\n'}
    assert (
        http.post("/api/iot/reads/r2?mapping=speedway-connect", data=form).json()["accepted"] == 1
    )
    answer = http.post("/api/metering/messages/m?mapping=zigbee2mqtt", json=PLUG)
    assert answer.json()["accepted"] == 1
    assert http.post("/api/iot/reads/r1?mapping=none", json=KEONN).status_code == 404
    assert http.post("/api/iot/cameras/c?mapping=keonn", json=KEONN).status_code == 400
    assert http.post("/api/iot/reads/r1", json=KEONN).json()["rejected"] == 1
    received_at = db.value("select received_at from core.dead_letters")
    assert cli("dead-letters", "retry", "--all", "--mapping", "keonn").returncode == 0
    db.drain()
    assert db.column("select read_at from iot.tag_reads where device = 'r1'") == [received_at]


def test_copy_change_try_and_use_at_the_command_line(db, cli, tmp_path):
    add_meter(db)
    route(db, "plugs/+")
    publish(db, "plugs/m", {"watts": 110})
    letter = db.value("select dead_letter_id from core.dead_letters")
    before = db.rows("select * from core.dead_letter")
    unread = cli("mappings", "try", "--dead-letter", letter)
    assert (unread.returncode, "dead letter: no_values" in unread.stdout) == (1, True)

    file = tmp_path / "plug.yaml"
    file.write_text(cli("mappings", "show", "zigbee2mqtt").stdout.replace("$.power", "$.watts"))
    tried = cli("mappings", "try", "--dead-letter", letter, "--file", file, "--json")
    row, counts = json.loads(tried.stdout)
    assert (row["item"]["device"], row["item"]["active_power_kw"]) == ("m", 0.11)
    assert counts["item"] == {"accepted": 1, "duplicates": 0, "rejected": 0}
    assert db.rows("select * from core.dead_letter") == before
    assert db.rows("select from metering.measurements") == []
    assert db.rows("select from core.mappings where not is_shipped") == []

    assert cli("mappings", "add", "plug", file).returncode == 0
    assert cli("routes", "add", "plugs/+", "meters", "--mapping", "plug").returncode == 0
    retry(db)
    assert db.row("select time, active_power_kw from metering.measurements") == (RECEIVED, 0.11)

    file.write_text("kind: meters\nrules: [{path: $.a[0]}")
    (line,) = cli("mappings", "add", "plug", file).stderr.splitlines()
    assert "is not a mapping in YAML or JSON" in line
