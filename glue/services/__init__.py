"""The long-running parts. `waypost up` runs each module's `run`, a `waypost.runtime.Part`."""
