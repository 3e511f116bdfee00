"""Sets what each site did beside what it would have done outside the programme, running for self-consumption."""

from dataclasses import dataclass

import numpy as np

from vpp.metering.flows import Flows
from vpp.model.fleet import Batteries, Fleet
from vpp.planning.baseline import self_consume
from vpp.planning.portfolio import Portfolio


@dataclass(frozen=True)
class Conduct:
    """[site, slot]. What is not known adds nothing here; `Comparison` says where that is."""

    imported_kwh: np.ndarray  # as the tariff nets it
    exported_kwh: np.ndarray
    battery_kwh: np.ndarray
    aging_cost: np.ndarray


@dataclass(frozen=True)
class Comparison:
    billed: np.ndarray  # [site, slot]: the meter's energy is known
    compared: np.ndarray  # [site, slot]: and so is that of every battery
    net_load_kwh: np.ndarray  # [site, slot]
    inside: Conduct
    outside: Conduct
    left_short_kwh: np.ndarray  # [site]: how much less its batteries can deliver at the end than they could outside


def compare(portfolio: Portfolio, flows: Flows) -> Comparison:
    """Where only the meter is known, the site is taken to have done the same outside, as a silent site does."""
    fleet, hours = portfolio.fleet, flows.slots.step_h
    batteries, sites = fleet.batteries, fleet.sites
    grid_kwh = flows.imported_kwh - flows.exported_kwh
    billed = ~np.isnan(grid_kwh)
    unread = np.isnan(flows.battery_kwh + flows.aging_cost + flows.start_soc + flows.end_soc)
    compared = billed & (fleet.by_site @ unread.astype(float) == 0)

    def of_sites(values: np.ndarray) -> np.ndarray:
        return np.where(compared, fleet.by_site @ values, 0)

    battery_kwh, instant = of_sites(flows.battery_kwh), portfolio.instant_netting[:, None]
    inside = Conduct(
        np.where(billed, np.where(instant, flows.imported_kwh, np.maximum(grid_kwh, 0)), 0),
        np.where(billed, np.where(instant, flows.exported_kwh, np.maximum(-grid_kwh, 0)), 0),
        battery_kwh,
        of_sites(flows.aging_cost),
    )

    net_load_kwh = np.where(compared, grid_kwh + battery_kwh - flows.curtailed_kwh, 0)
    power_kw, short_kwh = _self_consumption(batteries, flows, net_load_kwh / hours, compared[batteries.site])
    own_kwh = of_sites(hours * power_kw)
    most_export_kwh = hours * np.where(sites.pv_curtailable, sites.export_limit_kw, np.inf)[:, None]
    outside = Conduct(
        np.where(compared, np.maximum(net_load_kwh - own_kwh, 0), inside.imported_kwh),
        np.where(compared, np.clip(own_kwh - net_load_kwh, 0, most_export_kwh), inside.exported_kwh),
        own_kwh,
        of_sites(hours * batteries.aging.hourly_cost(power_kw)),
    )
    return Comparison(billed, compared, net_load_kwh, inside, outside, _deliverable_kwh(fleet, short_kwh))


def _self_consumption(
    batteries: Batteries, flows: Flows, net_load_kw: np.ndarray, known: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each unbroken run of readings starts from the true charge. Also how much fuller than the truth the runs end."""
    padded = np.pad(known, ((0, 0), (1, 1)))
    starts, ends = known & ~padded[:, :-2], known & ~padded[:, 2:]
    power_kw, (energy_kwh, fuller_kwh) = np.zeros(known.shape), np.zeros((2, len(batteries)))
    for slot in range(len(flows.slots)):
        energy_kwh = np.where(starts[:, slot], flows.start_soc[:, slot] * batteries.capacity_kwh, energy_kwh)
        power_kw[:, slot], energy_kwh = self_consume(batteries, energy_kwh, net_load_kw[:, slot], flows.slots.step_h)
        fuller_kwh += np.where(ends[:, slot], energy_kwh - flows.end_soc[:, slot] * batteries.capacity_kwh, 0)
    return power_kw, fuller_kwh


def _deliverable_kwh(fleet: Fleet, short_kwh: np.ndarray) -> np.ndarray:
    """An owner is not charged for a battery left fuller, so the promise holds in cash too."""
    return np.maximum(fleet.by_site @ (short_kwh * fleet.batteries.discharge_efficiency), 0)
