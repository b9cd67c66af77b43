"""Bringing an existing deployment over, and exporting the pool."""

import json

from tests.beacon.helpers import call, health

A, B = "F7826DA6-4FA2-4E98-8024-BC5B71E0893E", "2f234454-cf6d-4a0f-adf2-f4911ba9ffa6"
EXPORT = {
    "shards": f"ID,UUID,BusinessCount,MaxBusinesses,IsActive\n70,{A},2,4,1\n71,{B},1,65535,0\n",
    "businesses": "ID;Name;BeaconShardID;BeaconMajor\n"
    "10;Café, Bar;70;1\n11;Diner;70;65535\n12;Pub;71;0\n13;Waiting;NULL;\\N\n",
    "service-points": "ID,BusinessID,Name,BeaconMinor\n100,10,Window,1\n101,10,Patio,\n",
    "hardware": "ID,HardwareId,BusinessID,ServicePointID,ShardUUID,Major,Minor,Status\n"
    f"1,aa-bb-cc-00-00-01,10,100,{A},1,1,verified\n2,aabbcc000002,,,{A},2,0,retired\n",
    "legacy-beacons": f"UUID,BusinessID,ServicePointID\n{'1' * 32},10,101\n",
}


def test_a_deployment_is_imported_unchanged(db, cli, tmp_path):
    for kind, text in EXPORT.items():
        (tmp_path / kind).write_text(text)
        done = cli("import", "beacons", kind, tmp_path / kind)
        assert done.stdout.startswith(f"{text.count(chr(10)) - 1} imported, 0 already"), done.stderr
    again = cli("import", "beacons", "businesses", tmp_path / "businesses")
    assert again.stdout == "0 imported, 4 already there, 0 rejected.\n"

    (point,) = call(db, "resolve_service_point", A, 1, 1)
    assert (point["business_name"], point["service_point_id"]) == ("Café, Bar", 100)
    assert call(db, "resolve_business", B, 0)[0]["business_id"] == 12
    assert call(db, "resolve_legacy", "1" * 32)[0]["service_point_id"] == 101
    assert health(db, "aabbcc000001")["status"] == "verified"
    assert db.value("select beacon.allocate_service_point_minor('default', 10, 101)") == 0

    # The imported shard's gaps fill first, but not major 2, which a retired beacon may still send.
    new = call(db, "onboard_businesses", "{13,14,15}", "{a,b,c}")
    assert [(str(row["shard_uuid"]) == A.lower(), row["major"]) for row in new] == [
        (True, 0),
        (True, 3),
        (False, 0),
    ]
    assert len(call(db, "get_shard_pool", 71)[0]["uuids"]) == 66, "apps in the field get them all"


def test_bad_rows_are_kept_with_their_reason_and_good_rows_land(db, cli, tmp_path):
    call(db, "import_rows", "shards", [{"ID": 1, "UUID": A}])
    file = tmp_path / "businesses.csv"
    file.write_text(
        "ID,Name,BeaconShardID,BeaconMajor\n1,Good,1,5\n2,Twin,1,5\n3,Far,1,65536\n4,Early,2,0\n"
        "x,Odd,1,6\n5,Half,1,\n6,Long,1,7,8\n1,Moved,1,9\n7,Also good,,\n"
    )
    done = cli("import", "beacons", "businesses", file, "--allocate", "--strict")
    assert "Set aside line 3: " in done.stderr
    assert (done.returncode, done.stdout) == (1, "2 imported, 0 already there, 7 rejected.\n")
    assert db.rows("select name, major from beacon.businesses order by 2") == [
        ("Also good", 0),
        ("Good", 5),
    ]
    reasons = "\n".join(db.column("select last_error from core.dead_letters"))
    for words in ("to business 1", "65536", "the id 2", "'x'", "is missing", "line 8", "another"):
        assert words in reasons

    call(db, "import_rows", "shards", [{"ID": 2, "UUID": B}])
    db.execute("select core.retry_dead_letters('default')")
    db.drain()
    assert call(db, "resolve_business", B, 0)[0]["business_name"] == "Early"
    assert db.value("select count(*) from core.dead_letters") == 6


def test_a_spreadsheets_numbers_and_line_breaks_are_read(db, cli, tmp_path):
    call(db, "import_rows", "shards", [{"ID": 1, "UUID": A}])
    file = tmp_path / "businesses.csv"
    file.write_text(
        'ID,Name,BeaconShardID,BeaconMajor\n1.0,"Old \r\n Mill",1.0,17.0\n2.0,B,NaN,n/a'
    )
    assert cli("import", "beacons", "businesses", file).returncode == 0
    assert db.rows("select business_id, name, major from beacon.businesses order by 1") == [
        (1, "Old Mill", 17),
        (2, "B", None),
    ]


def test_the_export_is_what_the_api_serves(api, cli):
    assert "version 2" in cli("beacon", "shards", "add", 3).stdout
    served = api("resolve").get("/api/beacon-sharding/get_shard_pool").json()
    assert json.loads(cli("beacon", "shards", "export").stdout) | {"OK": True} == served
    assert len(json.loads(cli("beacon", "shards", "list", "--json").stdout)) == 67
