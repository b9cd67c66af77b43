"""Every public name, each with its parts: arguments, columns, flags or fields."""

import functools
import hashlib
import inspect
import pkgutil
from pathlib import Path

import click

import waypost.files
from waypost.api.app import create_app
from waypost.cli.base import cli
from waypost.discovery import modules_in
from waypost.migrate import SCHEMA

PROMISED = Path(__file__).with_name("promised.txt")
PYTHON = [
    "waypost.api.app.create_app",
    "waypost.ble.driver.Driver",
    "waypost.embedded.EmbeddedPostgres",
    "waypost.errors.WaypostError",
    *(f"waypost.migrate.{name}" for name in ("migrate", "rollback", "status")),
    *(f"waypost.files.{name}" for name in waypost.files.__all__),
]
# Callers may go by position in these, so a new part may only come at the end.
ORDERED = ("function", "result", "view", "python")
_COLUMNS = """array(
    select attname::text from pg_attribute
    where attrelid = {} and attnum > 0 and not attisdropped order by attnum
)"""
# A function is known by the arguments that a caller must give.
ROUTINES = """
    select p.*, format('%%s.%%s(%%s)', pronamespace::regnamespace, proname, (
        select string_agg(t::regtype::text, ', ')
        from unnest((proargtypes::oid[])[:pronargs - pronargdefaults - 1]) t
    )) as name
    from pg_proc p
    where pronamespace::regnamespace::text = any(%s) and proname !~ '^_'
"""
_SQL = f"""
    with routines as ({ROUTINES})
    select 'function ' || name, coalesce(proargnames[:pronargs], '{{}}') from routines
    union all
    select 'result ' || name, proargnames[pronargs + 1:] || {_COLUMNS.format("t.typrelid")}
    from routines join pg_type t on t.oid = prorettype
    where t.typtype = 'c' or prorettype = 'record'::regtype
    union all
    select 'view ' || c.oid::regclass, {_COLUMNS.format("c.oid")}
    from pg_class c
    where relnamespace in (select pronamespace from routines) and relkind = 'v' and relname !~ '^_'
    union all
    select 'setting ' || key, '{{}}' from core.setting_definition
    union all
    select 'topic ' || core.subscriptions(), '{{}}'
"""


def commands(command=cli, path="waypost"):
    modules_in("waypost.cli")
    yield path, command
    for name, child in command.commands.items() if isinstance(command, click.Group) else ():
        yield from commands(child, f"{path} {name}")


def _flags(command):
    variables = [each.envvar for each in command.params if each.envvar]
    return [name for each in command.params for name in each.opts] + variables


def resolved(node, document):
    if "$ref" in node:
        return document["components"]["schemas"][node["$ref"].split("/")[-1]]
    return node


def _fields(node, document):
    """The names of the parameters and JSON fields that a part of an OpenAPI document leads to."""
    if isinstance(node, list):
        return {name for each in node for name in _fields(each, document)}
    if not isinstance(node, dict):
        return set()
    node = resolved(node, document)
    own = {node["name"]} if "in" in node else set(node.get("properties", ()))
    return own | _fields(list(node.values()), document)


@functools.cache
def routes():
    """(name, operation, its OpenAPI document) for each route of a site and of a hub."""
    found = []
    for mode in ("site", "hub"):
        document = create_app("", mode).openapi_schema.to_schema()
        for path, item in document["paths"].items():
            for method, operation in item.items():
                # Litestar's own, which the running app replaces by its one error format.
                operation["responses"].pop("400", None)
                found.append((f"{method.upper()} {path}", operation, document))
    return found


def parameters(name):
    found = pkgutil.resolve_name(name)
    is_ours = getattr(found, "__module__", "").startswith("waypost")
    return inspect.signature(found).parameters.values() if is_ours else []


def current(db):
    return dict(
        [
            *db.rows(_SQL, SCHEMA.names),
            *((f"command {path}", _flags(command)) for path, command in commands()),
            *((f"route {name}", sorted(_fields(*about))) for name, *about in routes()),
            *((f"python {name}", [each.name for each in parameters(name)]) for name in PYTHON),
            *(
                (
                    f"migration {each.path.name}",
                    [hashlib.sha256(each.path.read_bytes()).hexdigest()],
                )
                for each in SCHEMA.migrations
            ),
        ]
    )


def promised():
    lines = (line.rpartition(":") for line in PROMISED.read_text().splitlines())
    return {name: parts.split() for name, _, parts in lines}


def broken(promises, names):
    """The promises that `names` does not keep."""

    def is_kept(name, parts):
        if name.startswith(ORDERED):
            return names[name][: len(parts)] == parts
        return set(parts) <= set(names[name])

    return [
        name for name, parts in promises.items() if name not in names or not is_kept(name, parts)
    ]
