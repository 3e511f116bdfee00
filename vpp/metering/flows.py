"""What was measured at each site and battery in each interval."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from vpp.series.slots import Slots

SITE_COLUMNS = ("imported_kwh", "exported_kwh", "source", "in_service")
BATTERY_COLUMNS = ("battery_kwh", "aging_cost", "start_soc", "end_soc")


class Source(IntEnum):
    """Where the energy through a site's meter is known from. The state store holds these numbers."""

    MISSING = 0
    METER = 1
    COUNTERS = 2
    POWER = 3
    SIMULATION = 4


@dataclass(frozen=True)
class Flows:
    """[site, slot], then [battery, slot]. What was not measured for the whole of a slot is NaN."""

    slots: Slots
    imported_kwh: np.ndarray
    exported_kwh: np.ndarray
    curtailed_kwh: np.ndarray
    source: np.ndarray
    in_service: np.ndarray  # the share of the slot
    battery_kwh: np.ndarray  # discharged less charged
    aging_cost: np.ndarray
    start_soc: np.ndarray
    end_soc: np.ndarray
