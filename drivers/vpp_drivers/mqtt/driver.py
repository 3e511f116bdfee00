"""The service's end of the MQTT protocol."""

import asyncio
import logging
import math
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress

from vpp_drivers.driver import Clock, Listener
from vpp_drivers.messages import Command, Reading, Signal
from vpp_drivers.mqtt.broker import Broker
from vpp_drivers.mqtt.confirmations import CONFIRMED_WITHIN_S, Confirmations
from vpp_drivers.mqtt.flood import FLOODING, FloodGuard
from vpp_drivers.mqtt.messenger import Messenger
from vpp_drivers.mqtt.protocol import MalformedError, Topics, decode_reading, encode
from vpp_drivers.mqtt.sending import Fate
from vpp_drivers.network import Network

log = logging.getLogger(__name__)

_PROBE_IDLE_SIGNAL_S = 60.0  # each site that subscribes at QoS 1 answers such a signal, which costs the broker
_PROBE_ACTIVE_SIGNAL_S = 8.0


class MqttDriver:
    """Commands are never retained, so each site's latest is sent until the broker, and if it can the site, confirms it.

    They have a connection of their own. A broker drops acknowledgements on one whose readings are not read in time.
    """

    def __init__(
        self, broker: Broker, topics: Topics, sites: Collection[str], listener: Listener, clock: Clock, network: Network
    ) -> None:
        self._broker = broker
        self._topics = topics
        self._sites = frozenset(sites)
        self._listener = listener
        self._clock = clock
        self._elapsed = asyncio.get_running_loop().time
        self._due: dict[str, Mapping[str, Command]] = {}  # the batch that holds each site's next command
        self._sent: dict[str, Command] = {}
        self.leavers: dict[str, float] = {}  # until when each site that has left may obey a command, if not released
        self._guard = FloodGuard(clock)
        self._confirmations = Confirmations()
        self._signal_probed_at = -math.inf
        self._signal_refused = False
        self._signal: Signal | None = None
        readings = topics.telemetry("+")  # at QoS 0, or a distant broker lets only a few through in each round trip
        self._commanding = network.mqtt(broker, [], self._receive, self._repeat_signal, self._complain)
        listening = network.mqtt(
            broker, [readings, topics.status("+")], self._receive, self._resume, self._complain, at_qos_0=[readings]
        )
        self.connections = [self._commanding, listening]
        self._messenger = Messenger(self._commanding, self._write)

    def start(self) -> None:
        for connection in self.connections:
            connection.start()

    def latest(self, site: str) -> Command | None:
        return self._due[site][site] if site in self._due else self._sent.get(site)

    @property
    def undelivered(self) -> set[str]:
        """The sites whose latest command the broker has not taken."""
        return self._messenger.undelivered

    def held_up(self) -> dict[str, str]:
        """Returns each site whose command the broker refuses, or has had its time to take, with a clause on which."""
        reasons = self._stuck(self._messenger.overdue(CONFIRMED_WITHIN_S))
        if self._signal_refused:
            reasons = dict.fromkeys(sorted(self._sites), "the broker refuses the fleet's signal") | reasons
        return {site: reason for site, reason in reasons.items() if site in self._sites}

    def contradicted(self) -> Mapping[str, str]:
        """Returns each site that has had its time to report its command, and reports another, with a clause on that."""
        return {site: report for site, report in self._confirmations.overdue.items() if site in self._sites}

    def unreleased(self, patient: bool = True) -> dict[str, str]:
        """Returns each site that has left and may lack its release, with a clause on what shows that.

        Unless it is `patient`, a release counts as soon as it is waiting for the broker.
        """
        if not self.leavers:
            return {}
        waiting = self._messenger.overdue(CONFIRMED_WITHIN_S) if patient else self.undelivered
        reasons = self._confirmations.overdue | self._stuck(waiting)
        return {site: reasons[site] for site in self.leavers if site in reasons}

    def serve(self, sites: Collection[str], leavers_obey_until: float) -> None:
        """Goes on with these sites.

        Dispatch the releases of those that leave before this call. Each is sent until it is confirmed or the time ends.
        """
        before, self._sites = self._sites, frozenset(sites)
        self.leavers |= dict.fromkeys(sorted(filter(self.latest, before - self._sites)), leavers_obey_until)
        self.leavers = {site: until for site, until in self.leavers.items() if site not in self._sites}
        self._forget_others()

    def dispatch(self, commands: Mapping[str, Command], signal: Signal) -> None:
        self._due.update(new := dict.fromkeys(filter(self._sites.__contains__, commands), commands))
        self._messenger.send(new)
        self._signal = signal
        self._broadcast(signal)
        if self.leavers and min(self.leavers.values()) <= signal.time:
            self.leavers = {site: until for site, until in self.leavers.items() if until > signal.time}
            self._forget_others()

    def dismiss(self, releases: Mapping[str, Command], obeying_until: float) -> None:
        """Releases sites that left during a restart, in the way that `serve` does."""
        self.leavers |= dict.fromkeys(releases, obeying_until)
        self._sent.update(releases)
        self._messenger.send(releases)

    async def drain(self) -> None:
        await self._messenger.drain()

    async def close(self) -> None:
        if self.undelivered:
            log.warning("The broker did not take the last commands; MQTT sites keep those they hold until they expire")
        for connection in self.connections:
            await connection.close()
        self._messenger.close()

    def _stuck(self, waiting: Iterable[str]) -> dict[str, str]:
        lacking = (site for site in waiting if site in self._due or site not in self._confirmations.confirmed)
        reasons = dict.fromkeys(lacking, "the broker has not taken its command")
        return reasons | dict.fromkeys(self._messenger.refused, "the broker refuses its command")

    def _forget_others(self) -> None:
        """Keeps only what it knows of its sites and of the leavers."""
        kept = self._sites.union(self.leavers)
        self._due = {site: batch for site, batch in self._due.items() if site in kept}
        self._sent = {site: command for site, command in self._sent.items() if site in kept}
        self._confirmations.keep(kept)

    def _write(self, site: str) -> tuple[str, bytes] | None:
        if (command := self.latest(site)) is None:
            return None
        self._due.pop(site, None)
        self._sent[site] = command
        self._confirmations.note_sent(site, command, self._elapsed())
        return self._topics.command(site), encode(command)

    def _broadcast(self, signal: Signal) -> None:
        """The signal goes at QoS 1 now and then, since only then does a broker say that it refuses it."""
        every_s = _PROBE_ACTIVE_SIGNAL_S if any(signal.shares.values()) else _PROBE_IDLE_SIGNAL_S
        probing = self._signal_refused or self._elapsed() - self._signal_probed_at >= every_s
        if probing := probing and self._commanding.has_room:  # it must not wait behind the commands
            self._signal_probed_at = self._elapsed()
        self._commanding.publish(self._topics.signal, encode(signal), int(probing), on_fate=self._learn_of_signal)

    def _learn_of_signal(self, fate: Fate) -> None:
        if fate is not Fate.LOST:
            self._signal_refused = fate is Fate.REFUSED

    def _repeat_signal(self) -> None:
        self._signal_probed_at = -math.inf
        if self._signal is not None:
            self._broadcast(self._signal)

    def _complain(self, detail: str) -> None:
        self._listener.on_fault("broker_error", None, detail)

    def _resume(self) -> None:
        """A broker that was away may have lost what it had taken."""
        log.info("Connected to the broker at %s", self._broker)
        self._messenger.send(self._sent)

    def _receive(self, topic: str, payload: bytes) -> None:
        site = Topics.site_of(topic)
        if site not in self._sites:
            self._listener.on_fault("unknown_site", None, f"{site!r:.80} is not an MQTT site of the configuration")
            if site in self.leavers and not self._guard.floods(site):
                self._hear_leaver(site, topic, payload)
        elif self._guard.floods(site):
            self._listener.on_fault("flooding_site", site, FLOODING)
        elif topic == self._topics.telemetry(site):
            try:
                reading = decode_reading(payload)
                self._listener.on_reading(site, reading)
                self._confirm(site, reading)
            except MalformedError as error:
                self._listener.on_fault("malformed_reading", site, str(error))
        elif payload == b"online":
            self._listener.on_online(site)
            self._messenger.send([site])
        elif payload == b"offline":
            self._listener.on_offline(site)
        elif payload:  # an empty one clears a retained status
            self._listener.on_fault("malformed_reading", site, "the status is neither online nor offline")

    def _hear_leaver(self, site: str, topic: str, payload: bytes) -> None:
        """Once it has confirmed its release it gets nothing more, since another service may then command it."""
        if topic == self._topics.telemetry(site):
            with suppress(MalformedError):
                reading = decode_reading(payload)
                self._confirm(site, reading)
                if reading.on_grid and site in self._confirmations.confirmed and site not in self._due:
                    del self.leavers[site]
                    self._sent.pop(site, None)
        elif payload == b"online":
            self._messenger.send([site])

    def _confirm(self, site: str, reading: Reading) -> None:
        measured = self._elapsed() - max(self._clock() - reading.time, 0)
        if self._confirmations.judge(site, reading, self._sent.get(site), measured):
            self._messenger.send([site])
