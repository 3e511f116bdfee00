"""What exists: batteries, the sites that they stand behind, and feeders."""

from vpp.fleet.aging import Aging, Segment, cycle_life_segments
from vpp.fleet.columns import MARKETS, NO_FEEDER, Batteries, Feeders, Fleet, Sites, market_bit

__all__ = [
    "MARKETS",
    "NO_FEEDER",
    "Aging",
    "Batteries",
    "Feeders",
    "Fleet",
    "Segment",
    "Sites",
    "cycle_life_segments",
    "market_bit",
]
