"""Finds terms of a home that are allowed, but were most likely typed in another unit, or cannot be met."""

from collections.abc import Iterator

import numpy as np

from vpp.config.fleet import ConfiguredFleet
from vpp.config.phrases import and_others
from vpp.config.rows import ARRAY_COLUMNS, Rows
from vpp.model.fleet import Batteries, Fleet

_MOST_LOSS_SHARE, _MOST_LOSS_KW = 0.1, 0.3  # a home battery loses 0.01 to 0.2 kW, so both are passed only by mistake
_TAPER_IN_WATTS = 10  # times max_charge_kw; a step just above that may be shared with a larger battery
_LEAST_CHARGING_A = 6  # of a car, by IEC 61851


def doubts_of_homes(rows: Rows, configured: ConfiguredFleet) -> Iterator[str]:
    """Each note starts with the place of the first such value."""
    fleet, battery = configured.fleet, np.argsort(configured.row)
    site = fleet.batteries.site[battery]
    yield from _of_limits(rows, _rated_kw(fleet)[site])
    yield from _of_losses(rows, fleet.batteries.rated_kw[battery])
    yield from _of_tapers(rows, fleet.batteries, battery)
    most_kw = np.maximum(_most_equipment_kw(_rated_kw(fleet)), 2 * believed_limit_kw(fleet))[site]
    yield from _in_watts(rows, "peak_so_far_kw", most_kw)
    for kwp, tilt, azimuth in ARRAY_COLUMNS:
        yield from _in_watts(rows, kwp, most_kw)
        in_radians = (rows.columns[tilt] > 0) & (rows.columns[tilt] < np.pi / 2) & (rows.columns[tilt] % 1 > 0)
        in_radians &= (rows.columns[azimuth] > 0) & (rows.columns[azimuth] < 2 * np.pi)
        yield from _noted(rows, in_radians, tilt, "{} and its azimuth look like radians", "give both in degrees")


def doubts_of_loads(fleet: Fleet) -> Iterator[str]:
    loads = fleet.loads
    most_kw = np.maximum(_most_connection_kw(_rated_kw(fleet)), believed_limit_kw(fleet))[loads.site]
    window_h = (loads.closes_s - loads.opens_s) / 3600
    fitting_kwh = loads.max_kw * window_h

    def first(wrong: np.ndarray, key: str) -> Iterator[tuple[int, str, str]]:
        for row in np.flatnonzero(wrong)[:1]:
            name = f"{fleet.sites.id[loads.site[row]]}/{loads.id[row]}"
            yield (
                row,
                f"the load {name} has {key}: {getattr(loads, key)[row]:g}",
                and_others(int(wrong.sum()), "load"),
            )

    for key, power_kw in (("max_kw", loads.max_kw), ("min_kw", loads.min_kw)):
        for row, value, others in first(_suggests_watts(power_kw, most_kw), key):
            yield f"{value}, far beyond its site's ratings{others}; {_watts_mend(power_kw[row])}"
    for _, value, others in first((loads.min_kw == _LEAST_CHARGING_A) & (loads.max_kw > loads.min_kw), "min_kw"):
        yield f"{value}, which looks like a car's 6 A{others}; at 230 V give 1.4 for one phase, or 4.1 for three"

    # A load that may be shed can give a large need on purpose, to run throughout.
    in_wh = _suggests_watts(loads.energy_kwh, 20 * fitting_kwh) & (loads.energy_kwh / 1000 <= fitting_kwh)
    unmet = np.isinf(loads.shed_price) & (loads.energy_kwh > fitting_kwh * (1 + 1e-9))
    for wrong in (in_wh, unmet & ~in_wh):
        for row, value, others in first(wrong, "energy_kwh"):
            fits = f"only {fitting_kwh[row]:g} kWh fit its window of {window_h[row]:.3g} h at {loads.max_kw[row]:g} kW"
            mend = "lower it, widen the window, or raise max_kw"
            if in_wh[row]:
                mend = f"if it is in watt-hours, give {loads.energy_kwh[row] / 1000:g}"
            yield f"{value}, but {fits}{others}; {mend}"


def believed_limit_kw(fleet: Fleet) -> np.ndarray:
    """[site]: the larger limit of its connection, or zero. One that may be in watts says nothing of the site's size."""
    limits_kw = np.array([fleet.sites.import_limit_kw, fleet.sites.export_limit_kw])
    return np.max(limits_kw, axis=0, where=limits_kw <= _most_connection_kw(_rated_kw(fleet)), initial=0)


def _rated_kw(fleet: Fleet) -> np.ndarray:
    return fleet.by_site @ fleet.batteries.rated_kw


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


def _suggests_watts(values: np.ndarray, most: np.ndarray) -> np.ndarray:
    """A value that is too large even in watts stands for no limit."""
    return (values > most) & (values / 1000 <= most)


def _watts_mend(value: float) -> str:
    return f"if it is in watts, give {value / 1000:g}"


def _in_watts(rows: Rows, column: str, most_kw: np.ndarray) -> Iterator[str]:
    values = rows.columns[column]
    wrong = _suggests_watts(values, most_kw)
    problem = "{} kW is far beyond the site's ratings"
    yield from _noted(rows, wrong, column, problem, _watts_mend(values[wrong.argmax()]))


def _noted(rows: Rows, wrong: np.ndarray, column: str, problem: str, mend: str) -> Iterator[str]:
    """Yields one note for all the wrong rows. `{}` in the problem stands for the first one's value."""
    for row in np.flatnonzero(wrong)[:1].tolist():
        if "{}" in problem:
            problem = problem.replace("{}", f"{rows.columns[column][row]:g}")
        others = and_others(len(set(rows.columns["id"][wrong])), "site")
        yield f"{rows.place(row, column)}: {problem}{others}; {mend}"
