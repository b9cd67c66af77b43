"""Sites and hubs keep apart, and push is on only when it is wholly configured."""

import httpx
import psycopg
import pytest

from tests.fleet.support import as_service
from tests.support import processes
from tests.support.system import free_port
from waypost.errors import WaypostError
from waypost.fleet import config


def load(**settings):
    return config.load({f"WAYPOST_FLEET_{name}": value for name, value in settings.items()})


def test_a_database_refuses_the_other_mode(db, site, cli):
    push = {"WAYPOST_FLEET_URL": f"http://127.0.0.1:{free_port()}/x", "WAYPOST_FLEET_TOKEN": "t"}
    for done in (
        cli("migrate", "--mode", "site", DATABASE_URL=db.url),
        cli("push", "--once", **push),
        cli("serve", "--mode", "hub", DATABASE_URL=site.url),
        cli("customers", "list", DATABASE_URL=site.url),
    ):
        assert done.returncode == 1
        assert "hub" in done.stderr
        assert "site" in done.stderr
    with pytest.raises(psycopg.Error, match="needs a hub"):
        site.execute("select fleet.register_customer('A', 'A')")
    with pytest.raises(psycopg.Error, match="needs a site"):
        db.execute("select fleet._open_link('default', 'x', 'x')")


def test_a_hub_has_no_default_database():
    done = processes.run("up", "--mode", "hub")
    assert done.returncode == 1
    assert "--data" in done.stderr


def test_each_mode_maps_only_its_own_routes(api_url, site, spawn):
    port = free_port()
    spawn("serve", "--port", port, DATABASE_URL=as_service(site)).wait_for()
    hub_only = ["/api/fleet/inventory", "/v1/fleet/inventory", "/api/admin/customers"]
    site_only = ["/api/tracking/assets", "/api/iot/reader-health"]
    with httpx.Client(trust_env=False) as http:
        for url, own in ((api_url, hub_only), (f"http://127.0.0.1:{port}", site_only)):
            for path in hub_only + site_only:
                assert http.get(url + path).status_code == (401 if path in own else 404), path


@pytest.mark.parametrize("half", ["WAYPOST_FLEET_URL", "WAYPOST_FLEET_TOKEN"])
def test_half_a_configuration_is_refused_at_start(site, cli, half):
    ports = ("--port", free_port(), "--mqtt-port", free_port())
    done = cli("up", *ports, DATABASE_URL=site.url, **{half: "http://127.0.0.1/x"})
    assert done.returncode == 1
    assert "Set both" in done.stderr
    assert site.rows("select from fleet.links") == []


def test_push_is_off_without_settings():
    assert load() is None
    assert load(URL="", TOKEN=" ", BATCH_SIZE="5") is None


@pytest.mark.parametrize(
    "host", ["hub.example", "192.0.2.1", "127.0.0.1.example", "localhost.example", "[2001:db8::1]"]
)
def test_plain_http_beyond_loopback_needs_its_setting(host):
    with pytest.raises(WaypostError, match="WAYPOST_FLEET_ALLOW_HTTP"):
        load(URL=f"http://{host}/api/fleet/ingest", TOKEN="t")
    assert load(URL=f"http://{host}/api/fleet/ingest", TOKEN="t", ALLOW_HTTP="true").gzip
    assert load(URL=f"https://{host}/api/fleet/ingest", TOKEN="t").gzip


@pytest.mark.parametrize("host", ["localhost", "127.0.0.2:8000", "[::1]:8000"])
def test_loopback_may_be_plain(host):
    chosen = load(URL=f"http://{host}/api/fleet/ingest", TOKEN="secret")
    assert (chosen.interval, chosen.batch_size, chosen.batch_max_bytes) == (60, 5000, 1 << 20)
    assert "secret" not in repr(chosen)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("URL", "hub.example/api/fleet/ingest"),
        ("URL", "https://hub.example"),
        ("URL", "https://hub.example:port/x"),
        ("URL", "https://hub.example:99999/x"),
        ("URL", "https://user:secret@hub.example/x"),
        ("TOKEN", "two\nlines"),
        ("BATCH_SIZE", "0"),
        ("INTERVAL_SECONDS", "nan"),
        ("BATCH_MAX_BYTES", "1MB"),
        ("ALLOW_HTTP", "perhaps"),
    ],
)
def test_a_bad_setting_is_named(name, value):
    with pytest.raises(WaypostError, match=f"WAYPOST_FLEET_{name}"):
        load(**{"URL": "https://hub.example/api/fleet/ingest", "TOKEN": "t", name: value})
