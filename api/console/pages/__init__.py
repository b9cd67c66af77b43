"""The console's pages. Each module gives a `router`."""
