"""The fleet's checked readings, frozen for one control step."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Readings:
    """Every measured value of a site with no fresh reading is NaN."""

    time: float
    reporting: np.ndarray  # [site]
    on_grid: np.ndarray  # [site], as last reported
    follows_signals: np.ndarray  # [site], as last reported
    age_s: np.ndarray  # [site], of its reading
    grid_kw: np.ndarray  # [site]
    pv_kw: np.ndarray  # [site]; also NaN where PV has no meter of its own
    soc: np.ndarray  # [battery]
    battery_kw: np.ndarray  # [battery]
    base_kw: np.ndarray  # [battery]: its power without the services; also NaN where it is not reported
    available_charge_kw: np.ndarray  # [battery]; likewise
    available_discharge_kw: np.ndarray  # [battery]; likewise
    reserve_soc: np.ndarray  # [battery]: the owner's own, on the device; likewise
    load_kw: np.ndarray  # [load]; likewise
    needed_kwh: np.ndarray  # [load]: what it still needs; likewise
    flexible_kw: np.ndarray | float = 0.0  # [site]: the part of its load that is flexible
    unseen_kwh: np.ndarray | float = 0.0  # [load]: what it would have drawn by itself since it was last counted
    mid_run: np.ndarray | bool = False  # [load]: it is unbroken, and has started and not finished
