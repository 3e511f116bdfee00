"""The bounds that a site's inverter and its owner's permissions put on its batteries. They never give way."""

from dataclasses import dataclass

import numpy as np

from vpp.model.inverter import intake_room_kw, inverter_room_kw
from vpp.planning.problem import Problem

_ROUNDING_KW = 1e-9


@dataclass(frozen=True)
class Envelope:
    """Each is [site, slot], for the sum over the site's batteries, and holds whatever PV is cut. None is below zero."""

    most_base_kw: np.ndarray  # of discharge; at a limit it gives way before PV is cut
    most_out_kw: np.ndarray  # of discharge, with the bands called in full
    most_in_kw: np.ndarray  # of charging, likewise

    @classmethod
    def of(cls, problem: Problem, flexible_kw: np.ndarray | float = 0.0) -> "Envelope":
        """`flexible_kw` is the most that loads may yet add."""
        sites, pv_kw, net_kw = problem.fleet.sites, problem.pv_kw, problem.net_load_kw
        needed_kw = np.maximum(net_kw + flexible_kw, 0)
        most_out_kw = np.minimum(
            inverter_room_kw(sites, np.minimum(pv_kw, 0)),
            np.where(sites.may_export_from_battery[:, None], np.inf, needed_kw),
        )
        room_kw = np.minimum(inverter_room_kw(sites, pv_kw), net_kw + flexible_kw + sites.export_limit_kw[:, None])
        if (unbacked_kw := problem.unbacked_kw) is not None:
            room_kw = np.where(unbacked_kw > _ROUNDING_KW, np.minimum(room_kw, net_kw - unbacked_kw), room_kw)
        surplus_kw = np.maximum(-net_kw, 0) * (problem.resting_kw <= _ROUNDING_KW)
        most_in_kw = np.minimum(
            intake_room_kw(sites, pv_kw), np.where(sites.may_charge_from_grid[:, None], np.inf, surplus_kw)
        )
        if problem.held is not None:
            most_out_kw, most_in_kw = np.where(problem.held, 0, (most_out_kw, most_in_kw))
        return cls(np.clip(room_kw, 0, most_out_kw), most_out_kw, most_in_kw)


def power_range_kw(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """[site, slot]: the most that its batteries may take and give within every limit of the site, cutting no PV."""
    envelope, import_limit_kw = Envelope.of(problem), problem.fleet.sites.import_limit_kw[:, None]
    return np.clip(import_limit_kw - problem.net_load_kw, 0, envelope.most_in_kw), envelope.most_base_kw


def made_kw(problem: Problem) -> np.ndarray:
    """[site, slot]: what it generates before any cut. A negative load is taken for PV that was entered so."""
    return np.maximum(problem.pv_kw, 0) + np.maximum(-problem.load_kw, 0)
