"""The fleet's readings, frozen for one cycle."""

from dataclasses import dataclass

import numpy as np

from vpp.model.fleet import Fleet


@dataclass(frozen=True)
class FleetState:
    """Every value of a site with no fresh reading is NaN."""

    time: float
    reporting: np.ndarray  # [site]
    on_grid: np.ndarray  # [site], as last reported
    in_service: np.ndarray  # [site]: reporting, on the grid, and with a battery that can be commanded
    age_s: np.ndarray  # [site], of its reading
    grid_kw: np.ndarray  # [site]
    pv_kw: np.ndarray  # [site]; also NaN where PV has no meter of its own
    soc: np.ndarray  # [battery]
    battery_kw: np.ndarray  # [battery]
    available_charge_kw: np.ndarray  # [battery]; also NaN where it is not reported
    available_discharge_kw: np.ndarray  # [battery]
    reserve_soc: np.ndarray  # [battery]: the owner's own, on the device; also NaN where it is not reported
    base_kw: np.ndarray  # [battery]: its power without the services; also NaN where it is not reported
    barred: np.ndarray | int = 0  # [site]: a bit for each market that it cannot serve at present
    override_kw: np.ndarray | float = np.nan  # [site]: the power that an operator has fixed
    floor_soc: np.ndarray | float = 0.0  # [battery]: a floor that an operator has raised
    flexible_kw: np.ndarray | float = 0.0  # [site]: the part of its load that is flexible
    needed_kwh: np.ndarray | float = np.nan  # [load]: what it still needs; NaN where that is not known

    @property
    def plannable(self) -> np.ndarray:
        """[site]"""
        return self.in_service & np.isnan(self.override_kw)

    def min_soc(self, fleet: Fleet) -> np.ndarray:
        """[battery]: the highest of the configured floor, the owner's and the operator's."""
        return np.fmax(np.maximum(fleet.batteries.min_soc, self.floor_soc), self.reserve_soc)
