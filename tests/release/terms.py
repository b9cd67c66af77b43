"""The terms on which the public names are offered: types, defaults, grants and SQLSTATEs."""

import re

import psycopg

from tests.release import names
from waypost.migrate import SCHEMA

_SQL = f"""
    with routines as ({names.ROUTINES}), views as (
        select oid, oid::regclass::text as name from pg_class
        where relnamespace in (select pronamespace from routines)
            and relkind = 'v' and relname !~ '^_'
    ), columns as (
        select attrelid, attname, format_type(atttypid, atttypmod) as type
        from pg_attribute where attnum > 0 and not attisdropped
    ), roles (role) as (values ('waypost_app'), ('waypost_ingest'), ('waypost_analyst'))
    select format('argument %%s %%s', r.name, a.name),
        concat(a.type::regtype, ' = ' || pg_get_function_arg_default(r.oid, a.n::integer))
    from routines r,
        unnest(proargnames, coalesce(proallargtypes, proargtypes::oid[]))
            with ordinality a (name, type, n)
    union all
    select 'returns ' || name, case when proretset then 'setof ' else '' end || prorettype::regtype
    from routines
    union all
    select distinct format('column %%s %%s', t.oid::regtype, c.attname), c.type
    from pg_type t join columns c on c.attrelid = t.typrelid
    where t.oid in (select prorettype from routines) or t.typrelid in (select oid from views)
    union all
    select format('grant %%s %%s', name, role), 'execute' from routines, roles
    where has_function_privilege(role, oid, 'execute')
        and has_schema_privilege(role, pronamespace, 'usage')
    union all
    select format('grant %%s %%s', name, role), 'select' from views, roles
    where has_table_privilege(role, oid, 'select')
    union all
    select 'setting ' || key, format('%%s = %%s', type, default_value) from core.setting_definition
"""
_RAISE = re.compile(r"raise exception\s+'((?:[^']|'')*)'[^;]*?errcode = '(\w+)'")
# Beside these, each function of a tenant is called with an unknown tenant and with unknown names.
_REFUSED = [
    "core.create_tenant('no spaces')",
    "core.create_tenant('DEFAULT')",
    "core.authenticate('no such token', 'read')",
    "core.authenticate(core.issue_token('default', 'read'), 'admin')",
    "core.set_setting('default', 'core.clock_tolerance', 'soon')",
    "core.add_route('depot', 'tele/+/SENSOR', 'meters')",
    "core.work('no such lane')",
    "beacon.define_lock_profile('default', 'walking', '{}')",
    "beacon.check_placement('default', 'AA:BB:CC:00:00:01', 7, 2)",
    "tracking.correct('default', 'write_off', 'lost', epc => 'ABCD')",
    "tracking.list_assets('default', page_size => -1)",
    "metering.add_site('default', 'Moon', 'Moon/Base')",
    "metering.add_device('default', 'Shop', 'main')",
    "metering.update_device('default', 'main', new_device => 'oven')",
    "metering.update_device('default', 'main', wraps_at_kwh => -1)",
    "metering.update_site('default', 'Shop', name => 'Bakery')",
    "metering.compress('-1 year')",
    "fleet.register_customer('X', 'On a site')",
    "console.add_operator('OWNER')",
    "console.remove_operator('owner')",
]
_UNKNOWN = f"""
    select format('%%s(%%s)', r.oid::regproc, string_agg(case
        when a.n = 1 then quote_literal(tenant)
        when a.type = 'text'::regtype then '''unknown'''
        when a.type in ('bigint'::regtype, 'integer'::regtype) then '404'
        else 'null'
    end || '::' || a.type::regtype, ', ' order by a.n))
    from ({names.ROUTINES}) r,
        unnest((proargtypes::oid[])[:pronargs - pronargdefaults - 1]) with ordinality a (type, n),
        unnest(array['nobody', 'default']) tenant
    where proargnames[1] = 'tenant'
    group by r.oid, tenant
"""


def in_database(db):
    return dict(db.rows(_SQL, SCHEMA.names))


def _flags():
    for path, command in names.commands():
        for each in command.params:
            about = each.to_info_dict()
            default = about["default"] if isinstance(about["default"], str | int | float) else None
            yield f"flag {path} {each.opts[0]}", f"{about['type']['name']} = {default or None}"


def _shapes(node, document, path):
    """The JSON types and defaults of the parameters and fields under a part of a document."""
    if isinstance(node, list):
        for each in node:
            yield from _shapes(each, document, path)
    elif isinstance(node, dict):
        node = names.resolved(node, document)
        fields = {node["name"]: node["schema"]} if "in" in node else node.get("properties", {})
        for name, schema in fields.items():
            options = [names.resolved(each, document) for each in schema.get("oneOf", [schema])]
            types = {*re.findall(r"\w+", str([each.get("type", "any") for each in options]))}
            yield (
                f"{path} {name}",
                f"{' or '.join(sorted(types - {'null'}))} = {schema.get('default')}",
            )
            yield from _shapes(schema, document, f"{path} {name}")
        for key in node.keys() - {"properties", "example", "examples"}:
            step = f" {key}" if key.isdigit() or key == "requestBody" else ""
            yield from _shapes(node[key], document, path + step)


def _defaults():
    for name in names.PYTHON:
        for each in names.parameters(name):
            if isinstance(each.default, str | int | float | None):
                yield f"default {name} {each.name}", repr(each.default)


def in_python():
    routes = (
        term
        for route, operation, document in names.routes()
        for term in _shapes(operation, document, f"field {route}")
    )
    return dict([*_flags(), *routes, *_defaults()])


def _sqlstate(db, call):
    try:
        with db.conn.transaction(force_rollback=True):
            db.execute(f"select {call}")
    except psycopg.Error as error:
        return error.sqlstate
    return "no error"


def refusals(db, calls=None):
    """{call: its SQLSTATE} on the frozen site; by default for all the calls that it refuses."""
    if calls:
        return {call: _sqlstate(db, call) for call in calls}
    tried = refusals(db, _REFUSED + db.column(_UNKNOWN, SCHEMA.names))
    return {call: state for call, state in tried.items() if state.startswith("WP")}


def errors(db):
    """{message: its SQLSTATEs}, from the source, which reaches errors that no call above does."""
    query = "select prosrc from pg_proc where pronamespace::regnamespace::text = any(%s)"
    found = {}
    for message, state in _RAISE.findall("".join(db.column(query, SCHEMA.names))):
        found[message] = sorted({state, *found.get(message, ())})
    return found


def record(db):
    return {
        "database": in_database(db),
        "python": in_python(),
        "refusals": refusals(db),
        "errors": errors(db),
    }


def changed(then, now):
    """{term: (what it was, what it is)}"""
    return {term: (was, now.get(term)) for term, was in then.items() if now.get(term) != was}


def broken_in_database(db, recorded):
    # A message may be reworded or dropped, but while it stays, so do its SQLSTATEs.
    raised = errors(db)
    return (
        changed(recorded["database"], in_database(db))
        | changed(recorded["refusals"], refusals(db, recorded["refusals"]))
        | {
            message: (states, raised[message])
            for message, states in recorded["errors"].items()
            if not set(states) <= set(raised.get(message, states))
        }
    )
