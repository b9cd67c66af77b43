"""Generated requests, valid and not, get no 5xx, and answers of the documented shape."""

import subprocess
import sys
from pathlib import Path

import pytest

CHECKS = "not_a_server_error,response_schema_conformance,status_code_conformance"


@pytest.mark.timeout(420)
@pytest.mark.parametrize("mode", ["site", "hub"])
def test_a_seeded_run_finds_nothing(demo, mode, tmp_path):
    flags = ["--header", f"Authorization: Bearer {demo.db.token('admin')}"]
    if mode == "hub":
        push_token = demo.db.value("select fleet.rotate_token(%s)", demo.tenant)
        flags += ["--header", f"X-Customer-Token: {push_token}"]
        # The rest are the site's routes again.
        flags += ["--include-path-regex", "^/api/(fleet|admin)/"]
    else:
        flags += ["--exclude-path-regex", r"\.cfm$"]
    done = subprocess.run(
        [
            Path(sys.executable).with_name("schemathesis"),
            *("run", f"{demo.url}/docs/openapi.json", "--seed=1", "--max-examples=5"),
            *("--phases=fuzzing", f"--checks={CHECKS}", "--suppress-health-check=all"),
            *("--no-shrink", "--generation-database=none", "--request-timeout=60", *flags),
        ],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.returncode == 0, done.stdout[-12000:] + done.stderr
