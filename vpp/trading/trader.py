"""The fleet's dealings with its markets over time: offers, awards, signals and calls in; scores and pay out.

It does no I/O and reads no clock, so the daemon and the backtest share it.
"""

import math
from collections import deque
from collections.abc import Container, Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from vpp.metering.peaks import Peaks
from vpp.model.obligations import Delivery, Obligations
from vpp.model.products import Block, capacity_pay
from vpp.planning.plan import Plan
from vpp.planning.portfolio import Market, Portfolio, Standing
from vpp.series.slots import Slots
from vpp.trading.book import BlockResult, Book, Offer, TradeRefusedError
from vpp.trading.offers import balancing_bids, capacity_offers
from vpp.trading.score import STEP_S, score
from vpp_drivers.messages import SIGNAL_LIFE_S

SCORES_KEPT = 100
_LONGEST_CALL_S = 86_400


@dataclass
class _Account:
    """One block so far. Time with no control step counts as nothing delivered."""

    rows: list[tuple[float, float, float]] = field(default_factory=list)  # time, asked, given; as shares of the award
    kept_kwh: float = 0.0


class Trader:
    def __init__(
        self, portfolio: Portfolio, awarding_itself: bool, offers: Iterable[Offer] = (), scores: Iterable[float] = ()
    ) -> None:
        """`awarding_itself` is for markets whose `awards` are not configured."""
        self._awarding_itself = awarding_itself
        self.book = Book((), (), offers)
        self.serve(portfolio)
        self.peaks: Peaks | None = None
        self._scores = deque(scores, maxlen=SCORES_KEPT)
        self._accounts: dict[Block, _Account] = {}
        self._signal = -math.inf, 0.0
        self._call = 0.0, 0.0, 0.0
        self._last_called = -math.inf
        self._called_since: float | None = None
        self._observed: tuple[float, dict[Block, float]] | None = None
        self.signal_is_stale = False

    def serve(self, portfolio: Portfolio, selling: bool = True) -> None:
        """Go on under other rules. If it is not `selling`, nothing is awarded by itself."""
        self._portfolio = portfolio
        self._markets = {market.rules.name: market for market in (*portfolio.markets, portfolio.balancing) if market}
        usual = "auto" if self._awarding_itself else "desk"
        automatic = {name for name, market in self._markets.items() if selling and (market.awards or usual) == "auto"}
        self._activates_itself = "balancing" in automatic
        rules = [market.rules for market in self._markets.values()]
        standing = [offer for offer in self.book.unsettled if offer.market in self._markets and selling]
        self.book = Book(rules, automatic - {"balancing"}, standing)

    def standing(self, now: float) -> Standing:
        return Standing(
            self.book.committed_kw(now), tuple(self._scores), None if self.peaks is None else self.peaks.so_far_kw
        )

    def note(self, plan: Plan, now: float) -> None:
        """Nothing is offered during a call, since nobody knows how much energy it will leave."""
        self.book.plan(
            ()
            if self._called_since is not None
            else [*capacity_offers(plan), *balancing_bids(plan, self._portfolio, now)],
            now,
        )

    def close_gates(self, now: float) -> list[Offer]:
        """The offers that this fixes. With no desk, a balancing bid is activated if the price reaches its own."""
        fixed = self.book.close_gates(now)
        for index, offer in enumerate(fixed):
            if offer.market == "balancing" and self._activates_itself:
                block = Slots(offer.start, offer.end - offer.start, 1)
                activated = self._markets["balancing"].capacity_price.mean(block, offer.end)[0] >= offer.price
                fixed[index] = (
                    self.book.award(offer.market, offer.start, offer.offer_kw * bool(activated), now) or offer
                )
        return fixed

    def take_signal(self, time: float, value: float, now: float) -> None:
        if not -1 <= value <= 1:
            raise TradeRefusedError(f"the signal is {value:g}, outside -1 to 1")
        if abs(now - time) > SIGNAL_LIFE_S or time < self._signal[0] <= now + SIGNAL_LIFE_S:
            raise TradeRefusedError("the signal is over 10 s from the present, or older than the last")
        self._signal = time, value

    def take_call(self, start: float, end: float, level: float) -> None:
        """It replaces the last call, so one that has ended stops a call."""
        if not (0 <= level <= 1 and 0 <= end - start <= _LONGEST_CALL_S):
            raise TradeRefusedError("a call has a level from 0 to 1, and ends within a day of its start")
        self._call = start, end, level

    def obligations(self, now: float) -> Obligations:
        """A signal that has just come outranks a recorded one. With neither, it is zero."""
        awards_kw = {offer.market: offer.award_kw or 0.0 for offer in self.book.in_force(now)}
        self.signal_is_stale = False
        obligations = Obligations()
        if regulation_kw := awards_kw.get("regulation"):
            market = self._markets["regulation"]
            time, signal = self._signal
            if abs(now - time) > SIGNAL_LIFE_S:
                signal = math.nan if market.recorded is None else market.recorded.at(0, now)
            self.signal_is_stale = math.isnan(signal)
            signal = 0.0 if self.signal_is_stale else signal
            obligations = Obligations(regulation_kw, signal=signal, regulation_backing_h=market.rules.backing_h)
        if reserve_kw := awards_kw.get("reserve"):
            market = self._markets["reserve"]
            start, end, level = self._call
            recorded = market.recorded is not None and market.recorded.at(0, now) > 0
            call = level if start <= now < end else float(recorded)
            obligations = replace(
                obligations, reserve_kw=reserve_kw, call=call, reserve_backing_h=market.rules.backing_h
            )
        return replace(obligations, balancing_kw=awards_kw.get("balancing", 0.0))

    def observe(
        self, now: float, obligations: Obligations, delivery: Delivery, longest_step_s: float
    ) -> dict[str, float]:
        """Take a control step's measurements. Returns each market's present shortfall, in kW."""
        self._accrue(now, longest_step_s)
        self._called_since = None if not obligations.call else now if self._called_since is None else self._called_since
        if obligations.call:
            self.book.plan((), now)
        self._last_called = now if obligations.call else self._last_called
        kept_kw, shortfall_kw = {}, {}
        for offer in self.book.in_force(now):
            block, award_kw = (offer.market, offer.start), offer.award_kw or 0.0
            account = self._accounts.setdefault(block, _Account())
            if offer.market == "regulation":
                kept_kw[block] = delivery.regulation_band_kw
                if not self.signal_is_stale:
                    account.rows.append((now, obligations.signal, delivery.regulation_kw / award_kw))
            elif offer.market == "balancing":
                kept_kw[block] = max(delivery.balancing_kw, 0)
            else:
                recovering = (
                    not obligations.call and 0 <= now - self._last_called < 3600 * obligations.reserve_backing_h
                )
                kept_kw[block] = award_kw if recovering else delivery.reserve_band_kw
                if self._called_since is not None and now - self._called_since >= self._markets["reserve"].ramp_s:
                    kept_kw[block] = min(kept_kw[block], max(delivery.reserve_kw, 0) / obligations.call)
            kept_kw[block] = min(kept_kw[block], award_kw)
            shortfall_kw[offer.market] = award_kw - kept_kw[block]
        self._observed = now, kept_kw
        return shortfall_kw

    def settle(self, now: float, longest_step_s: float, spared: Container[Block] = ()) -> list[Offer]:
        """The offers whose blocks have ended, with their results."""
        if ended := self.book.take_ended(now, spared):
            self._accrue(now, longest_step_s)
        return [replace(offer, result=self._result(offer, now)) for offer in ended]

    def _accrue(self, now: float, longest_step_s: float) -> None:
        """What was kept at the last step counts until now."""
        if self._observed is not None:
            then, kept_kw = self._observed
            for block, kw in kept_kw.items():
                if block in self._accounts:
                    self._accounts[block].kept_kwh += kw * min(max(now - then, 0), longest_step_s) / 3600
            self._observed = now, kept_kw

    def _result(self, offer: Offer, now: float) -> BlockResult:
        market, account = self._markets[offer.market], self._accounts.pop((offer.market, offer.start), _Account())
        if not offer.award_kw:
            return BlockResult(None, 0.0, 0.0, 0.0)
        block = Slots(offer.start, offer.end - offer.start, 1)
        awarded_kwh = offer.award_kw * block.step_h
        shortfall_kwh = round(max(awarded_kwh - account.kept_kwh, 0), 6)
        expected_score, *prices = (np.nan_to_num(series.mean(block, now)) for series in market.series)
        pay = float(capacity_pay(np.ones(1), *prices)[0])
        if offer.market == "balancing":  # the market's price, and at least the bid's own
            pay = max(float(prices[0][0]), offer.price)
        penalty = shortfall_kwh * (max(pay, 0) if market.shortfall_price is None else market.shortfall_price)
        if not market.rules.two_way:
            return BlockResult(None, shortfall_kwh, pay * (awarded_kwh - shortfall_kwh), penalty)
        measured = _score(market, offer, account)
        if measured is not None:
            self._scores.append(measured)
        paid_score = float(expected_score[0]) if measured is None else measured * (measured >= market.min_paid_score)
        return BlockResult(measured, shortfall_kwh, pay * awarded_kwh * paid_score, penalty)


def _score(market: Market, offer: Offer, account: _Account) -> float | None:
    """A stretch with no signal or no control step scores 0. None where the market has no signal to score against."""
    if not account.rows:
        return None if market.unscored else 0.0
    times, asked, given = np.array(account.rows).T
    steps = math.ceil((offer.end - offer.start) / STEP_S)
    step = ((times - offer.start) // STEP_S).astype(int)
    counts = np.bincount(step, minlength=steps)
    signal, response = (np.bincount(step, values, steps)[counts > 0] / counts[counts > 0] for values in (asked, given))
    return score(signal, response, market.scoring).total * float(np.mean(counts > 0))
