"""MQTT_URL: mqtt[s]://USER:PASSWORD@HOST:PORT?OPTION=VALUE&..."""

import ssl
from dataclasses import dataclass, field
from typing import Any, Self
from urllib.parse import parse_qsl, unquote, urlsplit

import aiomqtt

from waypost.errors import WaypostError

_TLS_OPTIONS = ("cafile", "certfile", "keyfile")
_PROTOCOLS = {"5": aiomqtt.ProtocolVersion.V5, "3.1.1": aiomqtt.ProtocolVersion.V311}


@dataclass(frozen=True)
class Address:
    host: str
    port: int
    username: str | None
    password: str | None = field(repr=False)
    tls: ssl.SSLContext | None
    protocol: aiomqtt.ProtocolVersion
    # A shared subscription's name. There is none unless asked for: Mosquitto 2.0 forgets them
    # when it restarts, and drops what it acknowledges until a listener is back.
    group: str
    # Whether the session is recorded in the database, for `status` and `doctor`.
    watched: bool

    @classmethod
    def parse(cls, url: str) -> Self:
        try:
            parts = urlsplit(url)
            options = dict(parse_qsl(parts.query, keep_blank_values=True))
            secure = {"mqtt": False, "mqtts": True}[parts.scheme]
            protocol = _PROTOCOLS[options.pop("protocol", "5")]
            port = parts.port or (8883 if secure else 1883)
            group = options.pop("group", "")
            watched = {"on": True, "off": False}[options.pop("health", "on")]
            if (
                not parts.hostname
                or not parts.hostname.encode("idna")
                or set(group) & set("/+#")
                or options.keys() - set(_TLS_OPTIONS if secure else ())
                or ("keyfile" in options and "certfile" not in options)
            ):
                raise ValueError
        except (KeyError, ValueError):
            raise WaypostError(
                "MQTT_URL is not a broker's address",
                "Write mqtt://HOST:1883 or mqtts://USER:PASSWORD@HOST:8883. The options are "
                "protocol (5 or 3.1.1), group (a name), health (on or off) and, with mqtts, "
                "cafile, certfile and its keyfile.",
            ) from None
        username, password = (part and unquote(part) for part in (parts.username, parts.password))
        tls = _tls_context(options) if secure else None
        return cls(parts.hostname, port, username, password, tls, protocol, group, watched)

    def __str__(self) -> str:
        return f"{'mqtts' if self.tls else 'mqtt'}://{self.host}:{self.port}"

    def unusable(self, error: aiomqtt.MqttError) -> WaypostError:
        return WaypostError(
            f"cannot use the MQTT broker at {self}: {error}",
            "Check MQTT_URL and that the broker is running; for one without MQTT 5, "
            "add ?protocol=3.1.1.",
        )

    def client(self, **options: Any) -> aiomqtt.Client:
        return aiomqtt.Client(
            self.host,
            self.port,
            username=self.username,
            password=self.password,
            tls_context=self.tls,
            protocol=self.protocol,
            **options,
        )


def _tls_context(options: dict[str, str]) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=options.get("cafile"))
        if "certfile" in options:
            # Without a password, OpenSSL would wait for one at the terminal.
            context.load_cert_chain(options["certfile"], options.get("keyfile"), password="")
    except OSError as error:
        raise WaypostError(
            f"cannot load the certificates that MQTT_URL names: {error.strerror}",
            "Check that cafile, certfile and keyfile are readable PEM files with no passphrase.",
        ) from error
    return context
