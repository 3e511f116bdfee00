"""The frozen values that one step of the controller works from."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from vpp.control.flows import SiteFlows
from vpp.control.limits import Limit
from vpp.control.ranges import Claim, Range
from vpp.model.capability import Capability
from vpp.model.events import Event
from vpp.model.obligations import Obligations
from vpp.model.products import Rules
from vpp.model.readings import Readings
from vpp.planning.plan import Plan
from vpp.planning.portfolio import Standing


@dataclass(frozen=True)
class Moment:
    """What the controller is given."""

    readings: Readings
    capability: Capability
    plan: Plan | None = None
    obligations: Obligations = field(default_factory=dict)
    events: Sequence[Event] = ()  # those in force
    paused: bool = False
    standing: Standing = field(default_factory=Standing)  # what is sold, also of blocks that have not begun
    markets: Sequence[Rules] = ()
    nominated_kw: float | None = None  # if the fleet is to be held to it
    paced_kw: np.ndarray | None = None  # [load]: what takes the place of a plan during a pause
    sellable_kw: np.ndarray | None = None  # [site]: what it may export beyond its PV, if some site is bound to that


@dataclass(frozen=True)
class Situation:
    """What the ranks above the awards leave."""

    readings: Readings
    capability: Capability
    commanded: np.ndarray  # [site]
    curtailing: np.ndarray  # [site]: its PV has reached the limit that it was given, or its inverter's own
    flows: SiteFlows
    own: Range  # what the device and its owner leave
    limits: Sequence[Limit]  # in rank order
    orders: Sequence[Claim]  # in rank order
    ordered: Range  # what the orders then leave
