"""Stores the fixed offers, with each award's source and time, and each block's result."""

import math
import sqlite3
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import astuple, replace

from vpp.storage.point import whole_ms
from vpp.storage.state import StateStore
from vpp.trading.book import AwardNotice, BlockResult, Offer


def keep_offers(store: StateStore, offers: Iterable[Offer]) -> None:
    """SQLite stores NaN as null, so that is the money of a block whose price has not come."""
    with store.transaction(urgent=True) as db:
        for offer in offers:
            block = offer.market, whole_ms(offer.start)
            result = astuple(offer.result) if offer.result else [None] * 4
            row = *block, whole_ms(offer.end), offer.offer_kw, offer.award_kw, *result, offer.price
            db.execute("REPLACE INTO fixed_offers VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)", row)
            awards = [(*block, n, a.award_kw, a.source, whole_ms(a.time)) for n, a in enumerate(offer.awards)]
            db.executemany("REPLACE INTO awards VALUES (?, ?, ?, ?, ?, ?)", awards)


def unsettled_offers(store: StateStore) -> list[Offer]:
    """Returns those that have no money yet, since their block is not over or its price has not come."""
    awards = defaultdict(list)
    with store.reading("a row of fixed_offers") as db:
        offers = read_offers(db, "revenue IS NULL")
        for market, start_ms, award_kw, source, time_ms in db.execute(
            "SELECT market, block_start_ms, awards.award_kw, source, time_ms FROM fixed_offers "
            "JOIN awards USING (market, block_start_ms) WHERE revenue IS NULL ORDER BY number"
        ):
            awards[market, start_ms / 1000].append(AwardNotice(award_kw, source, time_ms / 1000))
    return [replace(offer, awards=tuple(awards[offer.block])) for offer in offers]


def scores(store: StateStore, most: int) -> list[float]:
    """Returns the latest, oldest first."""
    query = "SELECT score FROM fixed_offers WHERE score IS NOT NULL ORDER BY block_start_ms DESC LIMIT ?"
    with store.reading("a row of fixed_offers") as db:
        return [score for (score,) in db.execute(query, (most,))][::-1]


def read_offers(db: sqlite3.Connection, condition: str, values: tuple[int, ...] = ()) -> list[Offer]:
    """Returns the offers that meet an SQL condition, without the history of their awards."""
    offers = []
    for market, start_ms, end_ms, offer_kw, award_kw, score, shortfall_kwh, *money, price in db.execute(
        f"SELECT * FROM fixed_offers WHERE {condition}", values
    ):
        known = (math.nan if amount is None else amount for amount in money)
        result = None if shortfall_kwh is None else BlockResult(score, shortfall_kwh, *known)
        offers.append(Offer(market, start_ms / 1000, end_ms / 1000, offer_kw, award_kw, result, price))
    return offers
