"""The service's end of the protocol, through Mosquitto and a proxy that spoils what passes."""

import json
import time
from contextlib import AsyncExitStack, asynccontextmanager

import pytest

from tests.support.live import caught_up, until
from tests.support.proxy import CONNECT, PUBACK, MqttProxy
from tests.support.servers import free_port
from vpp.simulation.broker import start_broker
from vpp_drivers.messages import BatteryCommand, BatteryReading, Command, Reading, Signal
from vpp_drivers.mqtt.connection import Broker, Connection
from vpp_drivers.mqtt.driver import MqttDriver
from vpp_drivers.mqtt.protocol import Topics, encode
from vpp_drivers.mqtt.sending import Fate
from vpp_drivers.network import TCP

TOPICS = Topics()


def nothing(*_):
    pass


class Service:
    """A driver for some sites, with what it has reported and what the sites have been sent."""

    on_online = on_offline = nothing

    def __init__(self, sites, address):
        self.sites, self.faults, self.readings, self.held = [f"s{n}" for n in range(sites)], [], [], {}
        self.driver = MqttDriver(address, TOPICS, self.sites, self, time.time, TCP)

    def on_reading(self, site, reading):
        self.readings.append(reading)

    def on_fault(self, kind, site, detail):
        self.faults.append((kind, detail))

    def command(self, seq):
        command = Command(1, seq, time.time() + 300, (BatteryCommand(0, 1, 0, 0, 0, 1),))
        self.driver.dispatch(dict.fromkeys(self.sites, command), Signal(time.time()))

    def take(self, topic, payload):
        self.held[Topics.site_of(topic)] = json.loads(payload)["seq"]

    async def all_hold(self, seq):
        await until(lambda: self.held == dict.fromkeys(self.sites, seq))


@asynccontextmanager
async def connected(address, topics=(), on_message=nothing, **options):
    connection = Connection(address, topics, on_message, nothing, nothing, **options)
    connection.start()
    try:
        await until(connection.ready.is_set)
        yield connection
    finally:
        await connection.close()


@asynccontextmanager
async def service(broker, sites=1, prepare=nothing, **keys):
    async with AsyncExitStack() as stack:
        proxy = await stack.enter_async_context(MqttProxy(broker.port))
        prepare(proxy)
        running = Service(sites, Broker("127.0.0.1", proxy.port, **keys))
        homes = connected(Broker("127.0.0.1", broker.port), [TOPICS.command("+")], running.take)
        running.homes, running.proxy = await stack.enter_async_context(homes), proxy
        running.driver.start()
        stack.push_async_callback(running.driver.close)
        await until(lambda: all(each.ready.is_set() for each in running.driver.connections))
        yield running


@pytest.mark.parametrize("version", ["5", "3.1.1"])
async def test_one_lost_command_holds_up_no_other_and_is_sent_again_and_reported(broker, version):
    async with service(broker, 450, mqtt_version=version) as running:
        lost = []
        running.proxy.upward = lambda packet, _: bool(lost) or "/s0/" not in packet.topic or lost.append(packet)
        running.command(1)
        await running.all_hold(1)
        await running.driver.drain()

    assert list(running.held).index("s0") > 10
    assert (
        "broker_error",
        f"the broker at 127.0.0.1:{running.proxy.port} did not acknowledge a message to vpp/site/s0/command within 3 s",
    ) in running.faults


async def test_a_session_that_acknowledges_nothing_is_replaced(broker):
    async with service(broker, 30) as running:
        deaf = set(running.proxy.passages)
        running.proxy.upward = lambda _, passage: passage not in deaf
        running.command(1)
        await running.all_hold(1)

    assert any("stopped acknowledging" in detail for _, detail in running.faults)


@pytest.mark.parametrize("denied", ["site/+/command", "fleet/signal"])
async def test_what_the_brokers_rules_deny_is_reported_and_confirms_nothing(idle_broker, denied):
    rules = idle_broker.folder / "acl"
    allowed = {"site/+/command", "fleet/signal"} - {denied}
    rules.write_text(f"topic read #\ntopic write vpp/{allowed.pop()}\n")
    idle_broker.settings += f"\nacl_file {rules}"
    async with service(idle_broker.start(), 2) as running:
        assert running.driver.held_up() == {}
        await until(lambda: running.command(1) or len(running.driver.held_up()) == 2)

        assert all("refuses" in reason for reason in running.driver.held_up().values())
        assert "Not authorized" in running.faults[0][1]


async def test_no_more_is_in_flight_than_an_mqtt_5_broker_allows(idle_broker):
    idle_broker.settings += "\nmax_inflight_messages 7"
    in_flight = [0]

    def counting(change):
        return lambda packet, _: in_flight.append(in_flight[-1] + change(packet)) or True

    async with service(idle_broker.start(), 100) as running:
        running.proxy.delay_s = 0.02
        running.proxy.upward = counting(lambda packet: bool(packet.topic and packet.qos))
        running.proxy.downward = counting(lambda packet: -(packet.kind == PUBACK))
        running.command(1)
        await running.all_hold(1)
    assert max(in_flight) == 7


async def test_a_broker_that_discards_a_burst_still_passes_every_command_in_the_end(broker):
    async with service(broker, 150, mqtt_version="3.1.1") as running:
        passed = []

        def throttle(packet, _):
            if allowed := not packet.topic or len(passed) < 100 or time.monotonic() - passed[-100] > 1:
                passed.append(time.monotonic())
            return allowed

        running.proxy.upward = throttle
        running.command(1)
        await running.all_hold(1)


async def test_a_broker_that_refuses_an_empty_client_id_gets_one_of_its_own_for_each_connection(idle_broker):
    idle_broker.settings += "\nallow_zero_length_clientid false"
    async with service(idle_broker.start(), client_id="north-") as running:
        hellos = [passage.hello for passage in running.proxy.passages]
    assert len({hello[hello.index(b"north-") :] for hello in hellos}) == 2


@pytest.mark.parametrize("refusal", [b"\x20\x02\x00\x01", b"", None], ids=["says so", "hangs up", "says nothing"])
async def test_a_broker_that_does_not_speak_mqtt_5_is_spoken_to_in_3_1_1(broker, refusal):
    def only_3(packet, passage):
        if packet.kind == CONNECT and passage.speaks_5 and refusal is not None:
            passage.to_client.write(refusal)
            passage.end()
        return not passage.speaks_5

    async with service(broker, prepare=lambda proxy: setattr(proxy, "upward", only_3)) as running:
        running.command(1)
        await running.all_hold(1)
    assert running.faults == []


async def test_amqtt_is_reached_with_no_version_given():
    broker = await start_broker("tcp", f"127.0.0.1:{(port := free_port())}")
    try:
        async with connected(Broker("127.0.0.1", port)) as client:
            assert await client.deliver("a", b"") is Fate.TAKEN
    finally:
        await broker.shutdown()


async def test_one_failed_login_does_not_put_a_connection_back_to_3_1_1(broker):
    async with MqttProxy(broker.port) as proxy, connected(Broker("127.0.0.1", proxy.port)):
        first, refused = set(proxy.passages), []
        proxy.refuses = lambda hello: not refused and not refused.append(hello)
        proxy.cut()
        await until(lambda: proxy.passages - first)
        assert (len(refused), (proxy.passages - first).pop().speaks_5) == (1, True)


async def test_readings_need_no_acknowledgement_so_a_distant_broker_holds_none_back(broker):
    async with service(broker, 300) as running:
        running.proxy.upward = lambda packet, _: packet.kind != PUBACK
        qos = set()
        running.proxy.downward = lambda packet, _: qos.add(packet.qos) or True
        for site in running.sites:
            running.homes.publish(
                TOPICS.telemetry(site), encode(Reading(time.time(), 1, 0, (BatteryReading(0.5, 0),))), 1
            )
        await until(lambda: len(running.readings) == 300)
    assert qos == {0}


async def test_more_retained_messages_arrive_than_a_brokers_default_queue_holds(broker):
    address, heard = Broker("127.0.0.1", broker.port), set()
    async with connected(address) as forecaster:
        for site in range(1500):
            forecaster.publish(TOPICS.forecast(site), b"{}", qos=1, retain=True)
        await caught_up(forecaster)
    async with connected(address, [TOPICS.forecast("+")], lambda topic, _: heard.add(topic)) as inbox:
        await caught_up(inbox, inbox)
    assert len(heard) == 1500


async def test_a_client_that_is_back_before_the_broker_has_missed_it_leaves_no_late_will(broker):
    said, status = [], TOPICS.status("s0")
    async with (
        MqttProxy(broker.port) as proxy,
        connected(Broker("127.0.0.1", broker.port), [status], lambda _, payload: said.append(payload)) as listener,
        connected(Broker("127.0.0.1", proxy.port), will=(status, b"offline")) as site,
    ):
        (old,) = proxy.passages
        old.end(tell_server=False)
        await until(lambda: proxy.passages - {old} and site.ready.is_set())
        await site.deliver(status, b"online")
        old.to_server.close()  # as the broker's keepalive would, much later
        await until(lambda: old not in proxy.passages)
        await caught_up(site, site, listener)
    assert said[-1] == b"online"
