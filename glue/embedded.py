"""The public name of the embedded server."""

from waypost.postgres.embedded import EmbeddedPostgres

__all__ = ["EmbeddedPostgres"]
