"""The real `waypost` command, in a process of its own."""

import os
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.support.system import eventually

COMMAND = [sys.executable, "-m", "waypost"]


def environment(extra):
    """Ours, less any setting that could point the command at the developer's own servers."""
    kept = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(("WAYPOST_", "PG")) and name not in ("DATABASE_URL", "MQTT_URL")
    }
    return kept | {name: str(value) for name, value in extra.items()}


def run(*arguments, input=None, **env):
    """Run to the end in an empty folder. Keywords are environment variables."""
    with tempfile.TemporaryDirectory() as folder:
        return subprocess.run(
            [*COMMAND, *map(str, arguments)],
            env=environment({"XDG_DATA_HOME": folder} | env),
            cwd=folder,
            input=input or "",
            capture_output=True,
            text=True,
            timeout=200,
            check=False,
        )


class Process:
    """A long-running command, whose output goes to a file. Keywords are environment variables."""

    def __init__(self, *arguments, command=COMMAND, **env):
        self._folder = tempfile.TemporaryDirectory()
        self._log = Path(self._folder.name, "output")
        with self._log.open("wb") as log:
            self.popen = subprocess.Popen(
                [*command, *map(str, arguments)],
                env=environment({"XDG_DATA_HOME": self._folder.name} | env),
                cwd=self._folder.name,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stop()
        self._folder.cleanup()

    @property
    def output(self):
        return self._log.read_text(errors="replace")

    def wait_for(self, text="Ctrl-C stops it"):
        eventually(lambda: text in self.output or self.popen.poll() is not None, timeout=120)
        assert text in self.output, self.output
        return self

    def said(self, label):
        """The first word after a label of the start-up message."""
        return self.output.split(f"\n  {label} ", 1)[1].split()[0]

    def stop(self, number=signal.SIGTERM):
        self.popen.send_signal(number)
        try:
            return self.popen.wait(40)
        finally:
            self.popen.kill()

    def kill(self):
        return self.stop(signal.SIGKILL)
