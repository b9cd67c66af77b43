"""Calls from a web page on another origin."""

import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import httpx
import pytest

from tests.console.conftest import browser  # noqa: F401
from tests.support.system import ROOT, eventually, free_port, is_listening
from waypost.api import origins
from waypost.errors import WaypostError

BASE = "/api/beacon-sharding"


def test_origins_are_read_as_a_browser_writes_them(monkeypatch):
    monkeypatch.setenv(origins.SETTING, "HTTPS://App.example:443/, capacitor://localhost")
    assert origins.cors_config().allow_origins == ["https://app.example", "capacitor://localhost"]
    for wrong in ("app.example", "https://app.example/menu", "https://*example.com", "null"):
        monkeypatch.setenv(origins.SETTING, wrong)
        with pytest.raises(WaypostError, match="not an origin"):
            origins.cors_config()
    monkeypatch.delenv(origins.SETTING)
    assert origins.cors_config() is None


_PAGE = """async ([api, token, uuid, major]) => {
    const { lockStep } = await import("/waypost-lock.mjs");
    const headers = { Authorization: `Bearer ${token}`, "Content-Type": "application/json" };
    const url = `${api}/get_venue?uuid=${uuid}&major=${major}`;
    const first = await fetch(url, { headers }).catch(() => null);
    if (!first) return "blocked";
    const held = { ...headers, "If-None-Match": first.headers.get("ETag") };
    const scan = [{ uuid, major, minor: 2, rssi: -50 }];
    const body = JSON.stringify({ Scan: scan, AtMs: 0, Profile: "adaptive" });
    const state = await (await fetch(`${api}/lock_step`, { method: "POST", headers, body })).json();
    return [
        lockStep([await first.json()], state, scan, 1000).service_point_name,
        (await fetch(url, { headers: held })).status,
        (await (await fetch(url)).json()).error,
        await fetch(new URL("/console", api), { credentials: "include" }).catch(() => "blocked"),
    ];
}"""


def test_chromium_locks_from_an_allowed_origin_only(db, service_url, spawn, cafe, browser):  # noqa: F811
    files = partial(SimpleHTTPRequestHandler, directory=ROOT / "clients")
    with ThreadingHTTPServer(("127.0.0.1", 0), files) as pages:
        threading.Thread(target=pages.serve_forever, daemon=True).start()
        allowed, port = f"http://127.0.0.1:{pages.server_port}", free_port()
        spawn("serve", f"--port={port}", DATABASE_URL=service_url, **{origins.SETTING: allowed})
        eventually(lambda: is_listening(port))
        url = f"http://127.0.0.1:{port}"
        assert httpx.get(f"{url}/health", trust_env=False, timeout=60).is_success
        tab, arguments = browser.new_page(), [url + BASE, db.token("resolve"), *cafe]
        tab.goto(allowed)
        assert tab.evaluate(_PAGE, arguments) == ["Table 3", 304, "unauthorized", "blocked"]
        tab.goto(allowed.replace("127.0.0.1", "localhost"))
        assert tab.evaluate(_PAGE, arguments) == "blocked"
        pages.shutdown()
