"""A real PgBouncer in transaction mode, on loopback, in front of an embedded server."""

import subprocess

from tests.support.system import eventually, free_port, is_listening, need
from waypost.postgres.embedded import OWNER, SERVICE
from waypost.postgres.unprivileged import Account


class PgBouncer:
    """It runs as the server's user, who must be able to reach `folder` and the server's."""

    def __init__(self, folder, server):
        self.port = free_port()
        self.folder = folder
        self._account = Account(server.folder / "postgres")
        folder.mkdir(mode=0o755)
        (folder / "users").write_text(f'"{OWNER}" ""\n"{SERVICE}" ""\n')
        (folder / "pgbouncer.ini").write_text(
            f"[databases]\n* = host={server.sockets} port=5432\n"
            f"[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {self.port}\n"
            f"unix_socket_dir =\nauth_type = trust\nauth_file = {folder}/users\n"
            # Taking turns makes sure that no client keeps meeting its own server connection.
            "pool_mode = transaction\nserver_round_robin = 1\nserver_login_retry = 0.2\n"
            "log_connections = 0\nlog_disconnections = 0\n"
        )

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.kill()

    def url(self, user=SERVICE, name="waypost"):
        return f"postgresql://{user}@127.0.0.1:{self.port}/{name}"

    def start(self):
        with (self.folder / "log").open("ab") as log:
            self.popen = subprocess.Popen(
                [need("pgbouncer"), self.folder / "pgbouncer.ini"],
                stdout=log,
                stderr=log,
                **self._account.process_options(),
            )
        eventually(lambda: is_listening(self.port))

    def kill(self):
        self.popen.kill()
        self.popen.wait()
