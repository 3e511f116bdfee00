"""Says where an MQTT broker is, and how to log in to it."""

import ssl
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal

MqttVersion = Literal["auto", "5", "3.1.1"]


@dataclass(frozen=True)
class Broker:
    """`renewed` returns the same broker with what its certificates' and password's files hold by now."""

    host: str
    port: int = 1883
    user: str | None = None
    password: str | None = field(default=None, repr=False)
    tls: ssl.SSLContext | None = field(default=None, compare=False)
    tls_files: tuple[str, ...] | None = None  # which tell one `tls` from another
    client_id: str = "vpp"  # the start of each connection's id
    most_per_s: float | None = None  # the messages that one connection may publish
    mqtt_version: MqttVersion = "auto"
    renewed: "Callable[[], Broker] | None" = field(default=None, compare=False, repr=False)

    def __str__(self) -> str:
        return f"{self.host}:{self.port}"
