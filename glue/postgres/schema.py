"""What the database should hold, as SQL: pgmq, the migrations, and the functions and views."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path

from psycopg import sql

import waypost.db

VERSION = metadata.version("waypost")
ROOT = Path(waypost.db.__file__).parent
# No node of a cluster runs the functions of these schemas.
_COORDINATOR_ONLY = {"beacon", "iot", "tracking", "alert", "feed"}


def _quoted(text: str) -> str:
    return f"$waypost_file$\n{text}$waypost_file$"


def _literal(text: str | None) -> str:
    return sql.Literal(text).as_string()


def pgmq_script() -> str:
    """Installs pgmq unless it is there: the extension if we may, else the package's SQL."""
    plain = Path(str(metadata.distribution("pgmq").locate_file("pgmq/sql/pgmq.sql")))
    return f"""\
do $waypost_pgmq$
begin
    if to_regclass('pgmq.meta') is null and exists (
        select from pg_available_extensions e
        where e.name = 'pgmq'
            and string_to_array(substring(e.default_version from '^[0-9.]*[0-9]'), '.')::integer[]
                >= array[1, 7]
    ) then
        begin
            create extension pgmq;
        exception when insufficient_privilege then
            null;
        end;
    end if;
    if to_regclass('pgmq.meta') is null then
        execute {_quoted(plain.read_text(encoding="utf-8"))};
        revoke all on all routines in schema pgmq from public;
        comment on schema pgmq is {_literal(plain.with_name("VERSION").read_text().split()[-1])};
    end if;
    if to_regprocedure('pgmq.pop(text, integer)') is null then
        raise exception 'the pgmq in this database is older than 1.7, which Waypost needs'
        using errcode = 'WP409', hint = 'Run "alter extension pgmq update". If the server has no '
            'newer one, Waypost brings its own to a database without it. Dropping the extension '
            'deletes the messages that wait in it.';
    end if;
end
$waypost_pgmq$;
"""


@dataclass(frozen=True)
class Migration:
    path: Path

    @property
    def version(self) -> str:
        return self.path.name.partition("_")[0]

    @property
    def up(self) -> str:
        return self.path.read_text(encoding="utf-8").partition("-- migrate:down")[0]


@dataclass(frozen=True)
class Schema:
    """The contents of a `db` folder."""

    root: Path = ROOT

    @property
    def migrations(self) -> list[Migration]:
        return [Migration(path) for path in sorted(self.root.glob("migrations/*.sql"))]

    @property
    def names(self) -> list[str]:
        """The schemas, in the order of the migrations that are named after them."""
        names = [migration.path.stem.partition("_")[2] for migration in self.migrations]
        return [name for name in names if (self.root / "functions" / name).is_dir()]

    @property
    def checksum(self) -> str:
        return hashlib.sha256(self._definitions(distributed=True).encode()).hexdigest()

    def functions_script(self, mode: str | None, distributed: bool = False) -> str:
        """Brings functions and views up to date. It must run in one transaction."""
        return f"""\
{self._definitions(distributed)}
update core.installation set
    mode = coalesce(mode, {_literal(mode or "site")}),
    code_version = {_literal(VERSION)},
    code_checksum = {_literal(self.checksum)},
    pgmq_version = coalesce(
        (select extversion from pg_extension where extname = 'pgmq'),
        obj_description('pgmq'::regnamespace, 'pg_namespace')
    );
"""

    def cluster_check(self, mode: str) -> str:
        """Raises unless a database of that mode can be distributed here. It changes nothing."""
        return f"set local waypost.mode = {_literal(mode)};\n{self.read('distribute/check.sql')}"

    def read(self, name: str) -> str:
        return (self.root / name).read_text(encoding="utf-8")

    def _definitions(self, distributed: bool) -> str:
        names = [*self.names, "cluster"] if distributed else self.names
        steps = self._cluster_steps() if distributed else self._steps()
        schemas = f"set local waypost.schemas = '{{{','.join(names)}}}';\n"
        return "\n".join([schemas, *steps, self.read("install/after.sql")])

    def _steps(self) -> Iterator[str]:
        yield self.read("install/before.sql")
        for name in self.names:
            yield self._load_schema(name)

    def _cluster_steps(self) -> Iterator[str]:
        yield self.read("distribute/begin.sql")
        yield self.read("install/before.sql")
        # Tables first: Citus gives the nodes no function whose types they lack.
        yield self._load("distribute/tables")
        for name in self.names:
            yield f"set local citus.enable_ddl_propagation = {name not in _COORDINATOR_ONLY};"
            yield self._load_schema(name)
        yield "set local citus.enable_ddl_propagation = on;"
        yield self._load("distribute/functions")

    def _load_schema(self, name: str) -> str:
        return f"{self._load(f'functions/{name}')}\ncall core._audit_schema({_literal(name)});"

    def _load(self, folder: str) -> str:
        return "\n".join(
            f"-- {folder}/{path.name}\ncall core._load({_quoted(path.read_text('utf-8'))});\n"
            for path in sorted(self.root.glob(f"{folder}/*.sql"))
        )
