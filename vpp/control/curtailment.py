"""Limits PV from measured power, so that no more is curtailed than the moment needs."""

from dataclasses import dataclass

import numpy as np

from vpp.control.guidance import Guidance
from vpp.control.limits import UP, permitted_kw
from vpp.control.ranges import NEGLIGIBLE_KW
from vpp.control.relief import Leeway
from vpp.control.situation import Situation
from vpp.model.fleet import Sites
from vpp.model.inverter import intake_room_kw, inverter_room_kw
from vpp_drivers.law import Bands

AT_LIMIT_KW = 0.1
WATCH_KW = 0.5  # a limit is sent once PV comes this near it


@dataclass(frozen=True)
class Uptake:
    """What each site's batteries do with PV, as [site]."""

    stored_kw: np.ndarray  # what their bands let them take
    rescued_kw: np.ndarray  # what they could take of PV that a limit of their site would cut
    storable_kw: np.ndarray  # what a feeder's limit could make them take
    lacking_pv_kw: np.ndarray  # how far their own PV must rise for them to take that; if negative, how far it may fall
    up_kw: np.ndarray  # of the site's export, which is kept free for their awards

    @classmethod
    def of(cls, now: Situation, bands: Bands, left: Leeway) -> "Uptake":
        """A plan or an order to discharge gives way before a household's PV does, but is not turned into charging."""
        fleet, net_load_kw = now.capability.fleet, now.flows.net_load_kw
        overridden = ~np.isnan(now.capability.override_kw)[bands.site]
        least_kw = np.minimum(bands.min_kw, np.maximum(left.range.low_kw, 0))
        stored_kw, storable_kw = (
            fleet.by_site @ -np.where(overridden, np.minimum(now.ordered.low_kw, 0), np.maximum(low_kw, now.own.low_kw))
            for low_kw in (least_kw, left.range.low_kw)
        )
        stored_kw = np.maximum(stored_kw, -permitted_kw(fleet, now.flows))  # no PV is cut for a barred discharge
        rescued_kw = np.maximum(stored_kw, storable_kw)
        # Beyond its own surplus a battery charges from the grid, which its site has to allow.
        may_have_more_pv = fleet.sites.pv_curtailable & (now.flows.pv_kw > 0)
        allowed_kw = fleet.limits_kw(net_load_kw)[0] - net_load_kw
        allowed_kw = np.minimum(allowed_kw, intake_room_kw(fleet.sites, now.flows.pv_kw))
        lacking_pv_kw = np.where(now.commanded, storable_kw - allowed_kw, -np.inf)
        storable_kw = storable_kw - np.maximum(lacking_pv_kw, 0) * ~may_have_more_pv
        lacking_pv_kw = np.where(may_have_more_pv, lacking_pv_kw, -np.inf)
        up_kw = np.zeros(len(fleet.sites)) if left.headroom is None else fleet.by_site @ left.headroom.up_kw
        return cls(stored_kw, rescued_kw, storable_kw, lacking_pv_kw, up_kw)


def pv_limits_kw(now: Situation, uptake: Uptake, guidance: Guidance, told_kw: np.ndarray) -> np.ndarray:
    """Returns each site's limit, which is infinite where there is none. `told_kw` are the limits in force.

    PV may supply the load, what the batteries will take, and the export that is allowed and worth making.
    """
    fleet, flows = now.capability.fleet, now.flows
    sites, pv_kw, ours = fleet.sites, flows.pv_kw, fleet.sites.pv_curtailable & now.commanded
    load_kw, taken_kw = flows.net_load_kw + pv_kw, np.where(guidance.stores_spill, uptake.rescued_kw, uptake.stored_kw)
    used_kw = load_kw + uptake.stored_kw
    # Once PV is cut, a reading no longer tells two inverters' shares apart, so the hybrid one is left to clip.
    rated_kw = np.where((sites.inverter_pv_share < 1) & (uptake.up_kw == 0), np.inf, inverter_room_kw(sites, pv_kw))
    passed_kw = np.minimum(load_kw + sites.export_limit_kw, pv_kw + rated_kw)
    limit_kw = np.minimum(passed_kw + taken_kw - uptake.up_kw, _drawable_pv_kw(sites, load_kw - uptake.up_kw))
    limit_kw = np.maximum(np.minimum.reduce([limit_kw, used_kw + guidance.pv_export_kw, guidance.pv_cap_kw]), 0)
    if np.isfinite(fleet.feeders.export_limit_kw).any():
        limit_kw = np.minimum(limit_kw, _feeders_leave_kw(now, uptake, limit_kw, told_kw))
    needed = guidance.curtails | (pv_kw >= told_kw - AT_LIMIT_KW) | (pv_kw > np.maximum(limit_kw - WATCH_KW, 0))
    return np.where(ours & needed, limit_kw, np.inf)


def pv_change_kw(pv_kw: np.ndarray, told_kw: np.ndarray, limit_kw: np.ndarray) -> np.ndarray:
    """Returns how each site's PV is about to change under its new limit. What was held back may rise up to it."""
    rises = _held_back(pv_kw, told_kw) & (pv_kw > 0) & np.isfinite(limit_kw)
    return np.where(rises, limit_kw, np.minimum(pv_kw, limit_kw)) - pv_kw


def _drawable_pv_kw(sites: Sites, load_kw: np.ndarray) -> np.ndarray:
    """Returns the most PV that keeps the export limit, where a part of it reaches the batteries only as AC.

    (1 - inverter_pv_share) * pv <= load + export_limit + inverter_input_limit
    """
    room_kw, other_share = load_kw + sites.export_limit_kw + sites.inverter_input_limit_kw, 1 - sites.inverter_pv_share
    return np.divide(room_kw, other_share, out=np.full(len(room_kw), np.inf), where=other_share > 0)


def _held_back(pv_kw: np.ndarray, told_kw: np.ndarray) -> np.ndarray:
    return np.abs(pv_kw - told_kw) <= AT_LIMIT_KW


def _feeders_leave_kw(now: Situation, uptake: Uptake, own_limit_kw: np.ndarray, told_kw: np.ndarray) -> np.ndarray:
    """Shares out the PV that each feeder can take. Own use comes first, so no home buys what its roof would give."""
    fleet, flows = now.capability.fleet, now.flows
    ours = fleet.sites.pv_curtailable & now.commanded

    def of_its_feeder(kw: np.ndarray, without_one: float) -> np.ndarray:
        return np.append(kw, without_one)[fleet.sites.feeder]

    pv_kw, held_back = np.maximum(flows.pv_kw, 0) * ours, _held_back(flows.pv_kw, told_kw)
    use_kw = flows.counted_kw(UP) + pv_kw + uptake.storable_kw - uptake.up_kw
    # Only a roof that is held back can give more, up to its own limit. A neighbour's PV counts as the grid's.
    rise_kw = np.minimum(own_limit_kw - pv_kw, np.where(held_back, np.maximum(uptake.lacking_pv_kw, 0), 0))
    untaken_kw = np.clip(uptake.lacking_pv_kw - rise_kw, 0, np.maximum(uptake.storable_kw, 0))
    taken_kw = fleet.by_feeder @ (use_kw - untaken_kw)
    budget_kw = of_its_feeder(np.maximum(fleet.feeders.export_limit_kw + taken_kw, 0), np.inf)

    own_use_kw = np.clip(use_kw, 0, own_limit_kw) * ours
    first_kw = np.where(held_back, own_use_kw, np.minimum(own_use_kw, pv_kw))
    firsts_kw = of_its_feeder(fleet.by_feeder @ first_kw, 0)
    surplus_kw = np.clip(pv_kw + WATCH_KW * held_back, first_kw, own_limit_kw) - first_kw + NEGLIGIBLE_KW
    share = surplus_kw / of_its_feeder(fleet.by_feeder @ (surplus_kw * ours) + NEGLIGIBLE_KW, 1)
    short = budget_kw < firsts_kw - NEGLIGIBLE_KW
    # Cutting the PV that a battery takes beyond its inverter's input limit would make no room for a neighbour's.
    direct_kw = np.clip(uptake.storable_kw - fleet.sites.inverter_input_limit_kw, 0, first_kw)
    directs_kw = of_its_feeder(fleet.by_feeder @ direct_kw, 0)
    part = np.maximum(np.where(short, budget_kw, 0) - directs_kw, 0) / np.maximum(firsts_kw - directs_kw, NEGLIGIBLE_KW)
    shared_kw = own_use_kw + share * np.maximum(budget_kw - firsts_kw, 0)
    return np.where(short, direct_kw + part * (first_kw - direct_kw), shared_kw)
