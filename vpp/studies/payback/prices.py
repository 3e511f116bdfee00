"""The prices between the utility, the aggregator and the homes, and the paper's eight rules for them."""

from dataclasses import dataclass

import numpy as np

from vpp.planning.problem import Problem

# The paper's Table I: a business buys at 13.57 cents and sells at 10.08, and a home at 16.18 and 8.45.
_COMMERCIAL_DISCOUNT, _COMMERCIAL_PREMIUM = 1 - 13.57 / 16.18, 10.08 / 8.45 - 1
RULES = {
    1: "The aggregator pays homes at least the utility's feed-in tariff",
    2: "The aggregator pays homes no more than the utility pays it",
    3: "The aggregator charges homes no more than the utility does",
    4: "The aggregator charges homes at least what the utility charges it",
    5: "The utility charges the aggregator no less at the peak",
    6: "The utility pays the aggregator no less at the peak",
    7: "Every home pays the same price",
    8: "Every home gets the same feed-in tariff",
}


@dataclass(frozen=True)
class Quotes:
    """Per kWh. None is derived from the homes' tariff, slot by slot."""

    buy: float | None = None
    sell: float | None = None
    peak_buy: float | None = None
    peak_sell: float | None = None
    home_price: float | None = None
    home_feed_in: float | None = None
    srec: float = 0.0


@dataclass(frozen=True)
class MicrogridPrices:
    """[slot], per kWh. Homes share one price and one feed-in tariff, so rules 7 and 8 cannot be broken."""

    utility_price: np.ndarray  # for the homes; the best of their tariffs, which the aggregator has to match
    utility_feed_in: np.ndarray
    buy: np.ndarray  # for the aggregator, from the utility
    sell: np.ndarray
    peak_buy: np.ndarray
    peak_sell: np.ndarray
    home_price: np.ndarray  # for the homes, from the aggregator
    home_feed_in: np.ndarray
    srec: float
    peak: np.ndarray

    @classmethod
    def of(cls, problem: Problem, quotes: Quotes, peak: np.ndarray) -> "MicrogridPrices":
        def quoted(quote: float | None, derived: np.ndarray) -> np.ndarray:
            return derived if quote is None else np.full_like(derived, quote)

        price, feed_in = problem.tariff_import_price.min(axis=0), problem.tariff_export_price.max(axis=0)
        buy = quoted(quotes.buy, price - _COMMERCIAL_DISCOUNT * np.abs(price))
        sell = quoted(quotes.sell, feed_in + _COMMERCIAL_PREMIUM * np.abs(feed_in))
        return cls(
            *(price, feed_in, buy, sell, quoted(quotes.peak_buy, buy), quoted(quotes.peak_sell, sell)),
            home_price=quoted(quotes.home_price, (price + buy) / 2),
            home_feed_in=quoted(quotes.home_feed_in, (feed_in + sell) / 2),
            srec=quotes.srec,
            peak=peak,
        )

    @property
    def at_meter(self) -> tuple[np.ndarray, np.ndarray]:
        """What the microgrid buys and sells at."""
        return np.where(self.peak, self.peak_buy, self.buy), np.where(self.peak, self.peak_sell, self.sell)

    def breaches(self) -> dict[int, np.ndarray]:
        """For each rule that is broken, by how much in each slot."""
        buy, sell = self.at_meter
        excess = {
            1: self.utility_feed_in - self.home_feed_in,
            2: self.home_feed_in - self.sell,
            3: self.home_price - self.utility_price,
            4: self.buy - self.home_price,
            5: self.buy - buy,
            6: self.sell - sell,
        }
        return {rule: amounts.round(9).clip(0) for rule, amounts in excess.items() if amounts.round(9).max() > 0}
