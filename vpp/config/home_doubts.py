"""Finds terms of a home that are allowed, but were most likely typed in another unit, or cannot be met."""

from collections.abc import Iterator

import numpy as np

from vpp.config.fleet import ConfiguredFleet
from vpp.config.phrases import and_others
from vpp.config.rows import ARRAY_COLUMNS, Rows
from vpp.model.fleet import Batteries, Fleet
from vpp_drivers.config.document import Document

_MOST_LOSS_SHARE, _MOST_LOSS_KW = 0.1, 0.3  # a home battery loses 0.01 to 0.2 kW, so both are passed only by mistake
_TAPER_IN_WATTS = 10  # times max_charge_kw; a step just above that may be shared with a larger battery
_TRANSFORMER_KW = 1000


def doubts_of_homes(rows: Rows, configured: ConfiguredFleet) -> Iterator[str]:
    """Each note starts with the place of the first such value."""
    fleet, battery = configured.fleet, np.argsort(configured.row)
    site = fleet.batteries.site[battery]
    yield from _of_limits(rows, _rated_kw(fleet)[site])
    yield from _of_capacities(rows, fleet.batteries.rated_kw[battery])
    yield from _of_losses(rows, fleet.batteries.rated_kw[battery])
    yield from _of_tapers(rows, fleet.batteries, battery)
    most_kw = _most_flow_kw(fleet)[site]
    yield from _in_watts(rows, "peak_so_far_kw", most_kw)
    for kwp, tilt, azimuth in ARRAY_COLUMNS:
        yield from _in_watts(rows, kwp, most_kw)
        in_radians = (rows.columns[tilt] > 0) & (rows.columns[tilt] < np.pi / 2) & (rows.columns[tilt] % 1 > 0)
        in_radians &= (rows.columns[azimuth] > 0) & (rows.columns[azimuth] < 2 * np.pi)
        yield from _noted(rows, in_radians, tilt, "{} and its azimuth look like radians", "give both in degrees")


def doubts_of_feeders(fleet: Fleet, document: Document) -> Iterator[str]:
    """A feeder may also serve homes that are not in the fleet, so it is given the room of a street's transformer."""
    if not len(feeders := fleet.feeders):
        return
    most_kw = _TRANSFORMER_KW + fleet.by_feeder @ _most_flow_kw(fleet)
    for key in ("import_limit_kw", "export_limit_kw"):
        limit_kw = getattr(feeders, key)
        wrong = suggests_watts(limit_kw, most_kw) & np.isin(np.arange(len(feeders)), fleet.sites.feeder)
        for row in np.flatnonzero(wrong)[:1]:
            problem = f"{limit_kw[row]:g} kW is far beyond its sites' ratings{and_others(int(wrong.sum()), 'feeder')}"
            yield f"{document.place('feeders', feeders.id[row], key)}: {problem}; {watts_mend(limit_kw[row])}"


def most_load_kw(fleet: Fleet) -> np.ndarray:
    """[site]: the largest power that one of its loads is believed to have."""
    return np.maximum(_most_connection_kw(_rated_kw(fleet)), believed_limit_kw(fleet))


def believed_limit_kw(fleet: Fleet) -> np.ndarray:
    """[site]: the larger limit of its connection, or zero. One that may be in watts says nothing of the site's size."""
    limits_kw = np.array([fleet.sites.import_limit_kw, fleet.sites.export_limit_kw])
    return np.max(limits_kw, axis=0, where=limits_kw <= _most_connection_kw(_rated_kw(fleet)), initial=0)


def _rated_kw(fleet: Fleet) -> np.ndarray:
    return fleet.by_site @ fleet.batteries.rated_kw


def _most_flow_kw(fleet: Fleet) -> np.ndarray:
    return np.maximum(_most_equipment_kw(_rated_kw(fleet)), 2 * believed_limit_kw(fleet))


def _most_equipment_kw(rated_kw: np.ndarray) -> np.ndarray:
    """It is 150 kW beside a battery of 5 kW: above any home's inverter or roof, and below one module in watts."""
    return 20 * rated_kw + 50


def _most_connection_kw(rated_kw: np.ndarray) -> np.ndarray:
    """A small battery may stand in a large building, so a connection is given more room."""
    return 100 * rated_kw + 100


def _of_limits(rows: Rows, rated_kw: np.ndarray) -> Iterator[str]:
    for column in ("import_limit_kw", "export_limit_kw"):
        yield from _in_watts(rows, column, _most_connection_kw(rated_kw))
    for column in ("inverter_limit_kw", "inverter_input_limit_kw"):
        yield from _in_watts(rows, column, _most_equipment_kw(rated_kw))
    shut = rows.columns["inverter_limit_kw"] == 0
    yield from _noted(rows, shut, "inverter_limit_kw", "at 0 the inverter gives nothing", "for no limit, leave it out")


def _of_capacities(rows: Rows, rated_kw: np.ndarray) -> Iterator[str]:
    """No home battery takes a hundred hours to empty."""
    capacity_kwh = rows.columns["capacity_kwh"]
    wrong = suggests_watts(capacity_kwh, 100 * rated_kw + 100) & (rated_kw > 0)
    mend = f"if it is in watt-hours, give {capacity_kwh[wrong.argmax()] / 1000:g}"
    yield from _noted(rows, wrong, "capacity_kwh", "{} kWh is far beyond the battery's power", mend)


def _of_losses(rows: Rows, rated_kw: np.ndarray) -> Iterator[str]:
    most_kw = np.maximum(_MOST_LOSS_SHARE * rated_kw, _MOST_LOSS_KW)
    for column in ("standby_kw", "running_loss_kw"):
        problem, mend = "{} kW is over a tenth of the battery's power", "give kW, such as 0.03 for 30 W"
        yield from _noted(rows, rows.columns[column] > most_kw, column, problem, mend)


def _of_tapers(rows: Rows, batteries: Batteries, battery: np.ndarray) -> Iterator[str]:
    """`battery` has each row's battery."""
    fastest_kw = np.max(batteries.taper_kw, axis=1, where=np.isfinite(batteries.taper_kw), initial=0)
    in_watts = (fastest_kw > _TAPER_IN_WATTS * batteries.max_charge_kw) & (batteries.max_charge_kw > 0)
    problem, mend = "a step is far above max_charge_kw, so it does nothing", "give its power in kW, not watts"
    yield from _noted(rows, in_watts[battery], "charge_taper", problem, mend)
    always = batteries.tapers & (batteries.untapered_soc <= batteries.min_soc)
    problem = "it starts at or below min_soc, so the battery never takes max_charge_kw"
    yield from _noted(rows, always[battery], "charge_taper", problem, "give above_soc as a fraction: 0.8 for 80 %")


def suggests_watts(values: np.ndarray, most: np.ndarray) -> np.ndarray:
    """A value that is too large even in watts stands for no limit."""
    return (values > most) & (values / 1000 <= most)


def watts_mend(value: float) -> str:
    return f"if it is in watts, give {value / 1000:g}"


def _in_watts(rows: Rows, column: str, most_kw: np.ndarray) -> Iterator[str]:
    values = rows.columns[column]
    wrong = suggests_watts(values, most_kw)
    problem = "{} kW is far beyond the site's ratings"
    yield from _noted(rows, wrong, column, problem, watts_mend(values[wrong.argmax()]))


def _noted(rows: Rows, wrong: np.ndarray, column: str, problem: str, mend: str) -> Iterator[str]:
    """Yields one note for all the wrong rows. `{}` in the problem stands for the first one's value."""
    for row in np.flatnonzero(wrong)[:1].tolist():
        if "{}" in problem:
            problem = problem.replace("{}", f"{rows.columns[column][row]:g}")
        others = and_others(len(set(rows.columns["id"][wrong])), "site")
        yield f"{rows.place(row, column)}: {problem}{others}; {mend}"
