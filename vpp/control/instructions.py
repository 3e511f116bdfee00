"""Turns the base power that control has settled on into bands, with which each site's own law arrives at it."""

from dataclasses import replace

import numpy as np

from vpp.control.ranges import NEGLIGIBLE_KW
from vpp.control.situation import Situation
from vpp.model.fleet import Fleet
from vpp.model.products import Headroom
from vpp_drivers.law import Bands, battery_power


def with_bids(bands: Bands, fleet: Fleet, bid_kw: np.ndarray, power_kw: np.ndarray, highest_kw: np.ndarray) -> Bands:
    """Raises the bands and the meters' targets together, so that the bid stays on top of a load that changes."""
    bids = bid_kw > 0
    min_kw = np.where(bids, power_kw, bands.min_kw)
    max_kw = np.where(bids, np.maximum(np.minimum(bands.max_kw + bid_kw, highest_kw), min_kw), bands.max_kw)
    return replace(bands, min_kw=min_kw, max_kw=max_kw, grid_target_kw=-(fleet.by_site @ bid_kw))


def leading_to(power_kw: np.ndarray, bands: Bands, now: Situation, headroom: Headroom | None) -> Bands:
    """Changes the bands only at the sites whose law would give another power. The rest go on following their meters."""
    fleet = now.capability.fleet
    bands = _guarded(bands, now, headroom)
    short_kw = power_kw - battery_power(bands, now.flows.net_load_kw, now.own.room, {})
    if np.abs(short_kw).max() <= NEGLIGIBLE_KW:
        return bands
    # The whole site is moved, or its other batteries would make up for the one that is.
    raised, lowered = ((fleet.by_site @ (kw > NEGLIGIBLE_KW))[bands.site] > 0 for kw in (short_kw, -short_kw))
    min_kw = np.where(raised, power_kw, np.where(lowered, np.minimum(bands.min_kw, power_kw), bands.min_kw))
    max_kw = np.where(lowered, power_kw, np.where(raised, np.maximum(bands.max_kw, power_kw), bands.max_kw))
    bands = replace(bands, min_kw=min_kw, max_kw=max_kw)
    if len(fleet.batteries) > len(fleet.sites):  # a battery that no longer has to run one way sets its neighbours free
        off_kw = np.abs(power_kw - battery_power(bands, now.flows.net_load_kw, now.own.room, {}))
        min_kw, max_kw = np.where((fleet.by_site @ off_kw)[bands.site] > NEGLIGIBLE_KW, power_kw, (min_kw, max_kw))
    return _within_permissions(replace(bands, min_kw=min_kw, max_kw=max_kw), fleet)


def _guarded(bands: Bands, now: Situation, headroom: Headroom | None) -> Bands:
    """Keeps an inverter's rating and the owner's permissions between two steps, whatever the load does."""
    fleet = now.capability.fleet
    if not fleet.sites.limited.any():
        return bands
    spare_kw = fleet.sites.inverter_limit_kw - now.flows.pv_kw
    if headroom is not None:
        spare_kw = spare_kw - fleet.by_site @ headroom.up_kw
    giving_kw = np.maximum(bands.max_kw, 0)
    share = np.clip(spare_kw / np.maximum(fleet.by_site @ giving_kw, NEGLIGIBLE_KW), 0, 1)[bands.site]
    max_kw = np.minimum(bands.max_kw, share * giving_kw)
    return _within_permissions(replace(bands, min_kw=np.minimum(bands.min_kw, max_kw), max_kw=max_kw), fleet)


def _within_permissions(bands: Bands, fleet: Fleet) -> Bands:
    """A band that includes zero only ever follows the meter."""
    return replace(
        bands,
        min_kw=np.where(fleet.sites.may_export_from_battery[bands.site], bands.min_kw, np.minimum(bands.min_kw, 0)),
        max_kw=np.where(fleet.sites.may_charge_from_grid[bands.site], bands.max_kw, np.maximum(bands.max_kw, 0)),
    )
