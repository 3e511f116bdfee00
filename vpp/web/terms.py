"""Says in words which terms a site has, and how far its peak, its allowances and its loads have got."""

from collections.abc import Iterator

import numpy as np

from vpp.config.phrases import period_in_words
from vpp.model.allowances import CLOSED, EXPORTED, IMPORTED
from vpp.model.fleet import Fleet
from vpp.series.prices import Timetable
from vpp.series.slots import time_of_day
from vpp.service.dispatcher import Dispatcher
from vpp.web import replies

Line = tuple[str, str]


def terms(service: Dispatcher, row: int) -> list[replies.Term]:
    fleet = service.step.fleet
    lines = *_of_loads(service, row), *_of_tariff(service, row), *_of_site(fleet, row), *_of_batteries(fleet, row)
    return [replies.Term(name=name, text=text) for name, text in lines]


def _of_loads(service: Dispatcher, row: int) -> Iterator[Line]:
    loads, readings = service.step.fleet.loads, service.last.readings
    for load in loads.rows_of(row):
        opens, closes = (time_of_day(int(s[load]) // 60 % 1440) for s in (loads.opens_s, loads.closes_s))
        need = f"{loads.energy_kwh[load]:g} kWh at " if np.isfinite(loads.energy_kwh[load]) else ""
        facts = [f"{need}up to {loads.max_kw[load]:g} kW, from {opens} to {closes}"]
        if np.isfinite(readings.load_kw[load]):
            facts.append(f"draws {readings.load_kw[load]:.1f} kW now")
        if np.isfinite(readings.needed_kwh[load]):
            facts.append(f"still needs {readings.needed_kwh[load]:.1f} kWh")
        yield f"Load {loads.id[load]}", "; ".join(facts)


def _of_tariff(service: Dispatcher, row: int) -> Iterator[Line]:
    portfolio, so_far = service.settings.portfolio, service.parts.records.counted
    tariff, sites = portfolio.tariffs[portfolio.fleet.sites.tariff[row]], len(portfolio.fleet.sites)
    if tariff.peak_price_per_kw:
        peak_kw = np.broadcast_to(so_far.peak_kw, sites)[row]
        text = f"{peak_kw:.1f} kW so far, at {tariff.peak_price_per_kw:g} {portfolio.currency} per kW"
        if isinstance(tariff.peak_periods, Timetable):
            text += f"; counts {', and '.join(map(period_in_words, tariff.peak_periods.periods))}"
        yield "Month's peak", text
    for name, sign, used_kwh in (("Import", IMPORTED, so_far.imported_kwh), ("Export", EXPORTED, so_far.exported_kwh)):
        if (allowance := tariff.allowance(sign)) is None:
            continue
        window = f"from {time_of_day(allowance.from_minute)} to {time_of_day(allowance.to_minute)}"
        text = f"{allowance.energy_kwh:g} kWh at {allowance.price:g} {portfolio.currency} per kWh, {window}"
        if allowance.windows(np.array([service.last.time]), portfolio.zone)[0] != CLOSED:
            left_kwh = max(allowance.energy_kwh - np.broadcast_to(used_kwh, sites)[row], 0)
            text += f"; {left_kwh:.1f} kWh left when this interval began"
        yield f"{name} allowance", text


def _of_site(fleet: Fleet, row: int) -> Iterator[Line]:
    sites = fleet.sites
    for name, limit_kw, meaning in (
        ("Inverter's output", sites.inverter_limit_kw[row], ", for PV and batteries together"),
        ("Inverter's input", sites.inverter_input_limit_kw[row], ""),
        ("Import", sites.import_limit_kw[row], ""),
        ("Export", sites.export_limit_kw[row], ", held by the inverter" * bool(sites.curtails_at_export_limit[row])),
    ):
        if np.isfinite(limit_kw):
            yield name, f"up to {limit_kw:g} kW{meaning}"
    for holds, text in (
        (not sites.may_charge_from_grid[row], "the batteries charge only from spare PV"),
        (not sites.may_export_from_battery[row], "the batteries only cover the load"),
        (sites.export_only_solar[row], "each day's export is no more than its PV has made"),
    ):
        if holds:
            yield "Permission", text


def _of_batteries(fleet: Fleet, row: int) -> Iterator[Line]:
    batteries = fleet.batteries[fleet.battery_rows(np.array([row]))]
    for number in range(len(batteries)):
        steps = zip(batteries.taper_soc[number], batteries.taper_kw[number], strict=True)
        taper = ", and ".join(f"{kw:g} kW above {100 * soc:g}%" for soc, kw in steps if np.isfinite(kw))
        facts = [f"charges at up to {taper}"] if taper else []
        if standby_kw := batteries.standby_kw[number]:
            facts.append(f"draws {standby_kw:g} kW at all times")
        if loss_kw := batteries.running_loss_kw[number]:
            facts.append(f"loses {loss_kw:g} kW while it runs")
        if facts:
            yield f"Battery {number + 1}", "; ".join(facts)
