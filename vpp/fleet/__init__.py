"""What exists: batteries, the sites that they stand behind, and feeders."""

from vpp.fleet.aging import Aging, Segment, cycle_life_segments
from vpp.fleet.columns import EVERY_MARKET, MARKETS, NO_FEEDER, Batteries, Feeders, Fleet, Sites, market_bit
from vpp.fleet.life import Life

__all__ = [
    "EVERY_MARKET",
    "MARKETS",
    "NO_FEEDER",
    "Aging",
    "Batteries",
    "Feeders",
    "Fleet",
    "Life",
    "Segment",
    "Sites",
    "cycle_life_segments",
    "market_bit",
]
