"""Deals a fleet's sites into shards that are alike, so that each can be planned alone with its share of every limit."""

import math

import numpy as np

from vpp.model.fleet import NO_FEEDER, Fleet

_LARGEST_SHARD = 2500
_SMALLEST_SHARD = 500  # below this the shards' chance differences cost over 0.05 % of the value
_PILOT_SITES = 400
_PILOT_PIECE = 50


def shards(fleet: Fleet) -> list[np.ndarray]:
    """Their number depends on the fleet alone, never on the machine, so the plan does not either."""
    sites = len(fleet.sites)
    count = max(min(sites // _SMALLEST_SHARD, 8), math.ceil(sites / _LARGEST_SHARD), 1)
    count -= count % 2 if count > 1 else 0
    shard = _deal(fleet, count, largest_piece=sites / count / 4)
    by_shard = np.argsort(shard, kind="stable")
    return [members for members in np.split(by_shard, np.cumsum(np.bincount(shard))[:-1]) if len(members)]


def pilot(fleet: Fleet) -> np.ndarray:
    """A few hundred sites that stand for the fleet while prices are first found."""
    return np.flatnonzero(_deal(fleet, max(len(fleet.sites) // _PILOT_SITES, 1), _PILOT_PIECE) == 0)


def _deal(fleet: Fleet, count: int, largest_piece: float) -> np.ndarray:
    """Each site's shard. A small feeder stays whole; a large one is cut into pieces with the same mix of sites."""
    sites = fleet.sites
    group = sites.feeder - NO_FEEDER
    size = np.bincount(group)
    pieces = np.minimum(np.ceil(size / largest_piece), count).astype(int)
    pieces[0] = min(size[0], count)  # sites with no feeder need not stay together
    by_size = np.argsort(-size / np.maximum(pieces, 1), kind="stable")
    first_piece = np.empty_like(pieces)
    first_piece[by_size] = np.cumsum(pieces[by_size]) - pieces[by_size]

    capacity_kwh = fleet.by_site @ fleet.batteries.capacity_kwh
    by_kind = np.lexsort(
        (np.random.default_rng(0).random(len(sites)), capacity_kwh, sites.tariff, sites.in_service, group)
    )
    rank = np.empty(len(sites), dtype=int)
    rank[by_kind] = np.arange(len(sites))
    return (first_piece[group] + rank % pieces[group]) % count
