"""Starts the MQTT broker that the demo and scenarios embed."""

from typing import Literal

from amqtt.broker import Broker


async def start_broker(listener: Literal["tcp", "external"], bind: str) -> Broker:
    """Returns a running broker that lets anyone in. With an external listener, the caller accepts its connections."""
    broker = Broker(
        {
            "listeners": {"default": {"type": listener, "bind": bind}},
            "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}},
        }
    )
    await broker.start()
    return broker
