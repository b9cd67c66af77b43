"""Windows gets the commands that talk to a server, but not the server or dbmate."""

from importlib import metadata

from waypost.errors import WaypostError


def server_package(name: str) -> metadata.Distribution:
    """A package that is installed everywhere but on Windows."""
    try:
        return metadata.distribution(name)
    except metadata.PackageNotFoundError:
        raise WaypostError(
            f"this needs the package {name}, which is not installed and has no build for Windows",
            "Run the server and its migrations on Linux or macOS, and give DATABASE_URL here.",
        ) from None
