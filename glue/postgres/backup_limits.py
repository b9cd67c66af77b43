"""What a backup leaves out of a database that Waypost shares with others."""

from dataclasses import dataclass

from waypost.postgres.database import Connection

# A restore gives everything to Waypost's owner. With that owner's rights, what an analyst wrote
# would reach every tenant, so it is left out even where it can be read.
_LEFT_OUT = """
    with recursive limited as (
        select r.oid from pg_roles r, pg_namespace n
        where n.nspname = 'core' and not pg_has_role(r.oid, n.nspowner, 'usage') and (
            pg_has_role(r.oid, 'waypost_analyst', 'usage')
            or pg_has_role(r.oid, 'waypost_ingest', 'usage')
        )
    ), ordinary as (
        select * from pg_namespace where nspname !~ '^(pg_|information_schema$)'
    ), schemas as (
        select n.oid, n.nspname from ordinary n
        where n.nspowner in (table limited) or not has_schema_privilege(n.oid, 'usage')
    ), relations (oid) as (
        select c.oid from pg_class c
        join ordinary n on n.oid = c.relnamespace
        where c.relkind in ('r', 'p', 'm', 'v', 'S') and (
            n.oid in (select s.oid from schemas s) or c.relowner in (table limited)
            or c.relkind in ('r', 'p', 'S')
                and (not has_table_privilege(c.oid, 'select') or row_security_active(c.oid))
        )
        union
        select w.ev_class from relations r
        join pg_depend d on (d.refclassid, d.refobjid) = ('pg_class'::regclass, r.oid)
        join pg_rewrite w on (d.classid, d.objid) = ('pg_rewrite'::regclass, w.oid)
    )
    select s.nspname as schema, null as relation from schemas s
    union all
    select n.nspname, c.relname from relations r
    join pg_class c using (oid)
    join pg_namespace n on n.oid = c.relnamespace
    where n.oid not in (select s.oid from schemas s)
    order by 1, 2
"""
_FOREIGN_LARGE_OBJECTS = (
    "select from pg_largeobject_metadata where not pg_has_role(lomowner, 'usage') limit 1"
)


@dataclass(frozen=True)
class LeftOut:
    description: str
    pg_dump_flag: str


def left_out(db: Connection) -> list[LeftOut]:
    found = [_named(row["schema"], row["relation"]) for row in db.execute(_LEFT_OUT)]
    if db.execute(_FOREIGN_LARGE_OBJECTS).rowcount:
        found.append(LeftOut("large objects", "--no-blobs"))
    return found


def _named(schema: str, relation: str | None) -> LeftOut:
    if relation is None:
        return LeftOut(f"the schema {schema}", f"--exclude-schema={_pattern(schema)}")
    pattern = f"{_pattern(schema)}.{_pattern(relation)}"
    return LeftOut(f"{schema}.{relation}", f"--exclude-table={pattern}")


def _pattern(name: str) -> str:
    return '"{}"'.format(name.replace('"', '""'))
