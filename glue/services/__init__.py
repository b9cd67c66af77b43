"""The long-running services. `waypost up` runs each module's `run`, a `waypost.runtime.Service`."""
