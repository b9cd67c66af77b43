"""The watched folder."""

import uuid

import fsspec
import pytest

from tests.support.system import SAMPLES, eventually, free_port
from waypost.files.manifests import Reading
from waypost.files.manifests.folder import Folder
from waypost.postgres import database

CSV = (SAMPLES / "manifests/loads.csv").read_bytes()
JSON = (SAMPLES / "manifests/loads.json").read_bytes()


@pytest.fixture
def watcher(site, service_url):
    """Makes a watcher, as a function that lets some seconds pass and then scans."""
    now = [0]
    with database.connect(service_url, "test") as connection:

        def make(url, zone="UTC"):
            folder = Folder(str(url), "default", Reading(time_zone=zone), 5, lambda: now[0])

            def scan(*pauses):
                for pause in pauses:
                    now[0] += pause
                    folder.scan(connection)
                site.db.drain()
                return site.view("tracking.stacks", "oblpn")

            return scan

        yield make


def test_a_half_written_file_is_not_consumed(site, watcher, tmp_path):
    scan = watcher(tmp_path)
    (tmp_path / "other.json.part").write_bytes(JSON)
    (tmp_path / "loads.csv").write_bytes(CSV[: CSV.index(b"R2")])
    assert scan(0, 4) == []
    (tmp_path / "loads.csv").write_bytes(CSV[: CSV.index(b"0003")])
    assert scan(4, 30) == [], "it stalled within a line"
    (tmp_path / "loads.csv").write_bytes(CSV)
    assert scan(1, 5) == ["OB0001", "OB0002", "OB0003"]
    assert site.view("iot.files", "name") == ["loads.csv"]


def test_a_last_line_without_an_end_is_taken_after_a_longer_rest(watcher, tmp_path):
    (tmp_path / "loads.csv").write_bytes(CSV.rstrip())
    assert len(watcher(tmp_path)(0, 60)) == 3


def test_a_broken_file_is_a_dead_letter_until_it_is_whole(site, watcher, tmp_path):
    scan = watcher(tmp_path)
    (tmp_path / "loads.json").write_bytes(JSON[:-30])
    assert scan(0, 5, 5) == []
    assert [error[:31] for error in site.dead_letters()] == ["bad_file: loads.json is cut off"]
    (tmp_path / "loads.json").write_bytes(JSON)
    assert len(scan(0, 5)) == 3
    assert site.dead_letters() == []


def test_retrying_its_dead_letter_reads_a_file_again(site, watcher, tmp_path):
    scan = watcher(tmp_path, zone=None)
    (tmp_path / "loads.csv").write_bytes(CSV)
    assert scan(0, 5) == []
    site.set("tracking.time_zone", "Europe/Brussels")
    site.call("core.retry_dead_letters")
    assert len(scan(0, 5)) == 3


def test_any_storage_of_fsspec_and_no_second_reading_after_a_restart(site, watcher):
    url = f"memory://{uuid.uuid4()}"
    fsspec.filesystem("memory").pipe(f"{url}/loads.json", JSON)
    assert len(watcher(url)(0, 5)) == len(watcher(url)(0, 5)) == 3
    assert site.view("core.ingest_totals", "accepted, duplicates") == [(3, 0)]


def test_up_and_a_second_watcher_take_each_file_once(site, db, spawn, service_url, tmp_path):
    env = {"WAYPOST_MANIFEST_FOLDER": tmp_path, "WAYPOST_MANIFEST_SETTLE": 0.2}
    up = spawn("up", "--port", free_port(), "--mqtt-port", free_port(), DATABASE_URL=db.url, **env)
    spawn("watch", DATABASE_URL=service_url, **env).wait_for()
    assert up.wait_for().said("Manifests") == str(tmp_path)
    for number in range(10):
        (tmp_path / f"{number}.json").write_bytes(JSON.replace(b'"R', b'"R%d' % number))
    eventually(lambda: len(site.loads()) == 20)
    assert site.view("iot.files", "accepted") == [3] * 10
