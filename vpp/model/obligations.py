"""The awards and activations that are in force at a moment, and what the fleet gives for them."""

from collections.abc import Mapping
from dataclasses import dataclass

from vpp.model.products import Rules

NOTICEABLE_SHARE = 0.02  # of an award; a smaller shortfall is booked, but raises no alarm


@dataclass(frozen=True)
class Obligation:
    """One award in force."""

    rules: Rules
    award_kw: float
    share: float = 0.0  # of the award, that is asked for now; from -1 to 1, and positive discharges
    stale: bool = False  # there is no fresh signal, so the share is taken as zero

    @property
    def requested_kw(self) -> float:
        return self.share * self.award_kw

    @property
    def holds_band(self) -> bool:
        """A capacity product holds bands. An energy bid adds to base power."""
        return self.rules.activation != "award"

    @property
    def is_called(self) -> bool:
        return self.rules.activation == "call" and self.share != 0


@dataclass(frozen=True)
class Delivery:
    """What the fleet gives for one award. The response is measured, over the sites that are being heard."""

    delivered_kw: float = 0.0
    band_kw: float | None = None  # as commanded; an energy bid holds none


Obligations = Mapping[str, Obligation]  # by market
Deliveries = Mapping[str, Delivery]


def shares_of(obligations: Obligations) -> dict[str, float]:
    """Returns what the fleet's signal is to say of each product that is held."""
    return {name: each.share for name, each in obligations.items() if each.holds_band}
