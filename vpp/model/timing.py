"""The periods and time-outs of control."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Timing:
    period_s: float = 2.0
    command_lifetime_s: float = 300.0
    stale_after_s: float = 60.0
    plan_grace_s: float = 3.0  # a site that appears waits this long for a plan, and is then told to follow its meter

    @property
    def quiet_after_s(self) -> float:
        """A site that has not been heard for this long loses its share of the awards."""
        return min(self.stale_after_s, max(22.0, 2 * self.period_s))

    @property
    def refresh_s(self) -> float:
        """A command is sent again this often, so two in a row can be lost before it expires."""
        return min(self.command_lifetime_s / 3, max(60.0, self.period_s))

    @property
    def revert_s(self) -> int:
        """A device's own timer. It is shorter than what is left of a refreshed command, so it is written only once."""
        return max(1, int(min(self.command_lifetime_s / 3, max(60.0, 3 * self.period_s))))
