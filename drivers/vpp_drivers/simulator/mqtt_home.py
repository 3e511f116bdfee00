"""A simulated home that speaks the MQTT protocol and applies the command law itself."""

import logging
import math
from collections.abc import Callable
from dataclasses import replace

from vpp_drivers.driver import Clock
from vpp_drivers.law import Bands
from vpp_drivers.messages import BatteryReading, Command, LoadReading, Reading, Signal
from vpp_drivers.mqtt.connection import Broker
from vpp_drivers.mqtt.protocol import MalformedError, Topics, decode_command, decode_signal, encode
from vpp_drivers.network import TCP, Network
from vpp_drivers.simulator.home import Home
from vpp_drivers.simulator.mqtt_port import MqttPort
from vpp_drivers.simulator.response import IDEAL, Response
from vpp_drivers.simulator.site import SimulatedSite

log = logging.getLogger(__name__)


class MqttHome(SimulatedSite):
    typical = Response(delay_s=0.5, ramp_s=1, meter_lag_s=1, soc_step=0.001, taper=True)

    def __init__(
        self,
        site: str,
        home: Home,
        broker: Broker,
        topics: Topics,
        clock: Clock,
        response: Response = IDEAL,
        network: Network = TCP,
    ) -> None:
        super().__init__(home, clock, response, network)
        self.command: Command | None = None
        self.signal = Signal(clock())
        self.retell: Callable[[Reading], Reading] = lambda reading: reading  # alters what the site reports
        self._site = site
        self._topics = topics
        commands = topics.command(site)
        self.port = MqttPort(
            self, broker, [commands, topics.signal], self._receive, lambda topic: topic == commands, topics.status(site)
        )
        self.connection = self.port.connection

    @property
    def commanded(self) -> bool:
        if self.command is None or not self.home.on_grid:
            return False
        return self.command.live(self.home.time) or self._has("no-revert")

    def report(self) -> None:
        home, meter, command = self.home, self.meter, self.command if self.commanded else None
        reading = Reading(
            time=home.time,
            grid_kw=meter.grid_kw,
            pv_kw=self.sensors[0].pv_kw if self.sensors else home.pv_kw,
            batteries=tuple(
                BatteryReading(b.soc, b.power_kw, charged_kwh=b.charged_kwh, discharged_kwh=b.discharged_kwh)
                for b in self.sensors
            ),
            on_grid=home.on_grid,
            epoch=None if command is None else command.epoch,
            seq=None if command is None else command.seq,
            imported_kwh=meter.imported_kwh,
            exported_kwh=meter.exported_kwh,
            loads=tuple(LoadReading(load.id, load.power_kw, load.reported_need_kwh) for load in home.loads),
        )
        self.port.publish(self._topics.telemetry(self._site), encode(self.retell(reading)))

    def _deadline(self) -> float:
        return math.inf if self.command is None else self.command.expires

    def _expire(self) -> None:
        """A command carries its own end."""

    def _forget(self) -> None:
        self.command = None

    def _decide(self, hold_s: float) -> None:
        home = self.home
        told_kw = {load.id: load.kw for load in self.command.loads} if self.command and self.commanded else {}
        for load in home.loads:
            load.decide(home.time, told_kw.get(load.id))
        if self.command is not None and self.commanded:
            home.pv_limit_kw = math.inf if self.command.pv_limit_kw is None else self.command.pv_limit_kw
            windows = [(battery.min_soc, battery.max_soc) for battery in self.command.batteries]
            bands = Bands.of(self.command)
            if self._has("reversed-sign"):
                bands = replace(bands, min_kw=-bands.max_kw, max_kw=-bands.min_kw)
            home.follow(bands, windows, self.signal.at(home.time), hold_s)
            told = [load for load in home.loads if load.id in told_kw and load.power_kw]
            if told and (excess_kw := home.grid_kw - bands.import_limit_kw[0]) > 0:
                share = max(1 - excess_kw / sum(load.power_kw for load in told), 0)
                for load in told:
                    load.hold_to(share * load.power_kw)
                home.follow(bands, windows, self.signal.at(home.time), hold_s)  # a load may have stopped altogether
        else:
            home.pv_limit_kw = math.inf
            windows = [(battery.min_soc if home.on_grid else 0.0, battery.max_soc) for battery in home.batteries]
            home.follow(home.self_consumption(), windows, Signal(home.time), hold_s)
            if home.loads and home.is_dark:
                for load in home.loads:
                    load.power_kw = 0.0
                home.follow(home.self_consumption(), windows, Signal(home.time), hold_s)

    def _receive(self, topic: str, payload: bytes) -> None:
        try:
            message = decode_signal(payload) if topic == self._topics.signal else decode_command(payload)
            if isinstance(message, Command) and len(message.batteries) != len(self.home.batteries):
                raise MalformedError(f"it is for {len(message.batteries)} batteries")
        except MalformedError as error:
            log.warning("%s dropped a message on %s: %s", self._site, topic, error)
            return
        self.catch_up()
        if isinstance(message, Signal):
            self.signal = message
        elif message.replaces(self.command, self.clock()):
            self.command = message
        self.step()
