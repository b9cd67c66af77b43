"""What the machine supplies: programs, ports, data files and time."""

import os
import shutil
import socket
import time
from contextlib import suppress
from itertools import cycle, islice
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
SAMPLES = ROOT / "tests/samples"


def lacking(reason):
    """Skip for want of a Debian package; CI installs them all, so there it is a failure."""
    if os.environ.get("WAYPOST_TEST_NO_SKIP"):
        pytest.fail(reason)
    pytest.skip(reason)


def need(program, package=None):
    """The path of a system program."""
    found = shutil.which(program, path=f"{os.environ['PATH']}:/usr/sbin:/usr/local/sbin")
    return found or lacking(f"needs {program} (Debian package {package or program})")


def data_file(name):
    """A public data file from the folder that WAYPOST_TEST_DATA names."""
    path = Path(os.environ.get("WAYPOST_TEST_DATA", ""), name)
    if "WAYPOST_TEST_DATA" not in os.environ or not path.exists():
        pytest.skip(f"needs {name} in the folder that WAYPOST_TEST_DATA names")
    return path


# Below the ports that the system gives to connections, and a stretch for each parallel worker, so
# that nothing takes a port between its choice and its use. The demo's hub takes the one after.
_WORKER = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0")[2:]) % 8
_PORTS = range(12_000 + 2500 * _WORKER, 14_500 + 2500 * _WORKER, 2)
_next_ports = islice(cycle(_PORTS), os.getpid() * 97 % len(_PORTS), None)


def free_port():
    while True:
        port = next(_next_ports)
        # It does not listen, so it is in nobody's way even if a forked child still has it.
        with suppress(OSError), socket.socket() as probe:
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            probe.bind(("127.0.0.1", port))
            return port


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def eventually(check, timeout=60):
    """Wait until `check()` is truthy, and return that. The timeout only ends a hang."""
    deadline = time.monotonic() + timeout
    while not (result := check()):
        assert time.monotonic() < deadline, f"still {result!r} after {timeout} s"
        time.sleep(0.05)
    return result
