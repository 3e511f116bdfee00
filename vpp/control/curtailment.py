"""Limits PV from measured power, so that no more is curtailed than the moment needs."""

import numpy as np

from vpp.control.bands import NEGLIGIBLE_KW
from vpp.model.fleet import Fleet
from vpp.planning.plan import Plan
from vpp_drivers.law import Bands, Room

_WATCH_KW = 0.5  # a limit is sent once PV comes this near it


def pv_limits_kw(
    fleet: Fleet,
    planned: tuple[Plan, int] | None,
    bands: Bands,
    room: Room,
    net_load_kw: np.ndarray,
    pv_kw: np.ndarray,
    curtailing: np.ndarray,
) -> np.ndarray:
    """[site], infinite for no limit. PV may supply the load, what the batteries will take, and the export allowed."""
    sites = fleet.sites
    if not sites.pv_curtailable.any():
        return np.full(len(sites), np.inf)
    taken_kw = fleet.by_site @ np.minimum(-bands.min_kw, room.charge_kw)
    up_kw = fleet.by_site @ (bands.regulation_kw + bands.reserve_kw)
    used_kw = net_load_kw + pv_kw + taken_kw
    limit_kw = np.minimum(used_kw + sites.export_limit_kw, sites.inverter_limit_kw + taken_kw) - up_kw
    limit_kw = np.minimum(limit_kw, pv_kw + _share_of_feeder_kw(fleet, room, net_load_kw - up_kw, pv_kw))

    wanted = curtailing
    if planned is not None:
        plan, slot = planned
        curtailed_kw, grid_kw = plan.schedule.curtailed_kw[:, slot], plan.outcome.grid_kw[:, slot]
        curtails = curtailed_kw > NEGLIGIBLE_KW
        export_loses = plan.problem.tariff_export_price[sites.tariff, slot] < 0
        limit_kw = np.minimum(limit_kw, np.where(curtails | export_loses, used_kw + np.maximum(-grid_kw, 0), np.inf))
        paid_to_import = curtails & (grid_kw > NEGLIGIBLE_KW)
        limit_kw = np.minimum(limit_kw, np.where(paid_to_import, plan.problem.pv_kw[:, slot] - curtailed_kw, np.inf))
        wanted = wanted | curtails
    needed = sites.pv_curtailable & (wanted | (pv_kw > np.maximum(limit_kw - _WATCH_KW, 0)))
    return np.where(needed, np.maximum(limit_kw, 0), np.inf)


def _share_of_feeder_kw(fleet: Fleet, room: Room, net_load_kw: np.ndarray, pv_kw: np.ndarray) -> np.ndarray:
    """Each site's part of the export that its feeder could still carry if every battery charged; negative if none."""
    spare_kw = fleet.feeders.export_limit_kw + fleet.by_feeder @ (net_load_kw + fleet.by_site @ room.charge_kw)
    weight = np.maximum(pv_kw, 0) * fleet.sites.pv_curtailable + NEGLIGIBLE_KW
    # Sites with no feeder index the value that is appended.
    return (
        np.append(spare_kw / np.maximum(fleet.by_feeder @ weight, NEGLIGIBLE_KW), np.inf)[fleet.sites.feeder] * weight
    )
