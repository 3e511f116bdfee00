"""Starts the MQTT broker that the demo and scenarios embed."""

from typing import Literal

from amqtt.broker import Broker
from amqtt.session import Session


class _Broker(Broker):  # type: ignore[misc]
    async def _publish_retained_messages_for_subscription(
        self, subscription: tuple[str, int], session: Session
    ) -> None:
        """amqtt 0.12 would give each new client the retained messages of every other client's subscriptions."""
        if any(subscriber is session for subscriber, _ in self.subscriptions.get(subscription[0], ())):
            await super()._publish_retained_messages_for_subscription(subscription, session)


async def start_broker(listener: Literal["tcp", "external"], bind: str) -> Broker:
    """Returns a running broker that lets anyone in. With an external listener, the caller accepts its connections."""
    broker = _Broker(
        {
            "listeners": {"default": {"type": listener, "bind": bind}},
            "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}},
        }
    )
    await broker.start()
    return broker
