"""Measures each battery's answer to the activations, and benches one that does not give it."""

from collections import deque
from collections.abc import Mapping, Sequence

import numpy as np

from vpp.model.fleet import Fleet
from vpp.model.obligations import Obligation
from vpp.model.rows import RowState, per_battery
from vpp_drivers.law import activated_kw, clip

_LATEST_ANSWER_S = 10.0
_FAILS_AFTER_S = 10.0
_BENCHED_FOR_S = 300.0
_NOISE_KW = 0.1


class ResponseWatch(RowState):
    """Judges by measured power, never by acknowledgement."""

    benched_until: np.ndarray = per_battery(-np.inf)
    _failing_s: np.ndarray = per_battery(0.0)
    _followed_at: np.ndarray = per_battery(-np.inf)  # when it was last meant to follow a signal

    def __init__(self, fleet: Fleet, command_lifetime_s: float) -> None:
        super().__init__(fleet)
        self._lifetime_s = command_lifetime_s
        self._asked: deque[tuple[float, Mapping[str, float]]] = deque()

    def judge(
        self,
        now: float,
        awards: Sequence[Obligation],
        held_kw: Mapping[str, np.ndarray],
        response_kw: np.ndarray,
        unconfirmed: np.ndarray,
    ) -> dict[str, float]:
        """Returns the response to each product. `response_kw` is power beyond the base, or NaN if it is not known.

        A battery whose command is `unconfirmed` may go on with a band that has been taken from it, and that counts.
        """
        last_time, last_shares = self._asked[-1] if self._asked else (now, {})
        self._asked.append((now, {award.rules.name: award.share for award in awards}))
        # The first one that is kept is what was being asked when the time to answer began.
        while self._asked[0][0] > now or (len(self._asked) > 1 and now - self._asked[1][0] >= _LATEST_ANSWER_S):
            self._asked.popleft()
        self._bench(now, min(now - last_time, _FAILS_AFTER_S), held_kw, response_kw)

        # With several products running, each is credited with what is left once the others have had their due.
        delivered_kw = {}
        for award in awards:
            name = award.rules.name
            if award.rules.follows_signal:
                own_kw = response_kw - activated_kw(held_kw, {**last_shares, name: 0})
                self._followed_at = np.where(held_kw[name] > 0, now, self._followed_at)
                counted = (held_kw[name] > 0) | (unconfirmed & (np.abs(now - self._followed_at) < self._lifetime_s))
            else:
                others_kw = {other: kw for other, kw in held_kw.items() if other != name}
                own_kw = response_kw - self.explained_kw(others_kw, response_kw - award.share * held_kw[name])
                counted = np.full(len(own_kw), bool(last_shares.get(name)))
            delivered_kw[name] = float(own_kw.sum(where=counted & ~np.isnan(own_kw)))
        return delivered_kw

    def explained_kw(self, held_kw: Mapping[str, np.ndarray], response_kw: np.ndarray) -> np.ndarray:
        """Returns as much of a response as these bands explain, since a battery may be answering any recent share."""
        return clip(response_kw, *self._recently_asked_kw(held_kw))

    def _recently_asked_kw(self, held_kw: Mapping[str, np.ndarray]) -> tuple[np.ndarray | float, np.ndarray | float]:
        recent = {name: [shares.get(name, 0.0) for _, shares in self._asked] for name in held_kw}
        lowest_kw = activated_kw(held_kw, {name: min(shares) for name, shares in recent.items()})
        return lowest_kw, activated_kw(held_kw, {name: max(shares) for name, shares in recent.items()})

    def _bench(self, now: float, step_s: float, held_kw: Mapping[str, np.ndarray], response_kw: np.ndarray) -> None:
        """A slow battery may be answering any recent value. It fails when it gives under half of the least of them."""
        least_kw = clip(0, *self._recently_asked_kw(held_kw))
        telling = (np.abs(least_kw) > _NOISE_KW) & ~np.isnan(response_kw)
        failing = telling & (response_kw * np.sign(least_kw) < np.abs(least_kw) / 2)
        self._failing_s = np.where(failing, self._failing_s + step_s, self._failing_s * ~telling)
        if (failed := self._failing_s > _FAILS_AFTER_S).any() or step_s < 0:
            self._failing_s = self._failing_s * ~failed
            latest = now + _BENCHED_FOR_S  # also if the clock has been set back
            self.benched_until = np.where(failed, latest, np.minimum(self.benched_until, latest))
