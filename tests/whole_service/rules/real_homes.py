"""Checks the hard terms of real homes: what an inverter passes, a taper, solar-only export and a load's own terms."""

import math
from datetime import datetime

from tests.whole_service.record import AMISS
from tests.whole_service.rules.homes import NOT_IN_CONTROL, SLACK_KW, limits_of
from tests.whole_service.rules.trial import Trial, ever

SLACK_KWH = 0.03


def _commanded_throughout(record, seconds):
    """Yields each site's name with each window of this length in which the service could see and command it."""
    for window in record.windows(seconds + 2 * record.period_s + 2 * record.longest_cycle_s):
        for name in window[-1].sites:
            ours = all(moment.sites[name].command for moment in window)
            if ours and not ever(window, NOT_IN_CONTROL) and not ever(window, AMISS, name):
                yield name, window


def no_more_is_asked_than_an_inverter_or_a_taper_passes(record):
    """The simulator cannot exceed these, so it is the command that is held against the truth."""

    def excess_kw(site):
        bands, (low_kw, high_kw) = site.command.batteries, site.passed_kw
        untaken_kw = (-band.max_kw - b.charge_kw for band, b in zip(bands, site.batteries, strict=True) if b.tapering)
        beyond_kw = sum(band.min_kw for band in bands) - high_kw, low_kw - sum(band.max_kw for band in bands)
        return max(*beyond_kw, *untaken_kw)

    for name, window in _commanded_throughout(record, 15):
        if (now_kw := excess_kw(window[-1].sites[name])) > -math.inf and not ever(window, {"available_kw"}, name):
            held = any(excess_kw(moment.sites[name]) < SLACK_KW for moment in window)
            yield Trial(window[-1], held, f"{name} is asked for {now_kw:.1f} kW more than it can pass")


def a_discharge_gives_way_before_pv_is_cut(record):
    """Hidden PV is looked for every two minutes, where the steps are quick and no product's band is held."""
    for name, window in _commanded_throughout(record, 200):
        sites = [moment.sites[name] for moment in window]
        banded = any(site.band_kw("regulation") + site.band_kw("reserve") for site in sites)
        if not banded and all("curtailed" in site.state for site in sites):
            held = any(site.battery_kw < SLACK_KW for site in sites)
            yield Trial(window[-1], held, f"{name} gives {sites[-1].battery_kw:.1f} kW while its PV is cut")


def only_solar_energy_is_exported(record):
    """A site is not judged for the rest of the day once the service has been unable to see or to command it."""
    zone = record.settings.portfolio.zone
    for name in (name for name, site in record.moments[0].sites.items() if site.terms.export_only_solar):
        day, opening_kwh, excused = None, 0.0, False
        for now in record.moments:
            site = now.sites[name]
            if day != (day := datetime.fromtimestamp(now.time, zone).date()):
                opening_kwh, excused = site.exported_kwh - site.made_kwh, False
            excused = excused or ever([now], AMISS, name) or ever([now], {"down"})
            if not excused and site.grid_kw < 0:
                beyond_kwh = site.exported_kwh - site.made_kwh - opening_kwh
                yield Trial(now, beyond_kwh < SLACK_KWH, f"{name} has exported {beyond_kwh:.2f} kWh beyond its PV")


def no_battery_supplies_a_load_that_may_not_use_it(record):
    for name, window in _commanded_throughout(record, 15):
        sites = [moment.sites[name] for moment in window]
        if all(site.unbacked_kw for site in sites):
            held = any(site.battery_kw < max(site.net_load_kw - site.unbacked_kw, 0) + SLACK_KW for site in sites)
            yield Trial(window[-1], held, f"{name} gives {sites[-1].battery_kw:.1f} kW, which reaches its car")


def no_load_is_told_less_than_its_least_power(record):
    for now in record.moments:
        for name, site in now.sites.items():
            for load in site.told.loads if site.told else ():
                if load.kw and (least_kw := site.least_load_kw[load.id]):
                    yield Trial(now, load.kw > least_kw - 1e-3, f"{name}'s load is told {load.kw:g} of {least_kw:g} kW")


def a_load_stays_scheduled_under_an_order(record):
    """An override or a raised floor binds the batteries alone, so the site's command still names each running load."""
    for name, window in _commanded_throughout(record, 15):
        sites = [moment.sites[name] for moment in window]
        ordered = all(site.override_kw is not None or site.raised_floor for site in sites)
        if ordered and not ever(window, {"paused", "late price"}):
            for load in (load for load in sites[-1].load_kw if all(site.load_kw[load] for site in sites)):
                held = any(told.id == load for site in sites for told in site.command.loads)
                yield Trial(window[-1], held, f"{name}'s {load} runs by itself under an order")


def a_load_gives_way_to_an_import_limit(record):
    """A load is not slowed if it is an unbroken run, or if its site imports nothing."""
    loads = record.settings.portfolio.loads
    imports = [limit for limit in limits_of(record.settings.portfolio) if limit.sign > 0]
    row_of = record.settings.portfolio.fleet.load_row_of

    def could_be_slowed(site, name):
        drawing = (load for load, kw in site.load_kw.items() if kw > SLACK_KW)
        return site.grid_kw > SLACK_KW and any(not loads.unbroken[row_of[name, load]] for load in drawing)

    for name, window in _commanded_throughout(record, 30):
        now = window[-1]
        if not all(could_be_slowed(moment.sites[name], name) for moment in window):
            continue
        for limit in (each for each in imports if name in each.sites and each.excess_kw(now) > -SLACK_KW):
            seen_truly = not any(ever(window, AMISS, other) for other in limit.sites)
            if seen_truly and limit.start <= window[0].time <= now.time < limit.end:
                held = any(limit.excess_kw(moment) < SLACK_KW for moment in window)
                yield Trial(
                    now, held, f"{name}'s load runs while {limit.name} is passed by {limit.excess_kw(now):.1f} kW"
                )
