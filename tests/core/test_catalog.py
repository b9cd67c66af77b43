"""Rules that hold for every schema, read from the catalog."""

import re

import pytest

from tests.support.db import Db
from waypost.postgres.schema import ROOT, Schema

SCHEMAS = Schema().names
MAY_USE = {
    "core": {"pgmq"},
    "beacon": {"core"},
    "iot": {"core"},
    "tracking": {"core", "iot"},
    "metering": {"core"},
    "fleet": {"core", "metering"},
    "console": {"core", "beacon", "iot", "tracking", "metering", "fleet"},
    "alert": {"core", "beacon", "iot", "tracking", "metering", "fleet"},
    "feed": {"core", "tracking", "alert"},
}
ROUTINES = f"""
    select p.oid::regprocedure::text from pg_proc p
    where p.pronamespace::regnamespace::text = any(array{SCHEMAS})
"""
RELATIONS = f"""
    select c.oid::regclass::text from pg_class c
    where c.relnamespace::regnamespace::text = any(array{SCHEMAS})
"""


def code_of(schema):
    files = [*ROOT.glob(f"functions/{schema}/*.sql"), *ROOT.glob(f"migrations/*_{schema}.sql")]
    return re.sub(r"--.*", "", "\n".join(path.read_text() for path in files))


@pytest.mark.parametrize("schema", SCHEMAS)
def test_a_schema_uses_only_those_it_may(schema):
    code = re.sub(r"'(?:[^']|'')*'", "", code_of(schema))
    used = set(re.findall(rf"(?<![.\w])({'|'.join([*MAY_USE, 'pgmq'])})\.\w", code)) - {schema}
    # Any schema may read a queue that it declares.
    assert used - {"pgmq"} <= MAY_USE[schema]


def test_tracking_only_reads_iot():
    assert re.findall(r"(?:insert into|update|delete from) iot\.\w+", code_of("tracking")) == []


@pytest.mark.parametrize("schema", SCHEMAS)
def test_every_error_has_our_sqlstate_and_a_hint(schema):
    raises = re.findall(r"raise exception(?:'(?:[^']|'')*'|[^;'])*;", code_of(schema))
    assert [each for each in raises if "'WP" not in each or "hint" not in each] == []


def statements_of(schema):
    """A schema's functions without comments and strings, and so without dynamic SQL."""
    code = "\n".join(path.read_text() for path in ROOT.glob(f"functions/{schema}/*.sql"))
    return re.sub(r"(?s)--[^\n]*|'(?:[^']|'')*'|(\$(?!define)[a-z]+\$).*?\1", "", code)


@pytest.mark.parametrize("schema", SCHEMAS)
def test_parameters_go_by_their_names(schema):
    assert re.findall(r".*(?:\$\d|#variable_conflict).*", statements_of(schema)) == []


@pytest.mark.parametrize("schema", SCHEMAS)
def test_inserts_list_their_columns(schema):
    inserts = re.findall(r"insert into\s+([\w.]+)(?: as \w+)?\s*(\S)", statements_of(schema))
    assert [table for table, following in inserts if following != "("] == []


def test_public_names_have_comments(db):
    assert db.column(f"{ROUTINES} and proname !~ '^_' and obj_description(oid) is null") == []
    views = f"{RELATIONS} and relkind = 'v' and relname !~ '^_'"
    assert db.column(f"{views} and obj_description(oid) is null") == []


def test_nothing_is_executable_by_public(db):
    assert db.column(f"{ROUTINES} and has_function_privilege('public', oid, 'execute')") == []


def test_definer_functions_pin_their_search_path(db):
    pinned = "coalesce(proconfig, '{}') @> array['search_path=pg_catalog, pg_temp']"
    assert db.column(f"{ROUTINES} and prosecdef and not {pinned}") == []
    assert db.column(f"{ROUTINES} and proname !~ '^_' and not prosecdef") == []


def test_no_call_can_be_taken_for_a_cast(db):
    """The table `x` has an array type `_x`, and `_x('text')` would cast to that."""
    clash = "exists (select from pg_type where (typnamespace, typname) = (pronamespace, proname))"
    takes_text = "pronargs = 1 and proargtypes[0] = 'text'::regtype"
    assert db.column(f"{ROUTINES} and {takes_text} and {clash}") == []


def test_every_table_can_be_published(db):
    key = "exists (select from pg_index where indrelid = c.oid and indisprimary)"
    assert db.column(f"{RELATIONS} and relkind = 'r' and relreplident = 'd' and not {key}") == []


def test_what_limited_roles_may_call_checks_the_callers_tenants(db):
    """core._visible_tenants alone cannot see who owns a materialized view that calls it."""
    limited = " or ".join(
        f"has_function_privilege('waypost_{role}', oid, 'execute')"
        for role in ("analyst", "ingest")
    )
    assert db.column(f"{ROUTINES} and ({limited}) and prosrc ~ 'core._visible_tenants'") == []


def test_public_views_are_barriers(db):
    barrier = "coalesce(reloptions, '{}') @> '{security_barrier=true}'"
    assert db.column(f"{RELATIONS} and relkind = 'v' and relname !~ '^_' and not {barrier}") == []


@pytest.mark.parametrize("role", ["waypost_app", "waypost_ingest", "waypost_analyst"])
def test_tables_are_private(db, role):
    reach = f"has_table_privilege('{role}', oid, 'select, insert, update, delete')"
    assert db.column(f"{RELATIONS} and (relkind in ('r', 'p') or relname ~ '^_') and {reach}") == []


def test_the_ingest_role_can_only_ingest(db):
    may_call = db.column(f"{ROUTINES} and has_function_privilege('waypost_ingest', oid, 'execute')")
    assert "iot.ingest_tag_reads(text,text,jsonb)" in may_call
    assert [name for name in may_call if not re.match(r"\w+\.(ingest|reject)", name)] == []
    reads = "relkind = 'v' and has_table_privilege('waypost_ingest', oid, 'select')"
    assert db.column(f"{RELATIONS} and {reads}") == []


def test_an_analyst_can_call_nothing_that_writes(db):
    may_call = "has_function_privilege('waypost_analyst', oid, 'execute')"
    assert db.column(f"{ROUTINES} and provolatile = 'v' and {may_call}") == []


@pytest.mark.parametrize("role", ["waypost_app", "waypost_analyst"])
def test_every_public_view_can_be_read(db, login, role):
    reader = login(role, "default")
    views = db.column(f"{RELATIONS} and relkind = 'v' and relname !~ '^_'")
    assert "tracking.assets" in views
    for view in views:
        reader.rows(f"select * from {view}")


def test_every_view_of_tenants_data_filters_by_tenant(db):
    unfiltered = db.column(f"""
        with recursive filtered (oid) as (
            select 'core._visible_tenants'::regclass::oid
            union
            select r.ev_class from filtered f
            join pg_depend d on d.refobjid = f.oid and d.classid = 'pg_rewrite'::regclass
            join pg_rewrite r on r.oid = d.objid
        )
        {RELATIONS} and relkind = 'v' and relname !~ '^_' and c.oid not in (table filtered)
            and exists (select from pg_attribute where attrelid = c.oid and attname = 'tenant')
    """)
    assert unfiltered == []


@pytest.fixture
def checker(db):
    """A superuser's connection that has plpgsql_check."""
    if not db.rows("select from pg_available_extensions where name = 'plpgsql_check'"):
        pytest.skip("needs plpgsql_check: set WAYPOST_TEST_POSTGRES to a server that has it")
    with Db(db.url.replace("waypost@", "postgres@")) as admin:
        admin.execute("create extension plpgsql_check")
        yield admin


def test_every_function_passes_plpgsql_check(checker):
    problems = checker.rows(f"""
        with ours as materialized (
            {ROUTINES} and prolang = (select oid from pg_language where lanname = 'plpgsql')
        )
        select c.functionid::text, c.lineno, c.message
        from ours o (name), plpgsql_check_function_tb(
            o.name::regprocedure,
            coalesce((select min(tgrelid) from pg_trigger where tgfoid = o.name::regprocedure), 0),
            fatal_errors => false, extra_warnings => false
        ) c
    """)
    assert not problems, "\n".join(map(str, problems))


def test_no_column_hides_a_parameter_of_a_sql_function(checker):
    """There the column would win in silence. PL/pgSQL, given the same body, calls it ambiguous."""

    def ambiguities(name, arguments, body):
        checker.execute(
            f"create function public.{name}({arguments}) returns void language plpgsql"
            f" as $body$ begin {body.rstrip().rstrip(';')}\n; end $body$"
        )
        check = "plpgsql_check_function_tb(%s::regproc::regprocedure, fatal_errors => false)"
        found = checker.column(f"select message from {check} where sqlstate = '42702'", name)
        checker.execute(f"drop function public.{name}")
        return found

    assert ambiguities("f", "code text", "select 1 from core.tenant where code = code")
    functions = checker.rows(f"""
        select proname, (
            select string_agg(format('%I %s', name, type::regtype), ', ')
            from unnest(proargnames[:pronargs], proargtypes::oid[]) a (name, type)
        ), prosrc
        from pg_proc
        where oid::regprocedure::text in ({ROUTINES}) and pronargs > 0
            and prolang = (select oid from pg_language where lanname = 'sql')
    """)
    assert {each[0]: found for each in functions if (found := ambiguities(*each))} == {}


def test_every_sql_function_body_is_valid(db):
    language = "prolang = (select oid from pg_language where lanname = 'sql')"
    routines = db.column(f"{ROUTINES} and {language}")
    assert len(routines) > 10
    for routine in routines:
        db.execute(db.value("select pg_get_functiondef(%s::regprocedure)", routine))
