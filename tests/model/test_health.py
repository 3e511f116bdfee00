from functools import reduce

import numpy as np
import pytest
import rainflow
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from tests.support.build import BATTERY, settings, write_config
from tests.support.ledger import Run
from vpp.model.cycles import Cycles
from vpp.model.health import YEAR_S, wear_after

RATED = {"replacement_cost_per_kwh": 300, "cycle_life": 5000, "depth_of_discharge": 0.8, "calendar_life_years": 20}
LOSSLESS = [{"id": "home", "batteries": [BATTERY | {"charge_efficiency": 1, "discharge_efficiency": 1}]}]


def counted(turns):
    return reduce(Cycles.after, turns, Cycles())


def depths(figures):
    return {name: count for name, count in figures.items() if name.startswith("cycles_to") and count}


def test_rainflow_gives_the_example_of_astm_e1049():
    """Ranges of 3, 4, 6, 8 and 9 units count 0.5, 1.5, 0.5, 1 and 0.5. A unit is a tenth of the charge here."""
    *turns, last = [(load + 4) / 10 for load in (-2, 1, -3, 5, -1, 3, -4, 4, -2)]
    assert counted(turns).by_depth(last) == (0, 0, 0.5, 1.5, 0, 0.5, 0, 1, 0.5, 0)


@given(st.lists(st.integers(0, 16), min_size=3, max_size=40))
def test_counting_turn_by_turn_equals_counting_at_once(levels):
    series = [level / 16 for level in levels]
    at_once = np.zeros(10)
    for depth, count in rainflow.count_cycles(series):
        at_once[int(np.ceil(10 * depth)) - 1] += count * (depth > 0)
    assert counted(series[:-1]).by_depth(series[-1]) == approx(at_once)


def test_the_residue_of_a_battery_that_fills_and_empties_every_day_does_not_grow():
    assert len(counted([0.1, 1.0] * 365).residue) == 2


def test_a_year_of_wear_worked_by_hand(tmp_path):
    """250 of 5,000 cycles and 1 of 20 years use a tenth of the life, over which a fifth of the capacity goes."""
    batteries = settings(tmp_path, aging={"lfp": RATED}).portfolio.fleet.batteries
    wear = wear_after(batteries, np.array([200.0]), np.array([150.0]), YEAR_S)
    assert [*wear.equivalent_cycles, *wear.capacity_lost, *wear.remaining_years] == approx([200, 0.02, 9])


def test_life_is_unknown_without_ratings(tmp_path):
    wear = wear_after(settings(tmp_path).portfolio.fleet.batteries, np.ones(1), np.ones(1), YEAR_S)
    assert wear.equivalent_cycles == 1
    assert np.isnan([wear.capacity_lost, wear.remaining_years]).all()


@pytest.mark.parametrize(
    ("step", "jitter"), [(0.001, 0), (0.01, 0.01), (0.05, 0.004)], ids=["fine", "jittery", "coarse"]
)
def test_a_cycle_is_counted_once_across_a_restart_whatever_the_noise(tmp_path, step, jitter):
    """Down from 90 % to 15 % at 5 kW and up again, with a rest at each end."""
    config = write_config(tmp_path, sites=LOSSLESS, aging={"lfp": RATED})
    power_kw = np.repeat([0, 5, 0, -5, 0], [30, 90, 30, 90, 30])
    soc = 0.875 - np.cumsum(power_kw) / 600 + np.random.default_rng(1).uniform(-jitter, jitter, len(power_kw))
    for minutes in (range(170), range(170, 270)):
        with Run(config, 60 * minutes[0]) as run:
            for minute in minutes:
                run.read(60 * minute, battery_kw=power_kw[minute], soc=step * round(soc[minute] / step))
    ((*_, figures, _),) = run.health
    assert sum(depths(figures).values()) == 1
    assert set(depths(figures)) <= {"cycles_to_070", "cycles_to_080"}
    assert (figures["throughput_kwh"], figures["equivalent_cycles"]) == approx((15, 0.75))
    assert figures["cycling_loss"] == approx(0.2 * 0.75 / 4000)
    assert run.points[-1].fields == figures


def test_counters_cover_a_long_gap_and_without_them_it_is_reported(tmp_path):
    with Run(write_config(tmp_path)) as run:
        run.read(0, charged_kwh=10, discharged_kwh=10)
        run.read(86_400, charged_kwh=16, discharged_kwh=15)
        run.read(2 * 86_400, battery_kw=3)
    figures = run.health[0].figures
    assert [figures[name] for name in ("throughput_kwh", "age_days", "unmeasured_days")] == [11, 2, 1]
    assert figures["remaining_years"] is None
