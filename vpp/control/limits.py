"""Narrows bands, on measured power, to the limits that a site cannot keep by itself: feeders and hybrid inverters."""

from dataclasses import replace

import numpy as np

from vpp.control.bands import NEGLIGIBLE_KW
from vpp.model.fleet import NO_FEEDER, Fleet
from vpp_drivers.law import Bands, Room, battery_power, relieve
from vpp_drivers.messages import Signal


def within_inverters(fleet: Fleet, bands: Bands, pv_kw: np.ndarray) -> Bands:
    """A hybrid inverter's batteries may give only what its PV leaves of the rating."""
    if np.isinf(fleet.sites.inverter_limit_kw).all():
        return bands
    spare_kw = fleet.sites.inverter_limit_kw - pv_kw - fleet.by_site @ (bands.regulation_kw + bands.reserve_kw)
    giving_kw = np.maximum(bands.max_kw, 0)
    share = np.clip(spare_kw / np.maximum(fleet.by_site @ giving_kw, NEGLIGIBLE_KW), 0, 1)[bands.site]
    max_kw = np.minimum(bands.max_kw, share * giving_kw)
    return replace(bands, min_kw=np.minimum(bands.min_kw, max_kw), max_kw=max_kw)


def within_feeders(fleet: Fleet, bands: Bands, net_load_kw: np.ndarray, room: Room) -> Bands:
    """Work out what the bands would do on this load, and have the batteries of an overloaded feeder share the excess.

    It starts from the load, not from the last correction, so it has no loop of its own to oscillate.
    """
    feeders = fleet.feeders
    if not len(feeders):
        return bands
    power_kw = battery_power(bands, net_load_kw, room, Signal(0))
    flow_kw = fleet.by_feeder @ (net_load_kw - fleet.by_site @ power_kw)
    down_kw, up_kw = (
        fleet.by_feeder @ (fleet.by_site @ kw) for kw in (bands.regulation_kw, bands.regulation_kw + bands.reserve_kw)
    )
    excess_kw = flow_kw - np.clip(flow_kw, up_kw - feeders.export_limit_kw, feeders.import_limit_kw - down_kw)

    feeder = fleet.sites.feeder[bands.site]
    needed_kw = relieve(power_kw, np.append(excess_kw, 0), np.where(feeder == NO_FEEDER, len(feeders), feeder), room)
    return moved_to(bands, power_kw, needed_kw)


def moved_to(bands: Bands, power_kw: np.ndarray, needed_kw: np.ndarray) -> Bands:
    """Make each battery give at least, or at most, what is needed of it."""
    raised, lowered = needed_kw > power_kw + NEGLIGIBLE_KW, needed_kw < power_kw - NEGLIGIBLE_KW
    return replace(
        bands,
        min_kw=np.where(raised, needed_kw, np.where(lowered, np.minimum(bands.min_kw, needed_kw), bands.min_kw)),
        max_kw=np.where(lowered, needed_kw, np.where(raised, np.maximum(bands.max_kw, needed_kw), bands.max_kw)),
    )
