"""Random small problems, for property tests."""

from dataclasses import replace
from zoneinfo import ZoneInfo

import numpy as np

from tests.support.build import problem, product
from vpp.model.aging import Segment
from vpp.model.allowances import CLOSED, EXPORTED, IMPORTED, Allowances
from vpp.model.events import Event
from vpp.model.loads import Loads, Needs
from vpp.planning.peak import PeakCharge
from vpp.planning.problem import SolarCredit


def penalty(plan):
    """Prices a plan's shortfalls as docs/model.md does, so that plans which miss different limits can be compared."""
    weighted_kwh = sum(
        (100 if short.kind == "market" else 1000) * short.energy_kwh for short in plan.outcome.shortfalls
    )
    return plan.problem.price_scale * weighted_kwh


def missed_kwh(plan):
    """By how much it misses the limits of sites, feeders and events, and the needs of loads."""
    return sum(short.energy_kwh for short in plan.outcome.shortfalls if short.kind != "market")


def penalised_cost(plan):
    """A shortfall leaves out slots that miss a site's limit by under 1 W, and at its price even those would show."""
    if not plan.outcome.shortfalls:
        return plan.outcome.costs.total
    problem, grid_kw = plan.problem, plan.outcome.grid_kw
    sites = problem.fleet.sites
    excess_kw = np.maximum(grid_kw - sites.import_limit_kw[:, None], -grid_kw - sites.export_limit_kw[:, None])
    unnamed_kwh = problem.slots.step_h * excess_kw[(excess_kw > 0) & (excess_kw <= 1e-3)].sum()
    return plan.outcome.costs.total + penalty(plan) + 1000 * problem.price_scale * unnamed_kwh


def with_further_terms(given, seed):
    rng, sites, slots = np.random.default_rng(seed), given.fleet.sites, given.slots
    count, scale = len(sites), given.price_scale
    sites = replace(
        sites,
        may_charge_from_grid=rng.random(count) < 0.7,
        may_export_from_battery=rng.random(count) < 0.7,
        enrolment=rng.integers(0, 16, count),
    )
    period = slots.edges[np.sort(rng.choice(len(slots), 2, replace=False))]
    return replace(
        given,
        fleet=replace(given.fleet, sites=sites),
        products=tuple(replace(p, rules=replace(p.rules, offer_step_kw=rng.choice([0, 1.5]))) for p in given.products),
        energy_price=scale * rng.uniform(-0.1, 0.5, len(slots)),
        peak=PeakCharge(scale * rng.uniform(0, 2, count) * (rng.random(count) < 0.5), rng.uniform(0, 4, count)),
        events=(Event("e", *period, int(rng.integers(-1, 1)), reduction_kw=rng.uniform(0, 2), price_per_kwh=scale),),
    )


def random_problem(seed, currency=1.0, slots=8, most_sites=3):
    """All at once: negative prices, export above import, tight limits, batteries outside their windows."""
    rng = np.random.default_rng(seed)
    sites = int(rng.integers(1, most_sites + 1))
    site = np.repeat(np.arange(sites), rng.integers(1, 3, sites))
    count = len(site)

    def limits(low, high):
        return np.where(rng.random(sites) < 0.5, rng.uniform(low, high, sites), np.inf)

    buy = rng.uniform(-0.1, 0.5, (2, slots))
    products = [
        product(
            name,
            currency * rng.uniform(0, 0.15, slots),
            count,
            slots_a_block=2,
            backing_h=rng.choice([0, 0.25, 1]),
            wear=currency * 0.006 * (name == "regulation"),
            committed=np.where(rng.random(slots // 2) < 0.2, rng.uniform(0, 6), np.nan),
            min_offer_kw=rng.choice([0, 3]),
            max_offer_kw=rng.choice([6, np.inf]),
        )
        for name in ("regulation", "reserve")
        if rng.random() < 0.6
    ]
    return problem(
        currency * buy,
        currency * (buy - rng.uniform(-0.05, 0.3, (2, slots))),
        load=rng.uniform(0, 5, (sites, slots)),
        pv=np.maximum(rng.uniform(-6, 8, (sites, slots)), 0),
        soc=rng.uniform(0, 1, count),
        terminal=currency * rng.uniform(0, 0.3),
        products=products,
        step_s=rng.choice([900, 3600]),
        site=site,
        feeders=[(rng.uniform(2, 6) * sites, rng.uniform(2, 6) * sites)],
        feeder=rng.integers(-1, 1, sites),
        tariff=rng.integers(0, 2, sites),
        aging=(Segment(0.2, currency * 0.005), Segment(np.inf, currency * 0.03)),
        capacity_kwh=rng.uniform(4, 20, count),
        max_charge_kw=rng.uniform(1, 6, count),
        max_discharge_kw=rng.uniform(1, 6, count),
        charge_efficiency=rng.uniform(0.85, 1, count),
        discharge_efficiency=rng.uniform(0.85, 1, count),
        min_soc=rng.uniform(0, 0.3, count),
        max_soc=rng.uniform(0.8, 1, count),
        import_limit_kw=limits(2, 10),
        export_limit_kw=limits(0, 8),
        inverter_limit_kw=limits(5, 12),
        pv_curtailable=rng.random(sites) < 0.5,
    )


def real_homes(seed, slots=12, most_sites=2, chance=0.3, coupled=False, washers=True):
    """Small homes on a day with PV at its middle. Each has each term of `docs/homes.md` by this chance."""
    rng = np.random.default_rng(seed)
    sites = int(rng.integers(1, most_sites + 1))
    site = np.repeat(np.arange(sites), 1 + (rng.random(sites) < chance / 2))
    count, step_s = len(site), rng.choice([1800, 3600])

    def some(size, low, high, otherwise):
        return np.where(rng.random(size) < chance, rng.uniform(low, high, size), otherwise)

    def flags(chance=chance):
        return rng.random(sites) < chance

    buy = np.repeat(rng.uniform(0.08, 0.5, (sites, slots // 3)), 3, axis=1) - some((sites, 1), 0, 0.15, 0)
    sun = np.maximum(np.sin(np.linspace(-0.6, 3.7, slots)), 0) * rng.uniform(0.5, 1, (sites, slots))
    export_limit_kw, inverter_limit_kw = some(sites, 0, 5, np.inf), some(sites, 3, 6, np.inf)
    names = ("regulation", "reserve") if coupled else ()
    given = problem(
        buy,
        np.repeat(rng.uniform(-0.05, 0.25, (sites, slots // 2)), 2, axis=1),
        load=rng.uniform(0.1, 3, (sites, slots)) + (rng.random((sites, slots)) < 0.1) * 3,
        pv=sun * rng.uniform(2, 10, (sites, 1)),
        soc=rng.uniform(0.05, 1, count),
        terminal=rng.uniform(0.05, 0.25),
        products=[product(name, rng.uniform(0, 0.06, slots), count, 2, backing_h=0.25) for name in names],
        step_s=step_s,
        site=site,
        tariff=np.arange(sites),
        feeders=[(rng.uniform(4, 7) * sites, rng.uniform(3, 7) * sites)] if coupled else (),
        aging=(Segment(0.25, 0.01), Segment(np.inf, 0.02)),
        capacity_kwh=rng.uniform(5, 15, count),
        max_charge_kw=rng.uniform(3, 6, count),
        max_discharge_kw=rng.uniform(3, 6, count),
        charge_efficiency=rng.uniform(0.9, 1, count),
        discharge_efficiency=rng.uniform(0.9, 1, count),
        min_soc=0.1,
        standby_kw=some(count, 0.01, 0.1, 0),
        running_loss_kw=some(count, 0.02, 0.15, 0),
        import_limit_kw=some(sites, 6, 12, np.inf),
        export_limit_kw=export_limit_kw,
        curtails_at_export_limit=np.isfinite(export_limit_kw) & flags(0.6),
        inverter_limit_kw=inverter_limit_kw,
        inverter_pv_share=np.where(np.isfinite(inverter_limit_kw), some(sites, 0, 1, 1), 1),
        inverter_input_limit_kw=some(sites, 0, 3, np.inf),
        pv_curtailable=flags(),
        may_charge_from_grid=~flags(),
        may_export_from_battery=~flags(),
        export_only_solar=flags(),
    )
    tapers = rng.random((count, 1)) < chance
    batteries = replace(
        given.fleet.batteries,
        taper_soc=np.where(tapers, np.sort(rng.uniform(0.6, 0.97, (count, 2))), 1),
        taper_kw=np.where(tapers, rng.uniform([1.5, 0.4], [2.8, 1.4], (count, 2)), np.inf),
    )
    given = replace(given, fleet=replace(given.fleet, batteries=batteries))
    given = replace(given, **_running_terms(given, rng, chance))
    cars = _cars(given, rng, chance)
    loads = _together(cars, _washers(given, rng, chance)) if washers else cars
    return replace(given, needs=Needs.of(loads, given.slots, ZoneInfo("UTC"), given.slots.start) or None)


def _running_terms(given, rng, chance):
    sites, slots = given.load_kw.shape

    def windows():
        first = rng.integers(0, slots - 3, (sites, 1))
        return (first <= np.arange(slots)) & (np.arange(slots) < first + rng.integers(2, 6, (sites, 1)))

    allowances = []
    for sign, gain in ((IMPORTED, np.maximum(given.import_price, 0)), (EXPORTED, 0.4 - given.export_price)):
        if (inside := windows() & (rng.random((sites, 1)) < chance)).any():
            energies_kwh = rng.uniform(2, 8, sites), rng.uniform(0, 1, sites)
            allowances.append(Allowances(sign, np.where(inside, 0, CLOSED), gain * inside, *energies_kwh))
    peak_price = rng.uniform(0.1, 1, sites) * (rng.random(sites) < chance)
    day = (np.arange(slots) >= rng.integers(slots // 2, 2 * slots)).astype(int)
    return {
        "allowances": tuple(allowances),
        "peak": PeakCharge(peak_price, rng.uniform(0, 2, sites), windows()) if peak_price.any() else None,
        "solar": SolarCredit(day, rng.uniform(0, 2, sites)) if given.fleet.sites.export_only_solar.any() else None,
    }


def _cars(given, rng, chance):
    site, slots = np.flatnonzero(rng.random(len(given.load_kw)) < chance), given.slots
    count, opens_s = len(site), rng.integers(0, len(slots) // 2, len(site)) * slots.step_s * 1.0
    return Loads(
        *(site, np.full(count, "car", dtype=object), rng.uniform(4, 7, count), rng.uniform(3, 9, count)),
        *(np.full(count, np.inf), opens_s, opens_s + slots.step_s * len(slots) // 2, np.full(count, 127)),
        min_kw=rng.choice([0, 1.4, 4], count),
        may_use_battery=rng.random(count) < 0.5,
    )


def _washers(given, rng, chance):
    """Unbroken loads, whose runs take from half a slot to four. Some may be shed."""
    site, slots = np.flatnonzero(rng.random(len(given.load_kw)) < chance), given.slots
    count, opens_s = len(site), rng.integers(0, len(slots) // 2, len(site)) * slots.step_s * 1.0
    max_kw = rng.uniform(1, 2.5, count)
    return Loads(
        *(site, np.full(count, "washer", dtype=object), max_kw, max_kw * rng.uniform(0.5, 4, count) * slots.step_h),
        np.where(rng.random(count) < 0.3, rng.uniform(0.1, 0.4, count), np.inf),
        *(opens_s, opens_s + slots.step_s * len(slots) // 2, np.full(count, 127)),
        may_use_battery=rng.random(count) < 0.8,
        unbroken=np.ones(count, dtype=bool),
    )


def _together(first, second):
    order = np.argsort(np.append(first.site, second.site), kind="stable")
    return Loads(*(np.append(*pair)[order] for pair in zip(vars(first).values(), vars(second).values(), strict=True)))


def unlike_batteries(seed, slots=12):
    """Batteries of 0.1 to 1,000 kWh on one feeder, whose limits are those of a few homes, or zero."""
    rng = np.random.default_rng(seed)
    sites = int(rng.integers(3, 6))
    site = np.repeat(np.arange(sites), 1 + (rng.random(sites) < 0.2))
    capacity_kwh = rng.choice([0.1, 5, 13.5, 1000], len(site))
    rated_kw, buy = capacity_kwh * rng.choice([0.25, 0.5, 2], len(site)), rng.uniform(0.05, 0.5, slots)
    names = [name for name in ("regulation", "reserve") if rng.random() < 0.6]
    return problem(
        buy,
        buy * rng.choice([0.2, 1]),
        load=rng.uniform(0, 3, (sites, slots)),
        pv=np.maximum(rng.uniform(-4, 5, (sites, slots)), 0),
        soc=rng.choice([0.1, 0.11, 0.5], len(site)),
        terminal=0.15,
        products=[product(name, rng.uniform(0, 0.03, slots), len(site), backing_h=0.25) for name in names],
        site=site,
        feeders=[rng.choice([0, 3, 10, 20], 2)],
        aging=(Segment(0.25, 0.02), Segment(np.inf, 0.04)),
        capacity_kwh=capacity_kwh,
        max_charge_kw=rated_kw,
        max_discharge_kw=rated_kw,
        charge_efficiency=rng.choice([0.7, 0.95, 1], len(site)),
        discharge_efficiency=0.95,
        min_soc=0.1,
        pv_curtailable=rng.random(sites) < 0.3,
        may_charge_from_grid=rng.random(sites) < 0.8,
        may_export_from_battery=rng.random(sites) < 0.8,
    )
