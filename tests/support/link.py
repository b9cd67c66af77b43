"""A TCP link between two loopback ports, which can be cut."""

import select
import socket
import socketserver
import threading
from contextlib import suppress


class Link(socketserver.ThreadingTCPServer):
    """Its `state` is "up", "down", or "one way": requests arrive, and their answers are lost."""

    daemon_threads = True

    def __init__(self, far_port):
        super().__init__(("127.0.0.1", 0), None)
        self.port = self.server_address[1]
        self.state = "up"
        self._far_port = far_port

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=[0.05], daemon=True).start()
        return self

    def __exit__(self, *_):
        self.state = "down"
        self.shutdown()
        self.server_close()

    def finish_request(self, near, _):
        with suppress(OSError), socket.create_connection(("127.0.0.1", self._far_port)) as far:
            for end in (near, far):
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while self.state != "down":
                for source in select.select([near, far], [], [], 0.05)[0]:
                    data = source.recv(1 << 18)
                    if not data or (source is far and self.state != "up"):
                        return
                    (far if source is near else near).sendall(data)
