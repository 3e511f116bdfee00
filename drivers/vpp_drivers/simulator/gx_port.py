"""Carries a simulated Victron GX's values on its N/, R/ and W/ topics."""

import json

from vpp_drivers.mqtt.connection import Broker
from vpp_drivers.simulator.families.victron_gx import Notes, VictronGx
from vpp_drivers.simulator.mqtt_port import MqttPort
from vpp_drivers.simulator.site import SimulatedSite


class GxPort(MqttPort):
    def __init__(self, site: SimulatedSite, gx: VictronGx, broker: Broker, portal: str) -> None:
        subscriptions = [f"R/{portal}/#", f"W/{portal}/#"]
        super().__init__(site, broker, subscriptions, self._answer, lambda topic: topic.startswith("W/"))
        self._gx = gx
        self._portal = portal

    def report(self) -> None:
        if not self.mute:
            self._notify(self._gx.changes())

    def hang_up(self) -> None:
        self._gx.forget_keepalive()
        super().hang_up()

    def _answer(self, topic: str, payload: bytes) -> None:
        path = topic[2:].removeprefix(f"{self._portal}/")
        self._site.step()
        if topic.startswith("R/"):
            self._notify(self._gx.read(path, payload))
        else:
            self._gx.write(path, payload)
            self._site.step()
            self.report()

    def _notify(self, notes: Notes) -> None:
        for path, value in notes.items():
            self.publish(f"N/{self._portal}/{path}", json.dumps({"value": value}).encode())
