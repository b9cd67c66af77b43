"""Runs PostgreSQL's programs as an ordinary user when Waypost itself is root.

PostgreSQL refuses to run as root, and that user must reach its programs and its data. Neither
is done by opening up anyone's folders.
"""

import os
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from waypost.errors import WaypostError

with suppress(ImportError):  # Windows lacks it, and has no embedded server.
    import pwd

CACHE = Path("/var/cache/waypost")


class Account:
    """The user that owns `home`; if it is new, ourselves, or for root `postgres` or `nobody`."""

    def __init__(self, home: Path) -> None:
        self.uid, self.gid = os.geteuid(), os.getegid()
        self.switches = self.uid == 0
        if self.switches and home.exists() and home.stat().st_uid != 0:
            self.uid, self.gid = home.stat().st_uid, home.stat().st_gid
        elif self.switches:
            try:
                user = pwd.getpwnam("postgres")
            except KeyError:
                user = pwd.getpwnam("nobody")
            self.uid, self.gid = user.pw_uid, user.pw_gid

    def process_options(self) -> dict[str, Any]:
        """Arguments for `subprocess` that start a program as this user."""
        if not self.switches:
            return {}
        return {"user": self.uid, "group": self.gid, "extra_groups": [], "cwd": "/"}

    def can_reach(self, folder: Path) -> bool:
        if not self.switches:
            return True
        return (
            subprocess.call(["/bin/sh", "-c", 'test -x "$0"', folder], **self.process_options())
            == 0
        )

    def make_private(self, folder: Path) -> None:
        """Create a folder that only this user may enter, or check the one that is there."""
        folder.mkdir(mode=0o700, exist_ok=True)
        if folder.is_symlink() or folder.stat().st_uid not in (self.uid, os.geteuid()):
            raise WaypostError(
                f"{folder} belongs to another user", "Run Waypost as that user, or remove it."
            )
        folder.chmod(0o700)
        if self.switches:
            os.chown(folder, self.uid, self.gid, follow_symlinks=False)

    @contextmanager
    def entrance(self, folder: Path) -> Iterator[tuple[Path, list[int]]]:
        """A path by which this user reaches its folder, and the descriptors to pass along.

        Below a folder that the user cannot enter, such as /root, an inherited descriptor is
        the way in.
        """
        if self.can_reach(folder):
            yield folder, []
            return
        if not Path("/proc/self/fd").is_dir():
            raise WaypostError(
                f"PostgreSQL cannot run as root, and no other user can reach {folder}",
                "Run Waypost as an ordinary user, or give --data a folder under /var/lib.",
            )
        descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
        try:
            yield Path(f"/proc/self/fd/{descriptor}"), [descriptor]
        finally:
            os.close(descriptor)

    def reachable_copy(self, root: Path, folders: list[str], name: str) -> Path:
        """`root`, or if this user cannot reach it, a cached copy of those folders of it."""
        if self.can_reach(root / folders[0]):
            return root
        copy = CACHE / name
        if not copy.exists():
            CACHE.mkdir(parents=True, exist_ok=True)
            CACHE.chmod(0o755)
            draft = Path(tempfile.mkdtemp(dir=CACHE))
            for folder in folders:
                if (root / folder).exists():
                    shutil.copytree(root / folder, draft / folder)
            for path in (draft, *draft.rglob("*")):
                path.chmod(0o755)
            try:
                draft.rename(copy)
            except OSError:  # Another process got there first.
                shutil.rmtree(draft)
        return copy
