"""Spreads each award over the batteries that can deliver it, within what the higher ranks leave."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from vpp.control.reach import Reach
from vpp.model.fleet import Fleet
from vpp.model.obligations import Obligation
from vpp.model.products import Headroom
from vpp.model.rows import RowState, per_battery
from vpp_drivers.law import clip

_LAST_RESORT_H = 20 / 3600  # a band is held as long as it could be delivered in full for this long
_COMFORT = 1 / 3  # of the backing time; below this a band moves, if another battery has room
_DWELL_S = 20.0
_ROUNDING_KW = 1e-4

Held = Sequence[tuple[Obligation, np.ndarray]]  # awards, each with its batteries' bands


class Allocator(RowState):
    """Starts from the plan's bands, and keeps a share-out until it has a reason to change it."""

    band_kw: dict[str, np.ndarray] = per_battery(0.0)  # of each product that is awarded

    def __init__(self, fleet: Fleet, period_s: float) -> None:
        super().__init__(fleet)
        self._period_h = period_s / 3600
        self._shared_at = -np.inf
        self.clear()

    def clear(self) -> None:
        self.band_kw = {}
        self._shared_for: list[tuple[str, float, int]] = []

    def share(
        self, now: float, awards: Sequence[Obligation], wished_kw: Mapping[str, np.ndarray] | None, reach: Reach
    ) -> None:
        """`wished_kw` are the bands of a new slot of the plan. The awards that come first are served first."""
        occasion = [(each.rules.name, each.award_kw, reach.count_able(each.rules)) for each in awards]
        settled = wished_kw is None and occasion == self._shared_for and 0 <= now - self._shared_at < _DWELL_S
        if settled and (self._still_fits(awards, reach) or self._still_fits(awards, reach.leaning)):
            return
        self._shared_for, self._shared_at = occasion, now

        called = any(award.is_called for award in awards)  # a call keeps its batteries
        start_kw = self.band_kw if wished_kw is None or called else wished_kw
        none_kw = np.zeros(len(self.fleet.batteries))
        held = [(award, start_kw.get(award.rules.name, none_kw)) for award in awards]
        for number, (award, wanted_kw) in enumerate(held):
            held[number] = award, self._filled(award, wanted_kw, held[:number], held[number + 1 :], reach)
        self.band_kw = {award.rules.name: band_kw for award, band_kw in held}

    def headroom(self, awards: Sequence[Obligation]) -> Headroom:
        return self._headroom([(award, self.band_kw[award.rules.name]) for award in awards])

    def _headroom(self, held: Held) -> Headroom:
        return Headroom.of(((award.rules, band_kw) for award, band_kw in held), len(self.fleet.batteries))

    def _last_resort_h(self, award: Obligation) -> float:
        return self._period_h / 2 if award.is_called else _LAST_RESORT_H  # a call may spend all of its backing

    def _utmost_kw(self, award: Obligation, earlier: Held, reach: Reach, margin: float) -> np.ndarray:
        spoken_for_kwh = sum(self._last_resort_h(other) * band_kw for other, band_kw in earlier)
        by_energy_kw = (reach.energy_kwh(award.rules) / margin - spoken_for_kwh) / self._last_resort_h(award)
        return clip(by_energy_kw, 0, reach.by_power_kw(award.rules, self._headroom(earlier)))

    def _still_fits(self, awards: Sequence[Obligation], reach: Reach) -> bool:
        held = [(award, self.band_kw[award.rules.name]) for award in awards]
        for number, (award, band_kw) in enumerate(held):
            fitting_kw = np.minimum(band_kw, self._utmost_kw(award, held[:number], reach, margin=1))
            if reach.shared:
                fitting_kw = reach.within_shared(award.rules, fitting_kw, self._headroom(held[:number]))
            if (band_kw - fitting_kw).max() > _ROUNDING_KW:
                return False
        return True

    def _filled(self, award: Obligation, wanted_kw: np.ndarray, earlier: Held, later: Held, reach: Reach) -> np.ndarray:
        """Returns bands that sum to the award, or to all that there is. The cheapest to age make up what is lacking."""
        rules, utmost_kw = award.rules, self._utmost_kw(award, earlier, reach, margin=2)
        comfortable_kw = np.minimum(utmost_kw, reach.by_power_kw(rules, self._headroom([*earlier, *later])))
        if rules.backing_h and not award.is_called:
            comfortable_kw = np.minimum(comfortable_kw, reach.energy_kwh(rules) / (_COMFORT * rules.backing_h))

        band_kw = reach.within_shared(rules, np.minimum(wanted_kw, comfortable_kw), self._headroom(earlier))
        if (total_kw := band_kw.sum()) >= award.award_kw - _ROUNDING_KW:
            return band_kw * (award.award_kw / total_kw) if total_kw > award.award_kw else band_kw
        cost_rank = self.fleet.batteries.aging.cost_rank
        for most_kw, within in self._resorts(award, earlier, reach, comfortable_kw, utmost_kw):
            taken = self._headroom([*earlier, (award, band_kw)])
            spare_kw = within.within_shared(rules, np.maximum(most_kw - band_kw, 0), taken)
            by_cost_kw = np.bincount(cost_rank, spare_kw)
            lacking_kw = award.award_kw - band_kw.sum() - (np.cumsum(by_cost_kw) - by_cost_kw)
            band_kw = band_kw + spare_kw * clip(lacking_kw / np.maximum(by_cost_kw, 1e-12), 0, 1)[cost_rank]
            if band_kw.sum() >= award.award_kw - _ROUNDING_KW:
                break
        return band_kw

    def _resorts(
        self, award: Obligation, earlier: Held, reach: Reach, *most_kw: np.ndarray
    ) -> Iterator[tuple[np.ndarray, Reach]]:
        """Yields ever wider bounds on the bands. The last has base power lean, and is worked out only when needed."""
        yield from ((each_kw, reach) for each_kw in most_kw)
        yield self._utmost_kw(award, earlier, reach.leaning, margin=2), reach.leaning
