"""Puts powers and times into the words of the API's sentences."""

from datetime import datetime

from vpp.service.dispatcher import Dispatcher

STILL_KW = 0.05


def move(kw: float) -> str:
    """Returns what follows "to" in a sentence, such as "charge 2.0 kW"."""
    return "rest" if abs(kw) < STILL_KW else f"{'discharge' if kw > 0 else 'charge'} {abs(kw):.1f} kW"


def local_time(service: Dispatcher, time: float) -> str:
    """Gives the date unless the time is near, and the year if it is far off."""
    ahead_h = abs(time - service.last.time) / 3600
    spelling = "%H:%M" if ahead_h < 20 else "%d %b %H:%M" if ahead_h < 24 * 180 else "%d %b %Y %H:%M"
    return datetime.fromtimestamp(time, service.settings.portfolio.zone).strftime(spelling)
