"""What the operators have told the service to do, for as long as it holds."""

from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from vpp.control.state import FleetState
from vpp.model.fleet import EVERY_MARKET, Fleet

Mode = Literal["running", "paused", "released"]
Kind = Literal[
    "replan", "reload", "award", "pause", "release", "resume", "floors", "override", "opt-out", "resume-site"
]
_MODES: dict[Kind, Mode] = {"pause": "paused", "release": "released", "resume": "running"}


@dataclass(frozen=True)
class Action:
    time: float
    who: str
    kind: Kind
    reason: str = ""
    sites: tuple[str, ...] = ()  # floors with none are for all
    until: float | None = None
    value: float | None = None  # an override's or an award's kW, or a floor's SOC


@dataclass
class Orders:
    """They follow from the actions, in order, so those that were stored restore them."""

    mode: Mode = "running"
    by_site: dict[str, Action] = field(default_factory=dict)
    floors: list[Action] = field(default_factory=list)

    def take(self, action: Action) -> None:
        if action.kind in _MODES:
            self.mode = _MODES[action.kind]
        elif action.kind == "floors":
            self.floors = [*self.floors, action] if action.value else []
        elif action.kind in ("override", "opt-out"):
            self.by_site[action.sites[0]] = action
        elif action.kind == "resume-site":
            self.by_site.pop(action.sites[0], None)

    def expire(self, now: float) -> bool:
        """Returns whether any has ended."""
        count = len(self.by_site) + len(self.floors)
        self.by_site = {site: action for site, action in self.by_site.items() if now < (action.until or 0)}
        self.floors = [action for action in self.floors if now < (action.until or 0)]
        return len(self.by_site) + len(self.floors) < count

    def applied_to(self, state: FleetState, fleet: Fleet) -> FleetState:
        in_service, override_kw = state.in_service & (self.mode != "released"), np.full(len(fleet.sites), np.nan)
        for site, action in self.by_site.items():
            if (row := fleet.row_of.get(site)) is not None:
                in_service[row] &= action.kind == "override"
                override_kw[row] = np.nan if action.value is None else action.value
        floor_soc = np.zeros(len(fleet.sites))
        for action in self.floors:
            rows = (
                [fleet.row_of[site] for site in action.sites if site in fleet.row_of] if action.sites else slice(None)
            )
            floor_soc[rows] = np.maximum(floor_soc[rows], action.value or 0)
        return replace(
            state,
            in_service=in_service,
            barred=state.barred | EVERY_MARKET * ~np.isnan(override_kw),
            override_kw=override_kw,
            floor_soc=np.minimum(floor_soc[fleet.batteries.site], fleet.batteries.max_soc),
        )
