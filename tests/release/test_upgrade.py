"""What a release stored opens with the answers that it gave, and its pending work gets done."""

import pytest

from tests.release import answers, frozen, scene, terms


@pytest.mark.parametrize("mode", frozen.MODES)
def test_every_view_answers_as_it_did(release, upgraded, mode):
    recorded = release.read(f"{mode}-opened")
    assert len(recorded["metering.measurements"]["rows"]) > 100
    answers.assert_same(upgraded(mode), recorded)


def test_pending_work_ends_as_it_would_have(release, upgraded):
    dbs = {mode: upgraded(mode) for mode in frozen.MODES}
    waiting = answers.differences(dbs["site"], release.read("site-finished"))
    assert {"tracking.movements", "tracking.loads", "core.dead_letters", "fleet.links"} < {*waiting}
    frozen.finish(**dbs, tokens=release.read("about")["secrets"]["push"])
    for mode, db in dbs.items():
        recorded = release.read(f"{mode}-finished")
        answers.assert_same(db, recorded, but_tenant=scene.WRONG)


@pytest.mark.parametrize("mode", frozen.MODES)
def test_the_upgrade_corrects_and_lists_the_one_wrong_total(first_release, upgraded, mode):
    db = upgraded(mode)
    total = "select kwh_imported from metering.tenant_monthly where tenant = %s"
    assert db.value(total, scene.WRONG) == 48011
    db.drain()
    assert db.value(total, scene.WRONG) == 11
    assert db.rows(
        "select tenant, device, day::text, old_kwh_imported, kwh_imported"
        " from metering.revised_totals"
    ) == [(scene.WRONG, "boots-with-zero", "2025-03-31", 48011, 11)]
    page = "select old_kwh_imported from metering.list_revised_totals(%s, after => %s)"
    key = db.value("select page_key from metering.list_revised_totals(%s)", scene.WRONG)
    assert [db.column(page, scene.WRONG, after) for after in (None, key)] == [[48011], []]
    assert db.column("select tenant from metering.anomalies") == [scene.WRONG]


def test_tenants_with_reads_keep_their_movements_until_they_switch(first_release, upgraded):
    db = upgraded("site")
    db.drain()
    movements = "select epc, to_location, moved_at from tracking.movements where tenant = %s"
    before = {tenant: set(db.rows(movements, tenant)) for tenant in ("default", "depot")}
    stray = (scene.epc(1), "Returns", scene.ago(5) + scene.SECOND)
    assert stray in before["depot"]
    for tenant in before:
        db.execute("select tracking.replay(%s)", tenant)
    db.drain()
    assert {tenant: set(db.rows(movements, tenant)) for tenant in before} == before

    assert db.rows(
        "select tenant from core.settings"
        " where key = 'tracking.evidence_window' and value = default_value"
    ) == [(scene.WRONG,)], "the one without reads"
    assert any("evidence_window" in r for r in db.column("select remedy from core.list_problems()"))
    db.execute("select core.set_setting('depot', 'tracking.evidence_window', null)")
    db.drain()
    assert set(db.rows(movements, "depot")) == before["depot"] - {stray}
    assert set(db.rows(movements, "default")) == before["default"]


def test_types_defaults_grants_and_sqlstates_stay(release, upgraded):
    recorded = release.read("terms")
    assert terms.broken_in_database(upgraded("site"), recorded) == {}
    assert terms.changed(recorded["python"], terms.in_python()) == {}


def test_a_users_own_grants_stay(upgraded):
    db = upgraded("site")
    assert db.value("select has_table_privilege('frozen_analyst', 'reports.energy', 'select')")
    assert db.column("select role_name from core.tenant_grant") == ["frozen_analyst"]


def rewrite(db, function, old, new):
    query = "select pg_get_functiondef(oid) from pg_proc where oid::regproc::text = %s"
    source = db.value(query, function)
    assert old in source
    db.execute(source.replace(old, new))


def test_a_changed_cold_codec_is_caught(release, upgraded):
    db = upgraded("site")
    rewrite(db, "metering._unpack", "p.base +", "p.base - 7 +")
    assert "metering.measurements" in answers.differences(db, release.read("site-opened"))


BREAKS = {
    "argument metering.add_site(text, text) time_zone": lambda db: rewrite(
        db, "metering.add_site", "DEFAULT 'UTC'", "DEFAULT 'Europe/London'"
    ),
    "setting tracking.lost_after": lambda db: db.execute(
        "update core.setting_definition set default_value = '15 days'"
        " where key = 'tracking.lost_after'"
    ),
    "column tracking.exception_counts exceptions": lambda db: db.execute(
        "alter view tracking.exception_counts rename to _counts;"
        "create view tracking.exception_counts as"
        " select tenant, kind, exceptions::numeric from tracking._counts;"
        "grant select on tracking.exception_counts to waypost_app, waypost_analyst"
    ),
    "core.create_tenant('DEFAULT')": lambda db: rewrite(db, "core.create_tenant", "WP409", "WP400"),
    "grant iot.epc_uri(text) waypost_analyst": lambda db: db.execute(
        "revoke execute on function iot.epc_uri from waypost_analyst"
    ),
    "grant metering.daily waypost_analyst": lambda db: db.execute(
        "revoke select on metering.daily from waypost_analyst"
    ),
    'tenant "%" is not linked to a hub': lambda db: rewrite(
        db, "fleet._lock_link", "WP409", "WP404"
    ),
}


def test_each_changed_term_is_caught(release, upgraded):
    db = upgraded("site")
    for make in BREAKS.values():
        make(db)
    assert set(BREAKS) <= set(terms.broken_in_database(db, release.read("terms")))


def test_a_flags_changed_default_is_caught(release, monkeypatch):
    up = dict(terms.names.commands())["waypost up"]
    monkeypatch.setattr(next(each for each in up.params if each.name == "port"), "default", 1)
    assert "flag waypost up --port" in terms.changed(
        release.read("terms")["python"], terms.in_python()
    )
