"""The manual's examples run and print what it shows, and its links lead somewhere.

A page's sql and sh blocks run in order on a new database. Shell blocks get DATABASE_URL, URL (the
API's) and TOKEN (an admin's), and keep what earlier blocks exported. A tutorial gets none of these:
it follows the page on installing, beside a new `waypost up`.

A comment on the line before a block marks it:

    <!-- not run -->      leaves an example out
    <!-- prints -->       is the output of the example before it, where ... stands for any text
    <!-- soon prints -->  is the same, once background work is done

`<!-- mode: hub -->` anywhere on a page gives it a hub.
"""

import getpass
import re
import subprocess
import sys
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import aiomqtt
import pytest

from docs import sql_reference
from tests.support.mosquitto import publish
from tests.support.processes import environment
from tests.support.system import ROOT, eventually, free_port, is_listening, need
from waypost.postgres import database, embedded

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md")), *sorted(ROOT.glob("deploy/*.md"))]
INDEX = ROOT / "docs/README.md"
INSTALL = ROOT / "docs/tutorials/install.md"
TUTORIALS = sorted(INSTALL.parent.glob("first-*.md"))
NETWORK = ROOT / "docs/guides/network.md"
BLOCK = re.compile(r"^(?:<!-- ([a-z ]+) -->\n)?```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
PACKAGES = {"mosquitto_pub": "mosquitto-clients", "mosquitto_passwd": "mosquitto"}


@dataclass
class Example:
    kind: str
    code: str
    prints: str = "..."
    soon: bool = False


def examples(text):
    found = []
    for mark, kind, code in BLOCK.findall(text):
        if mark.endswith("prints"):
            found[-1].prints, found[-1].soon = code, mark == "soon prints"
        elif kind in ("sql", "sh") and mark != "not run":
            found.append(Example(kind, code))
    return found


def matches(shown, printed):
    """Whether output is what a page shows, apart from white space."""
    shown, printed = ("".join(text.split()) for text in (shown, printed))
    return bool(re.fullmatch(".*".join(map(re.escape, shown.split("..."))), printed))


class Terminal:
    """A reader's shell and psql, in a folder that looks like a checkout."""

    def __init__(self, folder, database_url, **env):
        for name in ("tests", "deploy"):
            (folder / name).symlink_to(ROOT / name)
        (folder / ".exported").touch()
        self.folder, self.database_url = folder, database_url
        self.env = environment(env | {"no_proxy": "127.0.0.1", "PGTZ": "UTC"})
        self.env["PATH"] = f"{Path(sys.executable).parent}:{self.env['PATH']}"

    def follow(self, text):
        for example in examples(text):
            if example.soon:
                with suppress(AssertionError):
                    eventually(lambda e=example: matches(e.prints, self._run(e)), timeout=30)
            printed = self._run(example)
            assert matches(example.prints, printed), f"{example.code}\nprinted\n{printed}"

    def _run(self, example):
        if example.kind == "sql":
            command = [embedded.program("psql"), "-Xqv", "ON_ERROR_STOP=1", self.database_url]
        else:
            for program in PACKAGES.keys() & example.code.split():
                need(program, PACKAGES[program])
            curl = f'curl() {{ {need("curl")} --fail-with-body -sS "$@"; }}'
            script = f"{curl}\n. ./.exported\n{example.code}export -p > .exported"
            command = ["bash", "-eo", "pipefail", "-c", script]
        done = subprocess.run(
            command,
            env=self.env,
            cwd=self.folder,
            input=example.code if example.kind == "sql" else "",
            capture_output=True,
            text=True,
            check=False,
        )
        assert done.returncode == 0, f"{example.code}\n{done.stdout}\n{done.stderr}"
        return done.stdout


def each(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.stem)


@pytest.fixture
def mode(page):
    return "hub" if "<!-- mode: hub -->" in page.read_text() else "site"


@each([p for p in PAGES if examples(p.read_text()) and p not in (INSTALL, NETWORK, *TUTORIALS)])
def test_examples_run(page, db, api_url, tmp_path):
    terminal = Terminal(tmp_path, db.url, DATABASE_URL=db.url, URL=api_url, TOKEN=db.token("admin"))
    terminal.follow(page.read_text())


@each(TUTORIALS)
def test_a_tutorial_works_on_an_empty_installation(page, spawn, tmp_path):
    home, port, mqtt_port = tmp_path / "home", free_port(), free_port()
    up = spawn("up", "--port", port, "--mqtt-port", mqtt_port, XDG_DATA_HOME=home).wait_for()
    ports = {"8000": str(port), "1883": str(mqtt_port)}
    text = INSTALL.read_text() + page.read_text()
    text = re.sub(r"\b(8000|1883)\b", lambda found: ports[found[0]], text)

    greeting = next(code for _, _, code in BLOCK.findall(text) if code.startswith("Waypost is up"))
    assert eventually(lambda: matches(f"...{greeting}", up.output), timeout=5)
    Terminal(tmp_path, up.said("Database"), XDG_DATA_HOME=home).follow(text)


@each([NETWORK])
def test_the_broker_for_devices_lets_in_what_the_page_says(page, db, spawn, tmp_path):
    port = free_port()
    on_loopback = f"listener {port} 127.0.0.1\nuser {getpass.getuser()}"
    text = page.read_text()
    assert "\nlistener 1883\n" in text
    Terminal(tmp_path, db.url, DATABASE_URL=db.url).follow(
        text.replace("listener 1883", on_loopback)
    )
    spawn("-c", tmp_path / "broker/mosquitto.conf", command=[need("mosquitto")])
    eventually(lambda: is_listening(port))
    url = re.search(r"^MQTT_URL=(\S+):1883", text, re.MULTILINE)[1]
    spawn("listen", DATABASE_URL=db.url, MQTT_URL=f"{url}:{port}").wait_for()

    db.execute("select core.create_tenant('other')")
    read = '{"epc": "AA01", "time": "2026-03-02T08:00:00Z"}'
    messages = [(f"waypost/{tenant}/reads/dock-1", read) for tenant in ("other", "default")]
    with pytest.raises(aiomqtt.MqttError):
        publish(port, messages)
    for message in messages:
        publish(port, [message], username="default", password="DEVICE_PASSWORD")
    assert eventually(lambda: db.column("select tenant from iot.tag_reads")) == ["default"]


def prose(page):
    return BLOCK.sub("", page.read_text())


def links(page):
    """The file and the heading that each of a page's links names."""
    found = re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page))
    return [((page.parent / path).resolve() if path else page, anchor) for path, anchor in found]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@each(PAGES)
def test_links_lead_somewhere(page):
    assert [
        f"{target.name}#{anchor}"
        for target, anchor in links(page)
        if not target.exists() or (anchor and anchor not in anchors(target))
    ] == []


def test_the_index_lists_every_page():
    listed = {target for target, _ in links(INDEX)}
    assert set(PAGES) - listed - {INDEX, ROOT / "README.md"} == set()


@each([sql_reference.PAGE])
def test_the_sql_reference_is_current(page, db):
    with database.connect(db.url, "docs") as connection:
        assert sql_reference.render(connection) == page.read_text(), "run docs/sql_reference.py"
