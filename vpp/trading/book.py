"""The life of an offer: planned, fixed at the gate, awarded, and delivered."""

import math
from collections.abc import Container, Iterable
from dataclasses import dataclass, replace

from vpp.model.products import Block, Rules

_ROUNDING_KW = 1e-6


class TradeRefusedError(ValueError):
    """Something from the market that changes nothing, and why."""


@dataclass(frozen=True)
class BlockResult:
    score: float | None  # of regulation
    shortfall_kwh: float
    revenue: float
    penalty: float


@dataclass(frozen=True)
class Offer:
    market: str
    start: float
    end: float
    offer_kw: float
    award_kw: float | None = None
    result: BlockResult | None = None
    price: float = 0.0  # the least at which it pays: per kW and hour, or for balancing per kWh


class Book:
    """Each method that changes an offer returns it, to be stored and published."""

    def __init__(self, rules: Iterable[Rules], automatic: Iterable[str], fixed: Iterable[Offer] = ()) -> None:
        self._rules = {market.name: market for market in rules}
        self._automatic = frozenset(automatic)
        self.planned: list[Offer] = []
        self._fixed = {(offer.market, offer.start): offer for offer in fixed}

    @property
    def unsettled(self) -> list[Offer]:
        return sorted(self._fixed.values(), key=lambda offer: (offer.start, offer.market))

    def plan(self, offers: Iterable[Offer], now: float) -> None:
        """Replace the offers that are still a choice. A gate that closed while the plan was being made stays closed."""
        self.planned = [offer for offer in offers if offer.offer_kw > 0 and self._gate(offer) > now]

    def close_gates(self, now: float) -> list[Offer]:
        due = [offer for offer in self.planned if self._gate(offer) <= now]
        if due:
            self.planned = [offer for offer in self.planned if self._gate(offer) > now]
        due = [offer for offer in due if now < offer.end and (offer.market, offer.start) not in self._fixed]
        return [self._keep(replace(o, award_kw=o.offer_kw) if o.market in self._automatic else o) for o in due]

    def award(self, market: str, start: float, award_kw: float, now: float) -> Offer | None:
        """None if the block has this award already. It can be corrected until the block begins."""
        if (offer := self._fixed.get((market, start))) is None or now >= offer.end:
            raise TradeRefusedError("there is no fixed offer for that market and block, or the block is over")
        if not (math.isfinite(award_kw) and 0 <= award_kw <= offer.offer_kw + _ROUNDING_KW):
            raise TradeRefusedError(f"{award_kw:g} kW is not between 0 and the offer of {offer.offer_kw:g} kW")
        award_kw = min(award_kw, offer.offer_kw)
        if award_kw == offer.award_kw:
            return None
        if offer.award_kw is not None and now >= offer.start:
            raise TradeRefusedError(f"the block has begun with an award of {offer.award_kw:g} kW")
        return self._keep(replace(offer, award_kw=award_kw))

    def in_force(self, now: float) -> list[Offer]:
        return [offer for offer in self._fixed.values() if offer.award_kw and offer.start <= now < offer.end]

    def take_ended(self, now: float, spared: Container[Block] = ()) -> list[Offer]:
        ended = [block for block, offer in self._fixed.items() if offer.end <= now and block not in spared]
        return [self._fixed.pop(block) for block in ended]

    def committed_kw(self, now: float) -> dict[Block, float]:
        """An offer that may still be awarded binds in full, until its block begins."""
        return {
            block: offer.award_kw if offer.award_kw is not None else offer.offer_kw if now <= offer.start else 0.0
            for block, offer in self._fixed.items()
        }

    def _gate(self, offer: Offer) -> float:
        return offer.start - (self._rules[offer.market].gate_closure_s or 0)

    def _keep(self, offer: Offer) -> Offer:
        self._fixed[offer.market, offer.start] = offer
        return offer
