"""Finds the table in which dbmate records the migrations. A DBA's own may share it."""

from dataclasses import dataclass, field

from psycopg import sql

from waypost.postgres import dbmate
from waypost.postgres.database import Connection

# Holds the record where dbmate's usual place will not do.
_OWN_SCHEMA = "waypost_migrations"
_TABLES = """
    select
        n.nspname as schema,
        has_schema_privilege(n.oid, 'usage') and has_table_privilege(c.oid, 'select')
            and 'version' = any(columns) as readable,
        has_table_privilege(c.oid, 'insert') and columns = '{version}' as usable
    from pg_class c
    join pg_namespace n on n.oid = c.relnamespace
    cross join lateral (
        select array_agg(attname::text) from pg_attribute
        where attrelid = c.oid and attnum > 0 and not attisdropped
    ) a (columns)
    where c.relname = %s and c.relkind = 'r'
    order by
        to_regrole('waypost_app') in (select grantee from aclexplode(c.relacl)) desc nulls last,
        n.nspname = any(current_schemas(false)) desc, c.oid
"""
_PLACES = """
    select
        exists (select from pg_namespace where nspname = 'core') as installed,
        (select current_schema where has_schema_privilege(current_schema, 'create')) as usual
"""


def _name() -> str:
    return str(dbmate.settings()["migrations-table"])


@dataclass(frozen=True)
class Record:
    """Where the record is, and Waypost's versions in it: those of four digits."""

    schema: str = "public"
    versions: set[str] = field(default_factory=set)

    @property
    def table(self) -> str:
        return sql.Identifier(self.schema, _name()).as_string()

    def creation(self) -> str:
        own = f"create schema if not exists {_OWN_SCHEMA};\n" if self.schema == _OWN_SCHEMA else ""
        return f"{own}create table if not exists {self.table} (version varchar primary key);\n"

    def grants(self) -> str:
        """Lets Waypost's processes see which migrations are applied."""
        return (
            f"grant usage on schema {sql.Identifier(self.schema).as_string()} to waypost_app;\n"
            f"grant select on {self.table} to waypost_app;\n"
        )


def find(db: Connection) -> Record:
    """The record that exists, whatever today's search_path; or else the place for a new one."""
    (places,) = db.execute(_PLACES).fetchall()
    taken = set()
    for table in db.execute(_TABLES, [_name()]).fetchall():
        versions = _versions(db, table["schema"]) if table["readable"] else set()
        if places["installed"] and "0001" in versions:
            return Record(table["schema"], versions)
        if versions or not table["usable"]:
            taken.add(table["schema"])
    return Record(_OWN_SCHEMA if places["usual"] in {None, *taken} else places["usual"])


def _versions(db: Connection, schema: str) -> set[str]:
    query = f"select version::text from {Record(schema).table} where version::text ~ '^[0-9]{{4}}$'"
    return {row["version"] for row in db.execute(query.encode())}
