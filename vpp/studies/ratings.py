"""What a fleet's batteries cost, and the same batteries at another price."""

from dataclasses import replace

import numpy as np

from vpp.model.aging import Aging
from vpp.model.fleet import Batteries

# For a curve that is given as segments alone: the middle of the balancing paper's Table I, 5,000 cycles of 90 %.
USUAL_FULL_CYCLES, USUAL_LIFE_YEARS = 4500, 10


def unpriced(batteries: Batteries) -> bool:
    return bool(np.isnan(batteries.life.replacement_cost).any())


def price_per_kwh(batteries: Batteries) -> np.ndarray:
    """[battery]. Where none is configured, it is the price that the aging at 0.5 C repays over the usual life."""
    implied = 2 * USUAL_FULL_CYCLES * batteries.aging.mean_cost_per_kwh(batteries.capacity_kwh / 2)
    configured = batteries.life.replacement_cost / batteries.capacity_kwh
    return np.where(np.isnan(configured), implied, configured)


def mean_price_per_kwh(batteries: Batteries) -> float:
    return float(np.average(price_per_kwh(batteries), weights=batteries.capacity_kwh))


def calendar_cost_per_year(batteries: Batteries) -> np.ndarray:
    years = np.nan_to_num(batteries.life.calendar_years, nan=USUAL_LIFE_YEARS)
    return price_per_kwh(batteries) * batteries.capacity_kwh / years


def priced_at(batteries: Batteries, cost_per_kwh: float) -> Batteries:
    """Each aging curve keeps its shape and grows with the price. One that is free becomes flat, over the usual life."""
    own, aging = price_per_kwh(batteries)[:, None], batteries.aging
    flat = np.full_like(aging.cost_per_kwh, 1 / (2 * USUAL_FULL_CYCLES))
    share = np.divide(aging.cost_per_kwh, own, out=flat, where=own > 0)
    return replace(batteries, aging=Aging(aging.from_kw, cost_per_kwh * share))
