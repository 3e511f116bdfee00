"""Finds how many points one request to InfluxDB should hold."""

USUAL_POINTS = 5000  # as InfluxData advises
_MOST_POINTS = 50_000  # about 5 MB uncompressed, where InfluxDB 3 takes 10 MB
_FEWEST_AFTER_A_TIMEOUT = 100
_HELD_FOR_REQUESTS = 10


class RequestSize:
    """It doubles while full requests are answered in good time, and shrinks when one is too large or too slow.

    Large requests, and not several at once, keep up with a server that answers once a second. The order of the points
    is then kept, so that the later of two with the same time wins.
    """

    def __init__(self, timeout_s: float) -> None:
        self.points = USUAL_POINTS
        self._good_time_s = timeout_s / 3
        self._held_for = 0  # full requests, so that a limit is not run into at every other one

    def after_success(self, points: int, seconds: float) -> None:
        if points < self.points or seconds > self._good_time_s:
            return
        if self._held_for:
            self._held_for -= 1
        else:
            self.points = min(2 * self.points, _MOST_POINTS)

    def after_too_large(self, points: int) -> None:
        self._shrink(max(points // 2, 1))

    def after_timeout(self, points: int) -> None:
        """A timeout costs far more than a refusal, so the step is larger. A small request is not the cause of one."""
        if points > _FEWEST_AFTER_A_TIMEOUT:
            self._shrink(max(points // 4, _FEWEST_AFTER_A_TIMEOUT))

    def _shrink(self, points: int) -> None:
        self.points = points
        self._held_for = _HELD_FOR_REQUESTS
