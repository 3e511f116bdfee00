"""The families of inverter that can be simulated, one to a module."""

from vpp_drivers.simulator.families.huawei import Huawei
from vpp_drivers.simulator.families.kostal import Kostal
from vpp_drivers.simulator.families.sma import Sma
from vpp_drivers.simulator.families.solaredge import SolarEdge
from vpp_drivers.simulator.families.sungrow import Sungrow
from vpp_drivers.simulator.families.sunspec_124 import Fronius, FroniusFloat
from vpp_drivers.simulator.families.sunspec_704 import BackwardsTimer, PercentOnly, SetpointInverter
from vpp_drivers.simulator.families.victron import Victron
from vpp_drivers.simulator.families.victron_gx import VictronGx
from vpp_drivers.simulator.inverter import SimulatedInverter

INVERTERS: dict[str, type[SimulatedInverter]] = {
    "sunspec-124": Fronius,
    "sunspec-124-float": FroniusFloat,
    "sunspec-704": SetpointInverter,
    "sunspec-704-percent": PercentOnly,
    "sunspec-704-backwards": BackwardsTimer,
    "sma": Sma,
    "solaredge": SolarEdge,
    "sungrow": Sungrow,
    "huawei": Huawei,
    "victron": Victron,
    "kostal": Kostal,
    "victron-gx": VictronGx,
}
MQTT_FAMILIES = ("victron-gx", "mqtt")
FAMILIES = (*INVERTERS, "mqtt")
