"""A file system of its own, in a sparse image, which can be filled without filling the machine."""

import errno
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

_STEPS = [1 << 30, 1 << 24, 1 << 18, 1 << 12]


def _run(program, *arguments):
    path = f"{os.environ['PATH']}:/usr/sbin:/sbin"
    command = [shutil.which(program, path=path) or program, *arguments]
    subprocess.run(command, check=True, capture_output=True)


class Disk:
    """Mounts ext4 on `folder`, which needs root. With `keep`, its files outlast it there."""

    def __init__(self, folder, size):
        self.keep = False
        self._folder, self._size = folder, size
        self._image = folder.with_suffix(".img")
        self._ballast = folder / "ballast"

    def __enter__(self):
        self._folder.mkdir(parents=True)
        with self._image.open("wb") as image:
            image.truncate(self._size)
        _run("mkfs.ext4", "-q", "-m", "0", "-E", "lazy_journal_init", self._image)
        _run("mount", "-o", "loop,noinit_itable", self._image, self._folder)
        return self

    def __exit__(self, *_):
        copy = self._folder.with_suffix(".copy")
        try:
            self.free()
            if self.keep:
                _run("cp", "-a", self._folder, copy)
        finally:
            # Lazily, as a process that was killed may still hold a file for a moment.
            _run("umount", "--lazy", self._folder)
            self._image.unlink()
        if self.keep:
            copy.replace(self._folder)

    def fill(self):
        """Take all free space. It is reserved and not written, so the image does not grow."""
        assert self._folder.is_mount(), f"{self._folder} is no disk of its own"
        with self._ballast.open("ab") as ballast:
            for step in _STEPS:
                while _grow(ballast.fileno(), step):
                    pass

    def free(self):
        self._ballast.unlink(missing_ok=True)


def _grow(descriptor, size):
    try:
        os.posix_fallocate(descriptor, os.fstat(descriptor).st_size, size)
    except OSError as error:
        if error.errno != errno.ENOSPC:
            raise
        return False
    return True


def can_mount():
    with tempfile.TemporaryDirectory() as folder:
        try:
            with Disk(Path(folder, "trial"), 16 << 20):
                return True
        except (OSError, subprocess.CalledProcessError):
            return False
