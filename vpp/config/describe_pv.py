"""Says in plain words how PV will be forecast."""

from collections.abc import Iterator
from urllib.parse import urlsplit

import numpy as np

from vpp.config.settings import Settings
from vpp.config.weather import WeatherFeed
from vpp.forecast.recorded import Issues
from vpp.forecast.roofs import Roofs
from vpp.series.feeds.open_meteo import CREDIT, FREE_SERVER
from vpp.series.slots import DAY_S, span, stamp

_COMPASS = ("north", "north-east", "east", "south-east", "south", "south-west", "west", "north-west", "up")


def pv_in_words(settings: Settings) -> Iterator[tuple[str, str]]:
    """Reads the recorded forecasts, and so may raise `InputError`."""
    if settings.roofs.has_arrays.any():
        yield from _arrays(settings.roofs)
    if settings.weather is not None:
        yield from _feed(settings.weather)
    if settings.recorded is not None:
        forecasts = settings.recorded.forecasts
        yield "Recorded forecasts", f"{settings.recorded.spec.file}, for backtests"
        for what, issues in (("power", forecasts.power), ("irradiance", forecasts.weather)):
            if issues is not None:
                yield "", f"{what} {_extent(issues)}"
        yield from (("Note", note) for note in settings.recorded.notes)


def _arrays(roofs: Roofs) -> Iterator[tuple[str, str]]:
    having = roofs.has_arrays
    spans = [
        " to ".join(dict.fromkeys(f"{abs(end):g}° {sides[int(end < 0)]}" for end in (degrees.min(), degrees.max())))
        for degrees, sides in ((roofs.latitude[having], "NS"), (roofs.longitude[having], "EW"))
    ]
    where = f"at {having.sum():,} of {len(having):,} sites, at {', '.join(spans)}"
    yield "PV arrays", f"{np.count_nonzero(roofs.kwp):,}, of {roofs.kwp.sum():,.1f} kWp, {where}"
    facing = np.where(roofs.tilt == 0, 8, np.round(roofs.azimuth / 45) % 8).astype(int)
    by_side = zip(_COMPASS, np.bincount(facing.ravel(), roofs.kwp.ravel(), len(_COMPASS)), strict=True)
    yield "", "facing " + ", ".join(f"{side} ({kwp:,.1f} kWp)" for side, kwp in by_side if kwp)


def _feed(feed: WeatherFeed) -> Iterator[tuple[str, str]]:
    cells = f"{len(feed.cells):,} cell{'s' * (len(feed.cells) != 1)} of {feed.cell_deg:g}°"
    calls = f"{len(feed.cells) * DAY_S / feed.every_s:,.0f} of {feed.calls_per_day:,} calls a day"
    server = f"{urlsplit(feed.source.server).hostname}{', with a key' * bool(feed.source.key)}"
    yield (
        "Weather",
        f"{server}: {cells}, each every {span(feed.every_s)} and fresh for {span(feed.fresh_for_s)}; {calls}",
    )
    yield "", CREDIT
    if feed.source.server == FREE_SERVER:
        yield "Note", "Open-Meteo's free server is for non-commercial use; for any other, give forecast.weather.token"


def _extent(issues: Issues) -> str:
    sites = f"for {(issues.of_site >= 0).sum():,} of {len(issues.of_site):,} sites"
    times = f"from {stamp(issues.start_ms.min() / 1000)} to {stamp(issues.end_ms.max() / 1000)}"
    return f"{sites}, {times}; issued from {stamp(issues.issued.min())} to {stamp(issues.issued.max())}"
