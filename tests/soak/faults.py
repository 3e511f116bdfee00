"""Lists the faults of each link, with the alarm that each must raise."""

from collections.abc import Callable
from contextlib import contextmanager
from dataclasses import dataclass

from tests.support.proxy import NOT_AUTHORIZED
from vpp_drivers.mqtt.protocol import Topics


@dataclass(frozen=True)
class LinkFault:
    """`lasting` is a context manager, which is given the stage and the sites that are hit."""

    lasting: Callable
    alarm: str
    counted_as: str  # the kind of fault in the metrics; an alarm alone may be left from the last fault
    status: str | None = None  # which the first of the sites must show

    @property
    def name(self):
        return self.lasting.__name__.replace("_", " ")


@contextmanager
def _set(holder, name, value):
    holder = holder if isinstance(holder, dict) else vars(holder)
    usual, holder[name] = holder[name], value
    try:
        yield
    finally:
        holder[name] = usual


def _commands(packet, sites):
    return packet.topic.endswith("/command") and Topics.site_of(packet.topic) in sites


def _is_of(hello, sites):
    """A site's will is in its first packet."""
    return any(Topics().status(site).encode() in hello for site in sites)


def the_broker_is_slow(stage, _sites):
    return _set(stage.service_link, "delay_s", 4.0)


def commands_are_lost_before_the_broker(stage, sites):
    return _set(stage.losing, "to broker", lambda packet, _: _commands(packet, sites))


def the_broker_refuses_commands(stage, sites):
    def refuse(packet, passage):
        if refused := _commands(packet, sites):
            passage.to_client.write(packet.acknowledgement(NOT_AUTHORIZED) if passage.speaks_5 else b"")
        return refused

    return _set(stage.losing, "to broker", refuse)


def the_service_is_cut_off(stage, _sites):
    stage.service_link.cut()
    return _set(stage.service_link, "refuses", lambda _hello: True)


def commands_are_lost_after_the_broker(stage, sites):
    return _set(stage.losing, "to sites", lambda packet, _: _commands(packet, sites))


def sites_are_cut_off(stage, sites):
    stage.sites_link.cut(lambda passage: _is_of(passage.hello, sites))
    return _set(stage.sites_link, "refuses", lambda hello: _is_of(hello, sites))


def the_store_hangs(stage, _sites):
    return _set(stage.store_link, "delay_s", 17.0)


def the_stores_answers_are_lost(stage, _sites):
    return _set(stage.store_link, "downward", lambda _piece, passage: passage.end())


def the_store_is_cut_off(stage, _sites):
    stage.store_link.cut()
    return _set(stage.store_link, "refuses", lambda _hello: True)


def the_store_refuses_each_request(stage, _sites):
    def refuse(_piece, passage):
        passage.to_client.write(
            b"HTTP/1.1 400 Bad Request\r\nContent-Length: 11\r\nConnection: close\r\n\r\nBad gateway"
        )
        passage.end()

    return _set(stage.store_link, "upward", refuse)


# The links fail side by side, and each has one fault at a time.
LINKS = (
    (
        LinkFault(the_broker_is_slow, "broker_error", "broker_error"),
        LinkFault(commands_are_lost_before_the_broker, "broker_error", "broker_error"),
        LinkFault(the_broker_refuses_commands, "unconfirmed_command", "unconfirmed_command", "unconfirmed"),
        LinkFault(the_service_is_cut_off, "broker_error", "broker_error"),
    ),
    (
        LinkFault(commands_are_lost_after_the_broker, "unconfirmed_command", "unconfirmed_command", "unconfirmed"),
        LinkFault(sites_are_cut_off, "silent_site", "silent_site", "silent"),
    ),
    tuple(
        LinkFault(lasting, "failing_store", "influxdb_error")
        for lasting in (
            the_store_hangs,
            the_stores_answers_are_lost,
            the_store_is_cut_off,
            the_store_refuses_each_request,
        )
    ),
)
