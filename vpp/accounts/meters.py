"""Reads a utility's meter file, whose energy outranks the sites' own readings."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Final
from unicodedata import normalize

import numpy as np

from vpp.accounts.records import some_of
from vpp.planning.portfolio import Portfolio
from vpp.series.files import stack_steps
from vpp.series.slots import Slots, span, stamp, to_ms
from vpp.series.steps import Steps
from vpp.series.table import read_table
from vpp.service.telemetry import largest_flow_kw
from vpp.settlement.flows import Flows, Source
from vpp_drivers.errors import InputError, suggest

_COLUMNS = ("imported_kwh", "exported_kwh")
_LONGEST_STEP_S = 3600
_UNICODE_FORMS: Final = ("NFC", "NFD")


@dataclass(frozen=True)
class Meters:
    path: Path
    power_kw: tuple[Steps, Steps]  # imported and exported
    notes: list[str]

    def extent(self) -> str:
        return f"{stamp(self.power_kw[0].start_ms.min() / 1000)} to {stamp(self.power_kw[0].end_ms.max() / 1000)}"

    def applied_to(self, flows: Flows) -> Flows:
        """A row that spans several slots is shared among them as the site's own readings are, or else evenly."""
        slots, own_kwh = flows.slots, np.array([flows.imported_kwh, flows.exported_kwh])
        metered_kwh = slots.step_h * np.array([steps.mean(slots) for steps in self.power_kw])
        metered_kwh *= _shape(own_kwh, self._rows_holding(slots))
        known = ~np.isnan(metered_kwh).any(axis=0)
        imported_kwh, exported_kwh = np.where(known, metered_kwh, own_kwh)
        source = np.where(known, Source.METER, flows.source)
        return replace(flows, imported_kwh=imported_kwh, exported_kwh=exported_kwh, source=source)

    def _rows_holding(self, slots: Slots) -> np.ndarray:
        """[site, slot]: the number of the row that holds the whole slot and lies within the period, or else -1."""
        steps, (first_ms, last_ms) = self.power_kw[0], to_ms(np.array([slots.start, slots.end]))
        number = np.arange(len(steps.value), dtype=float)
        step_ms = round(1000 * slots.step_s)
        fits = (steps.start_ms >= first_ms) & (steps.end_ms <= last_ms)
        fits &= ((steps.start_ms - first_ms) % step_ms == 0) & ((steps.end_ms - first_ms) % step_ms == 0)
        rows = replace(steps, value=np.where(fits, number, np.nan)).mean(slots)
        return np.nan_to_num(rows, nan=-1).astype(int)


def read_meters(path: Path, portfolio: Portfolio) -> Meters:
    """Each row holds the energy of one site over the step that starts at `time`."""
    table, site_ids = read_table(path), portfolio.fleet.sites.id
    table.require("time", "site", *_COLUMNS)
    codes, names = table.categories("site")
    if "" in names:
        place = table.place(int(np.argmax(names[codes] == "")), "site")
        raise InputError(place, "the cell is empty", "Name the site in every row.")
    # Some systems save an accented letter as two characters. A name spelled exactly as an id still means that id.
    places = {normalize(form, name): row for row, name in enumerate(site_ids) for form in _UNICODE_FORMS}
    places |= {name: row for row, name in enumerate(site_ids)}
    known = np.array([places.get(name, -1) for name in names], dtype=np.int32)
    if (known < 0).all():
        raise InputError(table.place(0, "site"), "no row is of a configured site", suggest(names[0], site_ids))
    site = known[codes]
    energy = stack_steps(table, _COLUMNS, site, len(site_ids), portfolio.zone, portfolio.interval_s)

    length_s, step_s = (energy[0].end_ms - energy[0].start_ms) / 1000, np.zeros(len(site_ids))
    np.maximum.at(step_s, np.repeat(np.arange(len(site_ids)), np.diff(energy[0].first)), length_s)
    if step_s.max() > (longest_s := max(_LONGEST_STEP_S, portfolio.interval_s)):
        problem = f"the rows of {site_ids[step_s.argmax()]} are {span(step_s.max())} apart, too far to price"
        raise InputError(str(path), problem, f"Give a row at least every {span(longest_s)}; its cells may be empty.")
    most_kwh = np.where(site >= 0, (largest_flow_kw(portfolio.fleet) * step_s / 3600)[site], np.inf)
    for column in _COLUMNS:
        kwh = table.numbers(column)
        for wrong, problem, mend in (
            (kwh < 0, "is negative", "Give imports and exports in their own columns, with no sign."),
            (kwh > most_kwh, "is too much for this site", "Give each step's energy in kWh, not Wh or a register."),
        ):
            if wrong.any():
                raise InputError(table.place(int(wrong.argmax()), column), f"{kwh[wrong][0]:g} {problem}", mend)

    imported_kw, exported_kw = (replace(steps, value=steps.value * 3600 / length_s) for steps in energy)
    strangers = sorted(names[known < 0])
    notes = [f"In the meter file, but not in the configuration: {some_of(strangers)}."] if strangers else []
    return Meters(path, (imported_kw, exported_kw), notes)


def _shape(own_kwh: np.ndarray, row: np.ndarray) -> np.ndarray:
    """Each slot's energy over the mean of the slots in its row; 1 where that is zero or not known."""
    group = (row + 1).ravel()
    means_kwh = np.array([np.bincount(group, kwh.ravel())[group] / np.bincount(group)[group] for kwh in own_kwh])
    means_kwh = means_kwh.reshape(own_kwh.shape)
    return np.divide(own_kwh, means_kwh, out=np.ones(own_kwh.shape), where=(row >= 0) & (means_kwh > 0))
