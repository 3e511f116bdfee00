"""What happened in a backtest."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vpp.backtest.omissions import Omissions
from vpp.forecast.audit import Errors
from vpp.planning.loads.running import Running
from vpp.planning.problem import Problem
from vpp.series.slots import Slots
from vpp.trading.book import Offer


@dataclass(frozen=True)
class Record:
    """Means over each interval, as [battery or site, interval]; but energy is at the intervals' edges."""

    problem: Problem  # the whole span, as it turned out
    battery_kw: np.ndarray
    band_kw: Mapping[str, np.ndarray]  # of each product
    aging_cost: np.ndarray
    energy_kwh: np.ndarray
    throughput_kwh: np.ndarray  # [battery]: in and out of its cells, over the whole span
    curtailed_kw: np.ndarray
    import_kw: np.ndarray  # of the flows that were imports, for tariffs that bill every flow
    idle_import_kw: np.ndarray  # the same, had there been no batteries
    offers: list[Offer]
    steps: Slots
    requested_kw: np.ndarray  # [step, product], in the order of `band_kw`
    delivered_kw: np.ndarray  # likewise
    strategy: str
    forecast_errors: list[Errors]
    loads: Running | None  # as they ran; the problem's load holds them
    omissions: Omissions

    @cached_property
    def grid_kw(self) -> np.ndarray:
        return self.problem.net_load_kw + self.curtailed_kw - self.problem.fleet.by_site @ self.battery_kw
