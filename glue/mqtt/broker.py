"""The embedded broker, for trying Waypost out."""

import asyncio

from amqtt.broker import Broker

from waypost.runtime import Ready, Runtime, Service, listen_on

HOST = "127.0.0.1"


def url(port: int) -> str:
    """Its sessions end with the process, as the start-up message says, so they are not watched."""
    return f"mqtt://{HOST}:{port}?protocol=3.1.1&health=off"


def on_port(port: int) -> Service:
    async def run(_: Runtime, ready: Ready) -> None:
        listen_on(HOST, port, "--mqtt-port").close()
        broker = Broker(
            {
                "listeners": {"default": {"type": "tcp", "bind": f"{HOST}:{port}"}},
                "plugins": {
                    "amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}
                },
            }
        )
        await broker.start()
        try:
            ready(
                {
                    "MQTT": f"mqtt://{HOST}:{port} (embedded, for trying things: it can lose "
                    "messages in a restart. Set MQTT_URL for real use.)"
                }
            )
            await asyncio.Event().wait()
        finally:
            await broker.shutdown()

    return run
