"""Cuts off a site that sends too many messages."""

from collections import Counter

from vpp_drivers.driver import Clock

_MOST_A_SECOND = 50
FLOODING = f"it sends over {_MOST_A_SECOND} messages a second"


class FloodGuard:
    """Counts each site's messages in the present second."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._second = 0
        self._heard = Counter[str]()

    def floods(self, site: str) -> bool:
        """Counts one more message, and returns whether it is one too many."""
        if (second := int(self._clock())) != self._second:
            self._second = second
            self._heard = Counter()
        self._heard[site] += 1
        return self._heard[site] > _MOST_A_SECOND
