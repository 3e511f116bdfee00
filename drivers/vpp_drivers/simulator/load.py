"""A simulated flexible load, such as a car or a water heater."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

_ROUNDING_KW = 1e-3
_BETWEEN_RUNS_S = 60.0  # in which a machine is emptied and filled


@dataclass
class Load:
    """`window` gives, for a time, the closing of the window that is open then, if one is."""

    id: str
    max_kw: float
    energy_kwh: float  # in each window; infinite for one that runs throughout
    window: Callable[[float], float | None]
    min_kw: float = 0.0  # it is off when it may draw only less
    unbroken: bool = False  # once started, nothing stops it until it has had its energy or its window closes
    power_kw: float = field(default=0.0, init=False)
    needed_kwh: float = field(default=0.0, init=False)
    drawn_kwh: float = field(default=0.0, init=False)
    _closes: float | None = field(default=None, init=False)
    _begun: bool = field(default=False, init=False)
    _ready_at: float = field(default=-math.inf, init=False)

    @property
    def reported_need_kwh(self) -> float | None:
        return None if self._closes is None or math.isinf(self.needed_kwh) else self.needed_kwh

    def run(self, hours: float) -> None:
        self.power_kw = min(self.power_kw, self.needed_kwh / hours)
        self.needed_kwh = max(self.needed_kwh - self.power_kw * hours, 0.0)
        self.drawn_kwh += self.power_kw * hours
        self._begun |= self.unbroken and self.power_kw > 0

    def decide(self, now: float, told_kw: float | None) -> None:
        """With no command it draws all that it can."""
        if (closes := self.window(now)) != self._closes:
            self._closes, self.needed_kwh = closes, 0.0 if closes is None else self.energy_kwh
            self._ready_at = now + _BETWEEN_RUNS_S if self._begun and self.power_kw else -math.inf
            self._begun = False
        self.power_kw = self.max_kw * (self.needed_kwh > 0 and now >= self._ready_at)
        if told_kw is not None:
            self.hold_to(told_kw)

    def hold_to(self, most_kw: float) -> None:
        if not self._begun:
            self.power_kw = min(self.power_kw, most_kw) if most_kw > self.min_kw - _ROUNDING_KW else 0.0
