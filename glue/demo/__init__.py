"""The demo's scenes. `waypost demo` runs each module's `run`, a `waypost.runtime.Service`.

A scene sets up what it needs, again on every start, calls `ready`, and then plays its devices
over the real protocols.
"""

import os

_KEPT = ("WAYPOST_LOG_LEVEL", "WAYPOST_LOG_FORMAT")


def isolate_environment() -> None:
    """Forget the user's settings, so that invented data reaches no real hub or folder."""
    for name in [name for name in os.environ if name.startswith("WAYPOST_") and name not in _KEPT]:
        del os.environ[name]
