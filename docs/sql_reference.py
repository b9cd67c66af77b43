"""Writes the SQL reference from the catalog: .venv/bin/python docs/sql_reference.py"""

import re
import tempfile
from pathlib import Path

from waypost.postgres import database
from waypost.postgres.embedded import EmbeddedPostgres
from waypost.postgres.migrate import SCHEMA, migrate

PAGE = Path(__file__).parent / "reference/sql.md"
HEAD = """\
# SQL reference

Generated from the catalog's comments by `docs/sql_reference.py`; `\\df+` and `\\dv+` in psql show
the same. Tables, and names that start with `_`, are private. `waypost_app` may use everything
here, and `waypost_analyst` every view. A function that another role may call says so.
"""
VIEWS = """
    select c.oid::regclass::text as name, obj_description(c.oid, 'pg_class') as comment, (
        select string_agg(attname, ', ' order by attnum) from pg_attribute where attrelid = c.oid
    ) as columns
    from pg_class c
    where relnamespace = %s::regnamespace and relkind = 'v' and relname !~ '^_'
    order by relname
"""
FUNCTIONS = """
    select
        format(
            '%%s.%%s(%%s) -> %%s', pronamespace::regnamespace, proname,
            pg_get_function_arguments(oid), pg_get_function_result(oid)
        ) as signature,
        obj_description(oid, 'pg_proc') as comment,
        array(
            select r from unnest(array['waypost_ingest', 'waypost_analyst']) r
            where has_function_privilege(r, oid, 'execute')
        ) as roles
    from pg_proc
    where pronamespace = %s::regnamespace and proname !~ '^_'
    order by proname, oid
"""
SETTINGS = """
    select key, type, default_value, description from core.settings
    where tenant = 'default' order by key collate "C"
"""
_SHORTER = {
    "timestamp with time zone": "timestamptz",
    "double precision": "float8",
    " DEFAULT ": " = ",
    "TABLE(": "table(",
    "SETOF ": "setof ",
    "NULL": "null",
    '"': "",
}
_CAST = re.compile(r"::\w+(\[\])?")


def _short(text: str) -> str:
    for long, short in _SHORTER.items():
        text = text.replace(long, short)
    return _CAST.sub("", text)


def render(db: database.Connection) -> str:
    lines = [HEAD]
    for schema in SCHEMA.names:
        lines.append(f"## {schema}\n")
        if views := db.execute(VIEWS, [schema]).fetchall():
            lines += ["| View | What it shows | Columns |", "|---|---|---|"]
            lines += [f"| `{v['name']}` | {v['comment']} | {v['columns']} |" for v in views]
            lines.append("")
        for function in db.execute(FUNCTIONS, [schema]):
            roles = "".join(f" Also for `{role}`." for role in function["roles"])
            lines.append(f"- `{_short(function['signature'])}`\\\n  {function['comment']}{roles}")
        lines.append("")
    lines += ["## Settings\n", "| Key | Type | Default | Meaning |", "|---|---|---|---|"]
    for row in db.execute(SETTINGS):
        cells = f"`{row['key']}`", _short(row["type"]), f"`{row['default_value']}`"
        lines.append(f"| {' | '.join(cells)} | {row['description']} |")
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, EmbeddedPostgres(Path(folder)) as server:
        server.create_database()
        migrate(server.url())
        with database.connect(server.url(), "docs") as connection:
            PAGE.write_text(render(connection), encoding="utf-8")
