"""python -m tests.release [COMMIT]: freezes a release, and adds its names to promised.txt."""

import subprocess
import sys
import tempfile
from pathlib import Path

from tests.release import history
from tests.support.processes import environment

revision = sys.argv[1] if sys.argv[1:] else "HEAD"
commit = history.commit_of(revision) or sys.exit(f"There is no commit {revision}.")
with tempfile.TemporaryDirectory() as folder:
    released = environment(history.install(commit, Path(folder)))
    sys.exit(subprocess.call([sys.executable, "-m", "tests.release.freeze", commit], env=released))
