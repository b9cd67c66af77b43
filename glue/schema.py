"""What the database should hold, as SQL: pgmq, the migrations, and the functions and views."""

import hashlib
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path

from psycopg import sql

import waypost.db

VERSION = metadata.version("waypost")
ROOT = Path(waypost.db.__file__).parent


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
    if to_regclass('pgmq.meta') is not null then
        return;
    end if;
    if exists (select from pg_available_extensions where name = 'pgmq') then
        begin
            create extension pgmq;
            return;
        exception when insufficient_privilege then
            null;
        end;
    end if;
    execute {_quoted(plain.read_text(encoding="utf-8"))};
    revoke all on all routines in schema pgmq from public;
    comment on schema pgmq is {_literal(plain.with_name("VERSION").read_text().split()[-1])};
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
        return hashlib.sha256(self._definitions().encode()).hexdigest()

    def functions_script(self, mode: str | None) -> str:
        """Brings functions and views up to date. It must run in one transaction."""
        return f"""\
{self._definitions()}
update core.installation set
    mode = coalesce(mode, {_literal(mode or "site")}),
    code_version = {_literal(VERSION)},
    code_checksum = {_literal(self.checksum)},
    pgmq_version = coalesce(
        (select extversion from pg_extension where extname = 'pgmq'),
        obj_description('pgmq'::regnamespace, 'pg_namespace')
    );
"""

    def _definitions(self) -> str:
        files = [
            f"-- {name}/{path.name}\ncall core._load({_quoted(path.read_text('utf-8'))});\n"
            for name in self.names
            for path in sorted(self.root.glob(f"functions/{name}/*.sql"))
        ]
        before, after = (
            (self.root / "install" / name).read_text(encoding="utf-8")
            for name in ("before.sql", "after.sql")
        )
        schemas = f"set local waypost.schemas = '{{{','.join(self.names)}}}';\n"
        return "\n".join([schemas, before, *files, after])
