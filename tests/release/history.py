"""A release's own code, taken from git, to run in processes of its own."""

import compileall
import shutil
import subprocess
import tomllib

from tests.support.system import ROOT


def commit_of(revision):
    """The full id of a commit, or None in a checkout without it."""
    found = subprocess.run(
        ["git", "-C", ROOT, "rev-parse", "--verify", "--quiet", f"{revision}^{{commit}}"],
        capture_output=True,
        text=True,
        check=False,
    )
    return found.stdout.strip() or None


def install(commit, folder):
    """Lay a commit out as its wheel would. Returns the environment in which Python finds it."""
    source, packages = folder / "source", folder / "packages"
    source.mkdir()
    archive = subprocess.check_output(["git", "-C", ROOT, "archive", commit])
    subprocess.run(["tar", "-x", "-C", source], input=archive, check=True)
    project = tomllib.loads((source / "pyproject.toml").read_text())
    for package, path in project["tool"]["setuptools"]["package-dir"].items():
        shutil.copytree(source / path, packages / package.replace(".", "/"))
    compileall.compile_dir(packages, quiet=1)
    version = project["project"]["version"]
    metadata = packages / f"waypost-{version}.dist-info/METADATA"
    metadata.parent.mkdir()
    metadata.write_text(f"Metadata-Version: 2.1\nName: waypost\nVersion: {version}\n")
    return {"PYTHONPATH": str(packages)}
