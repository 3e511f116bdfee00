"""What the operators have told the service to do, for as long as it holds."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Literal

Mode = Literal["running", "paused", "released"]
Kind = Literal[
    "replan", "reload", "award", "pause", "release", "resume", "floors", "override", "opt-out", "resume-site"
]
_MODES: dict[Kind, Mode] = {"pause": "paused", "release": "released", "resume": "running"}


@dataclass(frozen=True)
class Action:
    """One thing that an operator did."""

    time: float
    who: str
    kind: Kind
    reason: str = ""
    sites: tuple[str, ...] = ()  # floors with none are for all
    until: float | None = None
    value: float | None = None  # an override's or an award's kW, or a floor's SOC

    def holds_at(self, time: float) -> bool:
        return self.until is not None and time < self.until


@dataclass(frozen=True)
class Orders:
    """The orders that stand. They follow from the actions, in order, so those that were stored restore them."""

    mode: Mode = "running"
    by_site: Mapping[str, Action] = field(default_factory=dict)  # an override or an opt-out
    floors: tuple[Action, ...] = ()

    def opt_out_against(self, action: Action) -> Action | None:
        """Returns the opt-out that outranks an override, if there is one."""
        standing = self.by_site.get(action.sites[0]) if action.kind == "override" else None
        return standing if standing and standing.kind == "opt-out" and standing.holds_at(action.time) else None

    def after(self, action: Action) -> "Orders":
        """An opt-out ends an override, but an override of a site that has opted out changes nothing."""
        if action.kind in _MODES:
            return replace(self, mode=_MODES[action.kind])
        if action.kind == "floors":
            return replace(self, floors=(*self._floors_beside(action), action) if action.value else ())
        if action.kind in ("override", "opt-out") and not self.opt_out_against(action):
            return replace(self, by_site={**self.by_site, action.sites[0]: action})
        if action.kind == "resume-site":
            return replace(self, by_site={site: o for site, o in self.by_site.items() if site != action.sites[0]})
        return self

    def at(self, time: float) -> "Orders":
        """Returns the orders that still hold at that time. If none has ended, it returns this very value."""
        by_site = {site: order for site, order in self.by_site.items() if order.holds_at(time)}
        floors = tuple(order for order in self.floors if order.holds_at(time))
        unchanged = len(by_site) == len(self.by_site) and len(floors) == len(self.floors)
        return self if unchanged else Orders(self.mode, by_site, floors)

    def _floors_beside(self, new: Action) -> list[Action]:
        """A floor for the fleet corrects the last one for the fleet, and one for some sites those for these sites."""
        if not new.sites:
            return [order for order in self.floors if order.sites]
        named, kept = set(new.sites), []
        for order in self.floors:
            others = tuple(site for site in order.sites if site not in named)
            if others or not order.sites:
                kept.append(replace(order, sites=others))
        return kept
