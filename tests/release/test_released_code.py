"""A release's own programs, beside today's."""

import json

import httpx
import pytest

from tests.fleet.support import contents
from tests.metering.support import ingest, series
from tests.release import answers, frozen, scene
from tests.support import processes
from tests.support.db import Db
from tests.support.system import eventually, free_port
from waypost.postgres.embedded import EmbeddedPostgres
from waypost.postgres.migrate import migrate


@pytest.fixture
def restore(release, released_code):
    """Has the release restore its backup, which leaves the database at its own schema."""

    def run(mode, *flags, **env):
        with release.backup(mode) as file:
            frozen.succeed(processes.run("restore", file, *flags, **released_code, **env))

    return run


def test_a_released_site_pushes_to_todays_hub_and_its_folder_opens(
    release, released_code, restore, upgraded, spawn, tmp_path
):
    secrets, hub = release.read("about")["secrets"], upgraded("hub")
    restore("site", "--data", tmp_path)
    with EmbeddedPostgres(tmp_path) as server, frozen.serving(hub) as url:
        for tenant in ("default", "depot"):
            token = secrets["push"][tenant]
            frozen.succeed(frozen.push(server.url(), url, tenant, token, **released_code))
    hub.drain()
    answers.assert_same(hub, release.read("hub-finished"), but_tenant=scene.WRONG)

    port = free_port()
    up = spawn("up", "--data", tmp_path, "--port", port, "--mqtt-port", free_port()).wait_for()
    recorded = release.read("site-finished")
    del recorded["fleet.links"]
    with Db(up.said("Database")) as site:
        eventually(lambda: not site.value("select sum(messages) from core.list_queues()"))
        site.drain()
        answers.assert_same(site, recorded, but_tenant=scene.WRONG)
    statuses = {
        name: httpx.get(
            f"http://127.0.0.1:{port}/api/metering/devices",
            headers={"Authorization": f"Bearer {token}"},
            trust_env=False,
        ).status_code
        for name, token in secrets["api"].items()
    }
    assert statuses == {"admin": 200, "read": 200, "ingest": 403, "resolve": 403, "revoked": 401}


def test_todays_site_pushes_to_a_released_hub_and_keeps_what_it_cannot_take(
    release, released_code, restore, upgraded, new_database
):
    site, tokens = upgraded("site"), release.read("about")["secrets"]["push"]

    def push(url, tenant="default"):
        return frozen.succeed(frozen.push(site.url, url, tenant, tokens[tenant]))

    with Db(new_database(None)) as hub:
        restore("hub", DATABASE_URL=hub.url)
        with frozen.serving(hub, **released_code) as url:
            for tenant in ("default", "depot"):
                push(url, tenant)
            hub.drain()
            answers.assert_same(hub, release.read("hub-finished"))
            if release != frozen.releases()[0]:
                return
            _correct(site)
            assert "The hub is too old" in push(url).stderr
        assert hub.value("select count(*) from metering.measurements where source = 'later'") == 2
        waiting = "select awaiting_hub_upgrade from fleet.links where tenant = 'default'"
        assert site.value(waiting) >= 4
        assert any("too old" in p for p in site.column("select problem from core.list_problems()"))

        migrate(hub.url)
        with frozen.serving(hub) as url:
            push(url)
        assert site.value(waiting) == 0
        # The worker gives the days that the release totalled their peaks.
        hub.drain()
        site.drain()
        assert contents(hub, scene.CUSTOMERS["default"]) == contents(site, "default")


def _correct(site):
    """One of each thing that the first release's hub knows nothing of, and then more readings."""
    site.execute("""
        select metering.update_device('default', 'oven', multiplier => 40);
        select metering.correct('default', 'scale', 'a wrong ratio', 'fridge', factor => 2);
        select metering.remove_device('default', 'lights', 'it measured the wrong circuit');
        select metering.add_device('default', 'Shop', 'lights');
    """)
    number = site.value("select metering._open_import('default', 'solar.csv', true)")
    rows = series([9, 9], "interval_exported_kwh", start=scene.ago(9, -3), device="solar")
    site.execute(
        "select metering._import_rows('default', %s, %s)", json.dumps(rows, default=str), number
    )
    site.execute("select metering._close_import('default', %s)", number)
    for device in ("oven", "lights"):
        ingest(site, series([1], "active_power_kw", start=scene.NOW, device=device, source="later"))
