"""Databases on a Citus cluster, which is given as a superuser's URL of its coordinator."""

from contextlib import contextmanager, suppress
from urllib.parse import urlsplit

from psycopg.errors import InvalidCatalogName

from tests.support.db import Db
from waypost.postgres.embedded import OWNER, SERVICE


def _create_roles(admin):
    groups = ["waypost_app", "waypost_ingest", "waypost_analyst"]
    logins = {OWNER: "login createrole", SERVICE: "login in role waypost_app"}
    for role, options in (dict.fromkeys(groups, "") | logins).items():
        if admin.value("select to_regrole(%s) is null", role):
            admin.execute(f"create role {role} {options}")
    admin.execute(f"grant {', '.join(groups)} to {OWNER} with admin true, inherit false, set false")
    admin.execute(f"grant pg_monitor to {OWNER}")


class Cluster:
    """Its nodes are those of the URL's database. They must trust each other and this machine."""

    def __init__(self, url):
        self._url = urlsplit(url)
        with Db(url) as admin:
            self.coordinator, *self.workers = admin.rows(
                "select nodename, nodeport from pg_dist_node order by groupid"
            )
            _create_roles(admin)

    def url(self, name, user=OWNER, node=None):
        host, port = node or self.coordinator
        return f"postgresql://{user}@{host}:{port}/{name}"

    def admin(self, name=None, node=None):
        return Db(self.url(name or self._url.path[1:], self._url.username, node))

    @contextmanager
    def database(self, name, template=None, shards=4):
        """A database on every node, as a DBA would prepare it; yields the owner's URL."""
        nodes = [self.coordinator, *self.workers]
        try:
            for node in nodes:
                self.create_on(node, name, template)
            with self.admin(name) as admin:
                if template:
                    # The copy of Citus's catalog still names the template.
                    admin.execute(
                        "delete from pg_dist_object where classid = 'pg_database'::regclass"
                    )
                else:
                    admin.execute("select citus_set_coordinator_host(%s, %s)", *self.coordinator)
                    for worker in self.workers:
                        admin.execute("select citus_add_node(%s, %s)", *worker)
                    admin.execute(f"alter database {name} set citus.shard_count = {shards}")
            yield self.url(name)
        finally:
            # Closed everywhere first, or one node's upkeep would connect to the next again.
            for command in (
                "alter database {} allow_connections false",
                "drop database {} (force)",
            ):
                for node in nodes:
                    with self.admin(node=node) as admin, suppress(InvalidCatalogName):
                        admin.execute("set citus.enable_ddl_propagation = off")
                        admin.execute(command.format(name))

    def create_on(self, node, name, template=None):
        with self.admin(node=node) as admin:
            admin.execute("set citus.enable_ddl_propagation = off")
            if template:
                # Citus keeps connections of its own to each database that it has seen.
                admin.execute(f"alter database {template} allow_connections false")
                admin.execute(
                    "select pg_terminate_backend(pid) from pg_stat_activity where datname = %s",
                    template,
                )
            admin.execute(
                f"create database {name} owner {OWNER} template {template or 'template0'}"
            )
        if not template:
            with self.admin(name, node) as admin:
                admin.execute("create extension citus")
