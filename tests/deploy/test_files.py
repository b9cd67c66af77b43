"""What can be checked of deploy/ without a container engine."""

import inspect
import json
import re
import shutil
import ssl
import subprocess
import sys
from pathlib import Path
from urllib.parse import urlsplit

import aiomqtt
import httpx
import pytest
import yaml

from tests.support import processes
from tests.support.db import Db
from tests.support.mosquitto import publish
from tests.support.system import ROOT, eventually, free_port, is_listening, need
from waypost.fleet import config
from waypost.postgres.embedded import EmbeddedPostgres, program

DEPLOY = ROOT / "deploy"
COMPOSE = [DEPLOY / name for name in ("services.yaml", "site/compose.yaml", "hub/compose.yaml")]


@pytest.fixture
def certificate(tmp_path):
    request = "req -x509 -newkey rsa:2048 -nodes -subj /CN=x -addext subjectAltName=IP:127.0.0.1"
    files = ["-keyout", tmp_path / "key.pem", "-out", tmp_path / "certificate.pem"]
    subprocess.run([need("openssl"), *request.split(), *files], check=True, capture_output=True)
    return ssl.create_default_context(cafile=tmp_path / "certificate.pem")


@pytest.mark.parametrize(
    ("schema", "files"),
    [("compose-spec", COMPOSE), ("github-workflows", [ROOT / ".github/workflows/ci.yml"])],
)
def test_files_match_their_schema(schema, files):
    command = [sys.executable, "-m", "check_jsonschema", f"--builtin-schema=vendor.{schema}"]
    assert subprocess.call([*command, *files]) == 0


@pytest.mark.parametrize("path", COMPOSE, ids=lambda path: path.parent.name)
def test_compose_names_only_what_exists(path):
    shared = yaml.safe_load(COMPOSE[0].read_text())["services"]
    for service in yaml.safe_load(path.read_text())["services"].values():
        if isinstance(parent := service.get("extends"), dict):
            assert parent["service"] in shared
        for mount in service.get("volumes", []):
            if mount.endswith(":ro") and not mount.startswith("./certificates:"):
                assert (path.parent / mount.split(":")[0]).exists(), mount
    example = (DEPLOY / "env.example").read_text()
    assert [n for n in re.findall(r"\$\{(\w+)", path.read_text()) if f"{n}=" not in example] == []


def services(mode):
    """A Compose file's services, each merged with those that it extends."""
    shared = yaml.safe_load(COMPOSE[0].read_text())["services"]

    def merged(service):
        if not (parent := service.get("extends")):
            return service
        base = merged(shared[parent["service"] if isinstance(parent, dict) else parent])
        environment = base.get("environment", {}) | service.get("environment", {})
        return base | service | {"environment": environment}

    own = yaml.safe_load((DEPLOY / mode / "compose.yaml").read_text())["services"]
    return {name: merged(service) for name, service in own.items()}


@pytest.mark.parametrize("mode", ["site", "hub"])
def test_one_service_builds_the_image_and_none_pulls_it(mode):
    ours = {name: each for name, each in services(mode).items() if each["image"] == "waypost"}
    assert [name for name, each in ours.items() if "build" in each] == ["migrate"]
    assert {each["pull_policy"] for each in ours.values()} == {"build", "never"}
    assert all("logging" in each for each in services(mode).values())


def test_the_pusher_and_the_doctor_get_their_settings():
    site = {name: each.get("environment", {}) for name, each in services("site").items()}
    documented = re.findall(r"WAYPOST_FLEET_[A-Z_]+", (ROOT / "docs/guides/fleet.md").read_text())
    read = re.findall(r'given, "([A-Z_]+)"', inspect.getsource(config.load))
    wanted = {*documented, *(f"WAYPOST_FLEET_{name}" for name in read)}
    assert wanted | {"HTTPS_PROXY", "NO_PROXY", "SSL_CERT_FILE"} <= set(site["push"])
    assert set(site["push"]) <= set(site["admin"])
    assert site["admin"]["MQTT_URL"] == site["listen"]["MQTT_URL"]


def test_the_health_check_passes_beside_a_proxy(api_url):
    *_, script = services("site")["serve"]["healthcheck"]["test"]
    command = [sys.executable, "-c", script.replace("http://127.0.0.1:8000", api_url)]
    assert subprocess.call(command, env={"http_proxy": f"http://127.0.0.1:{free_port()}"}) == 0


def test_the_image_gets_the_files_that_the_package_needs():
    copied = re.findall(r"^COPY (?!--)(.*) \S+$", (DEPLOY / "Dockerfile").read_text(), re.M)
    allowed = re.findall(r"^!(.*)", (ROOT / ".dockerignore").read_text(), re.M)
    assert sorted(" ".join(copied).split()) == sorted(allowed)
    assert all((ROOT / name).exists() for name in allowed)


def test_systemd_accepts_the_units(tmp_path):
    for unit in (DEPLOY / "systemd").iterdir():
        text = unit.read_text().replace("/opt/waypost/bin", str(Path(sys.executable).parent))
        (tmp_path / unit.name).write_text(text)
    command = [need("systemd-analyze", "systemd"), "verify", *tmp_path.iterdir()]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert (done.returncode, "waypost" in done.stderr) == (0, False), done.stderr


def test_the_logins_can_migrate_serve_read_and_restore(tmp_path):
    passwords = {f"{name}_PASSWORD": "it's" for name in ("OWNER", "SERVICE", "ANALYST")}
    script = yaml.safe_load(COMPOSE[0].read_text())["services"]["migrate"]["entrypoint"]
    with EmbeddedPostgres(tmp_path) as server:
        psql = [program("psql"), "-Xqv", "ON_ERROR_STOP=1", "-f", DEPLOY / "postgres/logins.sql"]
        subprocess.run([*psql, server.url("postgres", "postgres")], env=passwords, check=True)
        path = f"{Path(sys.executable).parent}:/usr/bin:/bin"
        env = {"DATABASE_URL": server.url(), "WAYPOST_MODE": "hub", "PATH": path}
        subprocess.run(script, env=env, cwd=tmp_path, check=True)
        service = server.url(user="waypost_service")
        assert processes.run("tenants", "create", "later", DATABASE_URL=service).returncode == 0
        with Db(server.url(user="waypost_grafana")) as grafana:
            assert sorted(grafana.column("select tenant from core.tenants")) == ["default", "later"]

        admin = urlsplit(services("hub")["admin"]["environment"]["DATABASE_URL"]).username
        file, url = tmp_path / "waypost.dump", server.url(user=admin)
        assert processes.run("backup", file, DATABASE_URL=url).returncode == 0
        with Db(server.url("postgres", "postgres")) as superuser:
            superuser.execute("drop database waypost with (force)")
            superuser.execute("create database waypost owner waypost")
        restored = processes.run("restore", file, DATABASE_URL=url)
        assert restored.returncode == 0, restored.stderr
        with Db(server.url(user="waypost_grafana")) as grafana:
            assert len(grafana.rows("select from core.tenants")) == 2


def test_the_broker_keeps_each_tenant_to_its_topics(db, spawn, service_url, tmp_path, certificate):
    inner, outer = free_port(), free_port()
    (tmp_path / "conf.d").mkdir()
    shutil.copy(DEPLOY / "mosquitto/promise.conf", tmp_path / "conf.d")
    shutil.copy(DEPLOY / "mosquitto/acl", tmp_path)
    text = re.sub(
        r"/mosquitto/\w+", str(tmp_path), (DEPLOY / "mosquitto/mosquitto.conf").read_text()
    )
    text = text.replace("listener 1883", f"listener {inner} 127.0.0.1")
    text = text.replace("listener 8883", f"listener {outer} 127.0.0.1")
    (tmp_path / "conf").write_text(f"user {tmp_path.owner()}\n{text}")
    (tmp_path / "passwords").write_text("_waypost:one\ndefault:two\n")
    subprocess.run(
        [need("mosquitto_passwd", "mosquitto"), "-U", tmp_path / "passwords"], check=True
    )
    db.execute("select core.create_tenant('other')")

    with processes.Process("-c", tmp_path / "conf", command=[need("mosquitto")]):
        eventually(lambda: is_listening(inner))
        url = f"mqtt://_waypost:one@127.0.0.1:{inner}"
        spawn("listen", DATABASE_URL=service_url, MQTT_URL=url).wait_for()
        read = json.dumps({"epc": "AAAA", "time": 1772439330})
        with pytest.raises(aiomqtt.MqttError):
            publish(outer, [("waypost/default/reads/anonymous", read)], tls_context=certificate)
        for tenant in ("other", "default"):
            login = {"username": "default", "password": "two", "tls_context": certificate}
            publish(outer, [(f"waypost/{tenant}/reads/r", read)], **login)
        stored = eventually(lambda: db.rows("select tenant, device from iot.tag_reads"))
    assert stored == [("default", "r")]


def test_the_proxy_serves_the_api_over_tls(api_url, tmp_path, certificate):
    port = free_port()
    # The shipped site block, on loopback and with a certificate that needs no authority.
    local = f"{{\n\tbind 127.0.0.1\n\ttls {tmp_path}/certificate.pem {tmp_path}/key.pem\n\tencode"
    text = (DEPLOY / "Caddyfile").read_text().replace("{\n\tencode", local)
    (tmp_path / "Caddyfile").write_text(f"{{\n\tadmin off\n\tauto_https off\n}}\n{text}")
    env = {
        "DOMAIN": f"https://127.0.0.1:{port}",
        "WAYPOST_ADDRESS": api_url,
        "GRAFANA_ADDRESS": f"127.0.0.1:{free_port()}",
        "XDG_CONFIG_HOME": tmp_path,
    }
    with (
        processes.Process(
            "run", "--config", tmp_path / "Caddyfile", command=[need("caddy")], **env
        ),
        httpx.Client(base_url=env["DOMAIN"], verify=certificate, trust_env=False) as client,
    ):
        eventually(lambda: is_listening(port))
        health = client.get("/health")
        assert (health.status_code, "strict-transport-security" in health.headers) == (200, True)
        assert client.get("/grafana/").status_code == 502
        assert client.get("/grafana").headers["location"] == "/grafana/"
