"""Says in plain words which terms the homes have, beyond their batteries' ratings."""

from collections.abc import Iterator

import numpy as np

from vpp.config.phrases import range_of
from vpp.model.fleet import Fleet


def terms_in_words(fleet: Fleet) -> Iterator[tuple[str, str]]:
    """Yields a row of label and text for each kind of term that some home has."""
    for label, phrases in (
        ("Inverters", _of_inverters(fleet)),
        ("Permissions", _of_permissions(fleet)),
        ("Losses and taper", _of_batteries(fleet)),
        ("Loads' terms", _of_loads(fleet)),
    ):
        for number, phrase in enumerate(phrases):
            yield "" if number else label, phrase


def _of_inverters(fleet: Fleet) -> Iterator[str]:
    sites = fleet.sites
    yield from _sized(np.isfinite, sites.inverter_limit_kw, "site", "PV and batteries give at most {} kW together")
    yield from _sized(np.isfinite, sites.inverter_input_limit_kw, "site", "the inverter draws at most {} kW")
    if (shared := sites.inverter_pv_share < 1).any():
        percent = range_of(100 * sites.inverter_pv_share[shared])
        yield from _counted(shared, "site", f"{percent} % of the PV goes through the batteries' inverter")
    if (holds := sites.curtails_at_export_limit).any():
        limit = range_of(sites.export_limit_kw[holds])
        yield from _counted(holds, "site", f"the inverter cuts PV by itself, to export at most {limit} kW")


def _of_permissions(fleet: Fleet) -> Iterator[str]:
    sites = fleet.sites
    yield from _counted(~sites.may_charge_from_grid, "site", "the batteries charge only from spare PV")
    yield from _counted(~sites.may_export_from_battery, "site", "the batteries only cover the load")
    yield from _counted(sites.export_only_solar, "site", "each day's export is no more than its PV has made")


def _of_batteries(fleet: Fleet) -> Iterator[str]:
    batteries = fleet.batteries
    yield from _sized(np.sign, batteries.standby_kw, "battery", "{} kW are drawn from the house at all times")
    yield from _sized(np.sign, batteries.running_loss_kw, "battery", "{} kW are lost while charging or discharging")
    if (tapers := batteries.tapers).any():
        percent, least_kw = 100 * batteries.untapered_soc[tapers], batteries.taper_kw[tapers].min(axis=1)
        yield from _counted(
            tapers, "battery", f"charging slows above {range_of(percent)} %, down to {range_of(least_kw)} kW"
        )


def _of_loads(fleet: Fleet) -> Iterator[str]:
    loads = fleet.loads
    yield from _sized(np.sign, loads.min_kw * ~loads.unbroken, "load", "off, or at least {} kW")
    if loads.unbroken.any():
        minutes = range_of(np.round(60 * loads.energy_kwh / loads.max_kw)[loads.unbroken])
        yield from _counted(loads.unbroken, "load", f"once started, a run goes on unbroken for {minutes} minutes")
    yield from _counted(~loads.may_use_battery, "load", "no power comes from the batteries")


def _sized(is_set: np.ufunc, values: np.ndarray, noun: str, text: str) -> Iterator[str]:
    if (have := is_set(values) > 0).any():
        yield from _counted(have, noun, text.format(range_of(values[have])))


def _counted(have: np.ndarray, noun: str, text: str) -> Iterator[str]:
    if count := np.count_nonzero(have):
        nouns = noun if count == 1 else "batteries" if noun == "battery" else f"{noun}s"
        yield f"{count:,} {nouns}: {text}"
