"""The life of an offer: planned, fixed at the gate, awarded, and delivered."""

import math
from collections.abc import Container, Iterable
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

from vpp.model.products import Block, Rules

Source = Literal["auto", "api", "mqtt", "file"]

_ROUNDING_KW = 1e-6


class TradeRefusedError(ValueError):
    """Something from the market that changes nothing, and why."""


@dataclass(frozen=True)
class BlockResult:
    """What was delivered in a block. The money is NaN until the block's price is known."""

    score: float | None  # of a product that follows a signal
    shortfall_kwh: float
    revenue: float = math.nan
    penalty: float = math.nan

    @property
    def priced(self) -> bool:
        return not math.isnan(self.revenue)


class AwardNotice(NamedTuple):
    """What one source said of a block, and when."""

    award_kw: float
    source: Source
    time: float


@dataclass(frozen=True)
class Offer:
    market: str
    start: float
    end: float
    offer_kw: float
    award_kw: float | None = None
    result: BlockResult | None = None
    price: float = 0.0  # the least at which it pays: per kW and hour, or for balancing per kWh
    awards: tuple[AwardNotice, ...] = ()  # in the order in which they came; the last one holds

    @property
    def block(self) -> Block:
        return self.market, self.start

    def awarded(self, award: AwardNotice) -> "Offer":
        return replace(self, award_kw=award.award_kw, awards=(*self.awards, award))

    def last_award_kw(self, source: Source) -> float | None:
        return next((award.award_kw for award in reversed(self.awards) if award.source == source), None)


class Book:
    """Each method that changes an offer returns it, to be stored and published."""

    def __init__(self, rules: Iterable[Rules], fixed: Iterable[Offer] = ()) -> None:
        self.rules = {market.name: market for market in rules}
        self.planned: list[Offer] = []
        self._fixed = {offer.block: offer for offer in fixed}
        self._next_gate = math.inf

    @property
    def unsettled(self) -> list[Offer]:
        return sorted(self._fixed.values(), key=lambda offer: (offer.start, offer.market))

    def is_due(self, now: float, spared: Container[Block] = ()) -> bool:
        """A gate has closed or a block has ended, and that has not yet been dealt with."""
        return self._next_gate <= now or any(o.end <= now and o.block not in spared for o in self._fixed.values())

    def plan(self, offers: Iterable[Offer], now: float) -> None:
        """Replaces the offers that are still a choice. A gate that closed while the plan was made stays closed."""
        self.planned = [offer for offer in offers if offer.offer_kw > 0 and self._gate(offer) > now]
        self._next_gate = min(map(self._gate, self.planned), default=math.inf)

    def take_due(self, now: float) -> list[Offer]:
        """Returns the planned offers whose gate has closed, for the caller to `fix`."""
        if now < self._next_gate:
            return []
        due = [offer for offer in self.planned if self._gate(offer) <= now < offer.end]
        self.plan(self.planned, now)
        return [offer for offer in due if offer.block not in self._fixed]

    def fix(self, offer: Offer) -> Offer:
        self._fixed[offer.block] = offer
        return offer

    def award(self, block: Block, award: AwardNotice, repeated: bool = False) -> Offer | None:
        """Takes an award, which can be corrected until the block begins. Returns None if it is no news.

        A file that is read again and a retained message are `repeated`. They count only if their source has changed
        its mind, so they undo no later correction.
        """
        if block[0] not in self.rules:
            raise TradeRefusedError(f"there is no such market; the markets are: {', '.join(self.rules) or 'none'}")
        if (offer := self._fixed.get(block)) is None or award.time >= offer.end:
            raise TradeRefusedError("there is no fixed offer for that market and block, or the block is over")
        if not (math.isfinite(award.award_kw) and 0 <= award.award_kw <= offer.offer_kw + _ROUNDING_KW):
            raise TradeRefusedError(f"{award.award_kw:g} kW is not between 0 and the offer of {offer.offer_kw:g} kW")
        award_kw = min(award.award_kw, offer.offer_kw)
        if award_kw == offer.last_award_kw(award.source) and (repeated or award_kw == offer.award_kw):
            return None
        if offer.award_kw not in (None, award_kw) and award.time >= offer.start:
            raise TradeRefusedError(f"the block has begun with an award of {offer.award_kw:g} kW")
        return self.fix(offer.awarded(award._replace(award_kw=award_kw)))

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
        return offer.start - (self.rules[offer.market].gate_closure_s or 0)
