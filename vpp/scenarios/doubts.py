"""Says what may make a run differ from what its author has in mind."""

from collections.abc import Iterator, Sequence
from dataclasses import fields

import numpy as np

from vpp.config.settings import Settings
from vpp.model.fleet import Fleet
from vpp.model.loads import Loads
from vpp.scenarios.sandbox import Sandbox
from vpp.scenarios.scenario import Scenario
from vpp.series.slots import Slots, span
from vpp_drivers.errors import InputError

_OF_BATTERIES = (
    "capacity_kwh",
    "max_charge_kw",
    "max_discharge_kw",
    "charge_efficiency",
    "discharge_efficiency",
    "standby_kw",
    "running_loss_kw",
)
_OF_INVERTERS = ("inverter_limit_kw", "inverter_input_limit_kw", "inverter_pv_share")
_OF_LOADS = tuple(field.name for field in fields(Loads) if field.name not in ("site", "shed_price"))


def doubts(scenario: Scenario, sandbox: Sandbox) -> Iterator[str]:
    """Yields a sentence for each doubt."""
    settings, steps = scenario.first, scenario.script.steps
    if settings.shadow:
        yield "The configuration is in shadow mode, so no battery is commanded."
    for warning in settings.warnings():
        yield f"{warning[0].upper()}{warning[1:]}."
    for feed in settings.feeds:
        if feed.name not in sandbox.watched and not any(step.feed == feed.name for step in steps):
            yield f"The feed {feed.name} is not contacted, so it has no prices. Give them in a step with `feed`."
    if settings.weather is not None and not any(step.has("weather") for step in steps):
        yield "The weather feed is not contacted, so PV is forecast from history. Give a sky in a step with `weather`."
    for market in settings.portfolio.markets:
        awarded = any(step.has("award") or step.post == "/api/awards" for step in steps)
        if market.awards == "desk" and not awarded:
            yield f"The desk awards {market.rules.name}, and no step does. Add a step with `award: 1`."
    yield from _unreadable_prices(scenario)
    yield from _changed_homes(scenario)
    set_at_once = {key for step in steps if step.at == 0 and not step.has("site") for key in step.model_fields_set}
    if not set_at_once >= {"load_kw", "pv_kw"} and not _profiles_cover(scenario):
        yield "`profiles` does not cover the whole scenario, so homes have a made-up load and PV where it has none."


def _profiles_cover(scenario: Scenario) -> bool:
    if (profiles := scenario.first.profiles) is None:
        return False
    return profiles.gap(Slots(scenario.start, scenario.script.duration, 1)) is None


def _unreadable_prices(scenario: Scenario) -> Iterator[str]:
    feeds = {feed.name: feed for settings in scenario.settings.values() for feed in settings.feeds}
    for number, data in scenario.feed_data.items():
        step = scenario.script.steps[number]
        try:
            feeds[step.feed or ""].decode(data)
        except InputError as error:
            yield f"The feed cannot read {step.file}, which it is given at {span(step.at)}: {error.problem}."


def _changed_homes(scenario: Scenario) -> Iterator[str]:
    first_seen: dict[str, object] = {}
    for path, settings in scenario.settings.items():
        changed = [
            site for site, devices in _devices(settings).items() if first_seen.setdefault(site, devices) != devices
        ]
        if changed:
            sites = ", ".join(changed[:5])
            yield f"{path.name} gives {sites} other devices or addresses, but a home keeps its first ones."


def _devices(settings: Settings) -> dict[str, object]:
    """Returns what each site's simulated home is built from, and where it is reached."""
    fleet, direct = settings.portfolio.fleet, {site.id: site for site in settings.direct_sites}
    batteries, inverters, loads = _batteries(fleet), _inverters(fleet), _rows(fleet.loads, _OF_LOADS)
    on_mqtt = str(settings.broker), settings.topics
    return {
        site: (
            batteries[fleet.batteries_of(row)],
            inverters[row],
            {loads[load] for load in fleet.loads.rows_of(row)},
            [(str(b), b.profile.family) for b in direct[site].batteries] if site in direct else on_mqtt,
        )
        for row, site in enumerate(fleet.sites.id.tolist())
    }


def _batteries(fleet: Fleet) -> list[object]:
    """A taper is padded to the fleet's longest, and the padding is no part of it."""
    batteries = fleet.batteries
    steps = zip(batteries.taper_soc.tolist(), batteries.taper_kw.tolist(), strict=True)
    tapers = [[(soc, kw) for soc, kw in zip(socs, kws, strict=True) if soc < 1] for socs, kws in steps]
    return list(zip(_rows(batteries, _OF_BATTERIES), tapers, strict=True))


def _inverters(fleet: Fleet) -> list[object]:
    """An export limit is the device's own only where the inverter holds it by itself."""
    held_kw = np.where(fleet.sites.curtails_at_export_limit, fleet.sites.export_limit_kw, np.inf)
    return list(zip(_rows(fleet.sites, _OF_INVERTERS), held_kw.tolist(), strict=True))


def _rows(table: object, columns: Sequence[str]) -> list[tuple[object, ...]]:
    return list(zip(*(getattr(table, name).tolist() for name in columns), strict=True))
