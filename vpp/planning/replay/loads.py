"""Adds the flexible loads to what the replay found for the batteries."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from vpp.planning.loads.running import Running
from vpp.planning.problem import Problem
from vpp.planning.replay.outcome import TOLERANCE, Outcome, Shortfall


def with_loads(outcome: Outcome, problem: Problem, running: Running) -> Outcome:
    """The problem's load holds them already."""
    return replace(
        outcome,
        costs=replace(outcome.costs, shed=running.shed_cost),
        shortfalls=(*outcome.shortfalls, *unmet_needs(running, problem.fleet.sites.id)),
    )


def faulty_loads(running: Running) -> dict[int, str]:
    """Returns a fault for the row of each site whose loads must not be run so."""
    needs, cells = running.needs, running.needs.cells
    rules = (
        ("a load gets more than it needs", needs.loads.site[needs.load], running.given_kwh - needs.energy_kwh),
        ("a load's power is exceeded", cells.site, running.cell_kw - cells.most_kw),
        ("a load's power is negative", cells.site, -running.cell_kw),
        (
            "a load runs below its least power",
            cells.site,
            np.minimum(running.cell_kw, cells.least_kw - running.cell_kw),
        ),
        ("an unbroken load pauses", cells.site, _paused_kw(running)),
    )
    return {row: rule for rule, site, excess in rules for row in site[~(excess <= TOLERANCE)].tolist()}


def _paused_kw(running: Running) -> np.ndarray:
    """[cell]: what an unbroken load lacks of its full power, after it has started and before it has had its energy."""
    needs, cells = running.needs, running.needs.cells
    paused_kw, own = np.zeros(len(cells)), np.flatnonzero(needs.unbroken[cells.need])
    need, kw = cells.need[own], np.nan_to_num(running.cell_kw[own])
    had_kw = np.cumsum(kw) - kw
    had_kw -= had_kw[need.searchsorted(need)]
    due_kw = np.minimum(cells.most_kw[own], needs.energy_kwh[need] / needs.slots.step_h - had_kw)
    paused_kw[own] = (due_kw - kw) * (needs.begun[need] | (had_kw + kw > TOLERANCE))
    return paused_kw


def unmet_needs(running: Running, site_ids: np.ndarray) -> Iterator[Shortfall]:
    """Its power is what would have had to be added throughout the window."""
    needs, loads, missing_kwh = running.needs, running.needs.loads, running.missing_kwh
    for need in np.flatnonzero(np.isinf(needs.shed_price) & (missing_kwh > TOLERANCE)):
        load, start, kwh = needs.load[need], float(needs.start[need]), float(missing_kwh[need])
        name = f"{site_ids[loads.site[load]]}/{loads.id[load]}"
        yield Shortfall("load", name, "energy_kwh", start, 3600 * kwh / float(needs.end[need] - start), kwh)
