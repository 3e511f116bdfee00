"""A simulated home that speaks the MQTT protocol and applies the command law itself."""

import logging
import math

from vpp_drivers.driver import Clock
from vpp_drivers.law import Bands
from vpp_drivers.messages import BatteryReading, Command, Reading, Signal
from vpp_drivers.mqtt.connection import Broker, Connection
from vpp_drivers.mqtt.protocol import MalformedError, Topics, decode_command, decode_signal, encode
from vpp_drivers.simulator.home import Home

log = logging.getLogger(__name__)


class MqttHome:
    def __init__(self, site: str, home: Home, broker: Broker, topics: Topics, clock: Clock) -> None:
        self.home = home
        self.command: Command | None = None
        self._site = site
        self._topics = topics
        self._clock = clock
        self.signal = Signal(clock())
        self.connection = Connection(
            broker,
            [topics.command(site), topics.signal],
            on_message=self._receive,
            on_ready=lambda: self.connection.publish(topics.status(site), b"online", qos=1),
            on_error=lambda detail: log.warning("%s: %s", site, detail),
            will=(topics.status(site), b"offline"),
        )

    @property
    def commanded(self) -> bool:
        return self.command is not None and self.command.live(self._clock()) and self.home.on_grid

    def start(self) -> None:
        self.connection.start()

    async def close(self) -> None:
        self.connection.publish(self._topics.status(self._site), b"offline", qos=1)
        await self.connection.close()

    def step(self) -> None:
        """Run up to the present, and set the power to hold from now on."""
        now, home = self._clock(), self.home
        home.advance(now)
        if self.command is not None and self.commanded:
            home.pv_limit_kw = math.inf if self.command.pv_limit_kw is None else self.command.pv_limit_kw
            windows = [(battery.min_soc, battery.max_soc) for battery in self.command.batteries]
            home.follow(Bands.of(self.command), windows, self.signal.at(now))
        else:
            home.pv_limit_kw = math.inf
            windows = [(battery.min_soc if home.on_grid else 0.0, battery.max_soc) for battery in home.batteries]
            home.follow(home.self_consumption(), windows, Signal(now))

    def report(self) -> None:
        home, command = self.home, self.command if self.commanded else None
        reading = Reading(
            time=home.time,
            grid_kw=home.grid_kw,
            pv_kw=home.pv_kw,
            batteries=tuple(
                BatteryReading(b.soc, b.power_kw, charged_kwh=b.charged_kwh, discharged_kwh=b.discharged_kwh)
                for b in home.batteries
            ),
            on_grid=home.on_grid,
            epoch=None if command is None else command.epoch,
            seq=None if command is None else command.seq,
            imported_kwh=home.imported_kwh,
            exported_kwh=home.exported_kwh,
        )
        self.connection.publish(self._topics.telemetry(self._site), encode(reading))

    def _receive(self, topic: str, payload: bytes) -> None:
        try:
            if topic == self._topics.signal:
                self.signal = decode_signal(payload)
                self.step()
                return
            command = decode_command(payload)
            if len(command.batteries) != len(self.home.batteries):
                raise MalformedError(f"it is for {len(command.batteries)} batteries")
        except MalformedError as error:
            log.warning("%s dropped a message on %s: %s", self._site, topic, error)
            return
        if command.replaces(self.command, self._clock()):
            self.command = command
            self.step()
