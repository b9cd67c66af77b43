"""The public names of the functions that migrate a database."""

from waypost.postgres.migrate import SCHEMA, migrate, rollback, status

__all__ = ["SCHEMA", "migrate", "rollback", "status"]
