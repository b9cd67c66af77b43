"""The commands that set up tenants, readers and locations."""

import json

READ = {"epc": "AAAA", "time": "2026-03-02T08:00:00Z"}


def test_a_reader_is_mapped_and_unmapped(db, cli):
    db.execute("select iot.ingest_tag_reads('default', 'r1', %s)", READ)
    assert cli("readers", "map", "r1", "Dock").returncode == 0
    assert cli("locations", "role", "Dock", "shipping").returncode == 0
    db.drain()
    assert json.loads(cli("locations", "list", "--json").stdout) == [
        {"location": "Dock", "role": "shipping", "assets": 1}
    ]

    assert cli("readers", "unmap", "r1").returncode == 0
    db.drain()
    assert db.column("select device from tracking.unmapped_devices") == ["r1"]
    again = cli("readers", "unmap", "r1")
    assert (again.returncode, "waypost readers list" in again.stderr) == (1, True)


def test_a_time_needs_an_offset(db, cli):
    db.execute("select iot.ingest_tag_reads('default', 'r1', %s)", READ)
    cli("readers", "map", "r1", "Dock")
    refused = cli("readers", "map", "r1", "Yard", "--since", "2026-03-02 08:30")
    assert (refused.returncode, "offset" in refused.stderr) == (2, True)

    cli("readers", "map", "r1", "Yard", "--since", "2026-03-02 08:30+01:00")
    db.drain()
    assert db.column("select location from tracking.assets") == ["Yard"]


def test_a_tenant_is_granted_and_revoked(db, cli, login):
    db.execute("select iot.ingest_tag_reads('default', 'r1', %s)", READ)
    analyst = login("waypost_analyst")
    seen = []
    for command in ("grant", "revoke"):
        assert cli("tenants", command, analyst.conn.info.user, "default").returncode == 0
        seen.append(analyst.column("select epc from iot.tag_reads"))
    assert seen == [["AAAA"], []]
