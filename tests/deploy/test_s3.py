"""A watched folder in S3: the real s3fs, against moto on loopback."""

import os
import threading
import uuid

import pytest
import s3fs
from moto.server import DomainDispatcherApplication, create_backend_app
from werkzeug.serving import make_server

from tests.shipments.site import Site
from tests.support.system import SAMPLES

JSON = (SAMPLES / "manifests/loads.json").read_bytes()


class Bucket:
    """Serves one bucket, and refuses to hand out the objects in `forbidden`."""

    def __init__(self):
        self.name, self.forbidden = str(uuid.uuid4()), set()
        self._moto = DomainDispatcherApplication(create_backend_app)

    def __call__(self, request, respond):
        if request["PATH_INFO"].rpartition("/")[2] in self.forbidden:
            respond("403 Forbidden", [("Content-Type", "application/xml")])
            return [b"<Error><Code>AccessDenied</Code><Message>Access Denied</Message></Error>"]
        return self._moto(request, respond)

    def put(self, name, content):
        s3fs.S3FileSystem(skip_instance_cache=True).pipe(f"{self.name}/loads/{name}", content)


@pytest.fixture
def bucket(monkeypatch, tmp_path):
    made = Bucket()
    server = make_server("127.0.0.1", 0, made, threaded=True)
    for name in [name for name in os.environ if name.startswith(("AWS_", "FSSPEC_"))]:
        monkeypatch.delenv(name)
    for name, value in {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{server.server_port}",
        "AWS_ACCESS_KEY_ID": "dummy",
        "AWS_SECRET_ACCESS_KEY": "dummy",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": str(tmp_path / "none"),
        "AWS_SHARED_CREDENTIALS_FILE": str(tmp_path / "none"),
        "no_proxy": "127.0.0.1",
    }.items():
        monkeypatch.setenv(name, value)
    threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
    s3fs.S3FileSystem(skip_instance_cache=True).mkdir(made.name)
    yield made
    server.shutdown()


def test_a_buckets_files_are_imported_and_a_failure_exits_1(db, cli, bucket):
    site = Site(db)

    def watch(name=bucket.name):
        done = cli("watch", f"s3://{name}/loads", "--once", "--settle", 0, "--time-zone", "UTC")
        site.db.drain()
        return done.returncode, done.stderr

    status, said = watch("no-such-bucket")
    assert (status, "cannot be listed" in said) == (1, True)
    status, said = watch()
    assert (status, "nothing under that name yet" in said) == (0, True)

    bucket.put("März 1+2.json", JSON)
    bucket.put("locked.json", JSON.replace(b'"R', b'"S'))
    bucket.put("cut.json", JSON[:-30])
    bucket.forbidden.add("locked.json")
    status, said = watch()
    assert (status, f"cut.json, {bucket.name}/loads/locked.json" in said) == (1, True), said
    assert site.view("iot.files", "name") == ["März 1+2.json"]
    assert "bad_file: it cannot be read: Access Denied" in site.dead_letters()

    bucket.forbidden.clear()
    bucket.put("cut.json", JSON.replace(b'"R', b'"T'))
    assert watch()[0] == 0
    assert (len(site.loads()), site.dead_letters()) == (6, [])
