"""The faults that a simulated device can have, and which of them it has now."""

import math
from typing import Literal, get_args

from vpp_drivers.driver import Clock

Fault = Literal[
    "silence",
    "drop",
    "exception",
    "frozen",
    "frozen-meter",
    "ignore-writes",
    "reboot",
    "second-controller",
    "reversed-sign",
    "no-revert",
]
FAULTS: tuple[Fault, ...] = get_args(Fault)
AWAY: tuple[Fault, ...] = ("drop", "reboot")  # a device that has one of these is off the network


class Faults:
    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._ends: dict[Fault, float] = {}

    def begin(self, kind: Fault, seconds: float) -> None:
        """A reboot with no stated length is over at once."""
        self._ends[kind] = self._clock() + (0 if kind == "reboot" and math.isinf(seconds) else seconds)

    def clear(self) -> None:
        self._ends = {}

    def has(self, *kinds: Fault, at: float | None = None) -> bool:
        if not self._ends:
            return False
        time, ends = self._clock() if at is None else at, self._ends
        return any(time < ends.get(kind, -math.inf) for kind in kinds)

    @property
    def unreachable(self) -> bool:
        return self.has(*AWAY)
