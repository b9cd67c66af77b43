"""A real Mosquitto on loopback, with the configuration that Waypost ships."""

import asyncio
import getpass
import subprocess

import aiomqtt

from tests.support.system import ROOT, eventually, free_port, is_listening, need


class Mosquitto:
    def __init__(self, folder, extra="allow_anonymous true"):
        self.port = free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self.folder = folder
        folder.mkdir(parents=True, exist_ok=True)
        (folder / "mosquitto.conf").write_text(
            f"{(ROOT / 'deploy/mosquitto/promise.conf').read_text()}\n"
            f"user {getpass.getuser()}\npersistence_location {folder}/\n"
            f"log_dest file {folder}/log\nlistener {self.port} 127.0.0.1\n{extra}\n"
        )

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()

    def start(self):
        self.popen = subprocess.Popen([need("mosquitto"), "-c", self.folder / "mosquitto.conf"])
        eventually(lambda: is_listening(self.port))

    def stop(self):
        self.popen.terminate()
        self.popen.wait()

    def publish(self, messages, **options):
        publish(self.port, messages, **options)


def publish(port, messages, qos=1, retain=False, **options):
    """Publish (topic, payload) pairs, and return once the broker has acknowledged them."""

    async def send():
        pending = iter(messages)
        async with aiomqtt.Client("127.0.0.1", port, timeout=60, **options) as client:

            async def lane():
                for topic, payload in pending:
                    await client.publish(topic, payload, qos, retain)

            await asyncio.gather(*(lane() for _ in range(10)))

    asyncio.run(send())
