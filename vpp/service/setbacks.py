"""Remembers which stages of planning have hung or crashed, so that the next plans do not wait for them again."""

from typing import NamedTuple

from vpp.planning.options import Stage

_FIRST_REST_S, _LONGEST_REST_S = 3600.0, 86_400.0


class _Setback(NamedTuple):
    how: str
    time: float
    rest_s: float


class Setbacks:
    """A stage rests for an hour. If it fails again within a day of its return it rests twice as long, up to a day."""

    def __init__(self) -> None:
        self._latest: dict[Stage, _Setback] = {}

    def add(self, stage: Stage, how: str, now: float) -> None:
        last, rest_s = self._latest.pop(stage, None), _FIRST_REST_S
        if last is not None and now < last.time + last.rest_s + _LONGEST_REST_S:
            rest_s = min(2 * last.rest_s, _LONGEST_REST_S)
        self._latest[stage] = _Setback(how, now, rest_s)

    def avoided(self, now: float) -> dict[Stage, str]:
        """Returns the stages that are resting, with how each failed, the earliest first."""
        return {stage: last.how for stage, last in self._latest.items() if now < last.time + last.rest_s}
