"""Says which values a register can hold."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Slot:
    """A register holds multiples of `step` from `lowest` to `highest`, in scaled units. A float's step is zero."""

    lowest: float = -math.inf
    highest: float = math.inf
    step: float = 0.0
    marks: tuple[float, ...] = ()  # values that a reader takes for "absent"

    def nearest(self, value: float) -> float:
        """Returns what the register shows for a value: rounded, and stopped at the ends of its range."""
        value = min(max(value, self.lowest), self.highest)
        return round(self.step * round(value / self.step), 9) if self.step else value

    def holds(self, value: float) -> bool:
        """Says whether a reader gets this very value back."""
        return value not in self.marks and math.isclose(self.nearest(value), value, abs_tol=1e-9)

    def shows(self, held: float, written: float) -> bool:
        """Says whether `held` is what a write of `written` leaves in the register."""
        return math.isclose(held, written, rel_tol=1e-6, abs_tol=0.5001 * self.step + 1e-9)
