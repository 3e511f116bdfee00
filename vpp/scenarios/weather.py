"""Plays the weather feed, which forecasts the share of a clear sky's light that the script gives."""

import numpy as np

from vpp.scenarios.scenario import Cue
from vpp.scenarios.script import DOWN
from vpp.series.feeds.fetch import FeedError
from vpp.series.feeds.open_meteo import OpenMeteo, PointWeather
from vpp.series.sky import HOUR_S, QUANTITIES, hours_over
from vpp.series.slots import Slots, to_index

_SAMPLES_AN_HOUR = 12


class ScriptedWeather:
    """While no step speaks of the weather, the feed answers that it knows nothing."""

    def __init__(self) -> None:
        self._lasting: dict[int, float | str | None] = {}  # by the step's number, in the order in which they began

    @property
    def is_down(self) -> bool:
        return self._latest == DOWN

    def take(self, event: Cue) -> None:
        if event.begins:
            self._lasting[event.number] = event.step.weather
        else:
            del self._lasting[event.number]

    async def ask(self, source: OpenMeteo, latitude: float, longitude: float, now: float) -> PointWeather:
        """Tells nothing of the past, since the homes' history owes nothing to this sky."""
        if self.is_down:
            raise FeedError("is down, as the script says")
        hours = hours_over(now, now + source.ahead_s)
        values = np.full((len(QUANTITIES), len(hours)), np.nan, dtype=np.float32)
        if isinstance(share := self._latest, float):
            values[0] = share * _clear_sky_w_m2(latitude, longitude, hours)
        return PointWeather(now, hours.start, values)

    @property
    def _latest(self) -> float | str | None:
        return next(reversed(self._lasting.values()), None)


def _clear_sky_w_m2(latitude: float, longitude: float, hours: Slots) -> np.ndarray:
    """Returns each hour's mean irradiance on level ground, by Haurwitz's model."""
    from pvlib import clearsky, solarposition  # it is slow to load

    step_s = HOUR_S // _SAMPLES_AN_HOUR
    times = to_index(Slots(hours.start, step_s, _SAMPLES_AN_HOUR * len(hours)).starts + step_s / 2)
    zenith = solarposition.get_solarposition(times, latitude, longitude)["apparent_zenith"]
    return clearsky.haurwitz(zenith)["ghi"].to_numpy().reshape(len(hours), -1).mean(axis=1)
