"""Forecasts that are wrong by a chosen amount, in the paper's way."""

from dataclasses import dataclass, replace

import numpy as np

from vpp.backtest.foresight import Truth
from vpp.forecast.demand import Forecast
from vpp.planning.portfolio import Portfolio
from vpp.series.prices import Series
from vpp.series.slots import Slots
from vpp_drivers.errors import InputError

_LEAST, _MOST = 0.8, 1.2  # of the lowest and the highest true values


@dataclass(frozen=True)
class InjectedErrors:
    """Uniform, with no bias. The largest is `size` times the true change from the slot before, times the root of the
    hours ahead. The paper says only that it grows with them."""

    size: float
    stream: int = 0  # errors of one stream and time are the same draw, so that sizes can be compared

    def added_to(self, true: np.ndarray, slots: Slots, now: float) -> np.ndarray:
        """The last axis is the slots, after one that comes before them."""
        ahead_h = np.maximum(slots.edges[1:] - now, 0) / 3600
        largest = self.size * np.sqrt(ahead_h) * np.nan_to_num(np.abs(np.diff(true)))
        error = largest * np.random.default_rng([self.stream, round(now)]).uniform(-1, 1, largest.shape)
        low, high = (extreme.reduce(true, axis=-1, keepdims=True) for extreme in (np.fmin, np.fmax))
        return np.clip(true[..., 1:] + error, low - (1 - _LEAST) * np.abs(low), high + (_MOST - 1) * np.abs(high))

    def forecast(self, truth: Truth, slots: Slots) -> Forecast:
        true_kw = truth.steps(slots.start - slots.step_s, len(slots) + 1)
        load_kw, pv_kw = np.nan_to_num(self.added_to(true_kw, slots, slots.start))
        return Forecast(load_kw, pv_kw, np.zeros((*load_kw.shape, 1), dtype=np.float32))

    def in_prices(self, portfolio: Portfolio) -> Portfolio:
        """Those of regulation's capacity and of reserve. The tariff is known."""
        markets = (
            replace(market, capacity_price=_Misjudged(market.capacity_price, InjectedErrors(self.size, stream)))
            for stream, market in enumerate(portfolio.markets, start=1)
        )
        return replace(portfolio, markets=tuple(markets))


@dataclass(frozen=True)
class _Misjudged:
    true: Series
    errors: InjectedErrors

    def mean(self, slots: Slots, now: float) -> np.ndarray:
        from_before = Slots(slots.start - slots.step_s, slots.step_s, len(slots) + 1)
        return self.errors.added_to(self.true.mean(from_before, now), slots, now)

    def gap(self, slots: Slots, now: float) -> InputError | None:
        return self.true.gap(slots, now)
