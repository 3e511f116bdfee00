"""Sets forecasts against what was then measured, beside the forecast "the same as yesterday"."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from vpp.forecast.demand import DemandForecaster, Forecast
from vpp.forecast.history import Bin
from vpp.forecast.typical_day import BIN_S, BINS_A_DAY, KEPT_BINS
from vpp.series.slots import Slots

LEADS_H = (0, 1, 6, 23)
_MOST_SITES = 1000


@dataclass(frozen=True)
class Errors:
    """Means over the sites, in one quarter of an hour. All but the last two are absolute errors."""

    time: float
    lead_h: int
    load_kw: float
    pv_kw: float
    net_kw: float
    yesterday_load_kw: float
    yesterday_pv_kw: float
    yesterday_net_kw: float
    bias_kw: float  # of load less PV; positive if the forecast was too high
    covered: float  # the share that lay between the outer quantiles


class Audit:
    """A large fleet is judged on a sample."""

    def __init__(self, sites: int) -> None:
        self._sample = np.unique(np.linspace(0, sites - 1, _MOST_SITES).astype(int))
        self._waiting: dict[int, dict[int, np.ndarray]] = defaultdict(dict)  # by bin, then by lead

    def note(self, forecast: Forecast, slots: Slots, history: DemandForecaster) -> None:
        """The first forecast that is made for a bin at each lead is the one that counts."""
        for lead_h in LEADS_H:
            if (slot := slots.holding(time := slots.start + 3600 * lead_h)) is not None:
                at, place = (self._sample, slot), int(time // BIN_S)
                yesterday_kw = history.ring_kw[:, (place - BINS_A_DAY) % KEPT_BINS, self._sample]
                rows = forecast.load_kw[at], forecast.pv_kw[at], *yesterday_kw, *forecast.spread_kw[at][:, [0, -1]].T
                self._waiting[place].setdefault(lead_h, np.array(rows, dtype=np.float32))

    def judge(self, measured: Bin) -> list[Errors]:
        place, errors = int(measured.start // BIN_S), []
        due = self._waiting.pop(place, {})
        for missed in [earlier for earlier in self._waiting if not place < earlier <= place + 2 * BINS_A_DAY]:
            del self._waiting[missed]
        for lead_h, noted_kw in due.items():
            kw = np.vstack([noted_kw, measured.mean_kw[:, self._sample]])
            if (kw := kw[:, ~np.isnan(kw).any(axis=0)]).size:
                load, pv, load_then, pv_then = kw[:4] - np.tile(kw[6:], (2, 1))
                absolute = np.abs([load, pv, load - pv, load_then, pv_then, load_then - pv_then])
                covered = (kw[4] <= pv - load) & (pv - load <= kw[5])
                means = np.vstack([absolute, load - pv, covered]).mean(axis=1).tolist()
                errors.append(Errors(measured.start, lead_h, *means))
        return errors
