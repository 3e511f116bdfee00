"""The reports of a plan and of a backtest show where a tariff's allowances and peak periods lie."""

import json
import re

import pytest

from tests.support.build import BATTERY, MONDAY
from tests.support.loop import configured_homes
from vpp.backtest.comparison import compare
from vpp.backtest.strategies import plan_with_foresight
from vpp.reports.page import render_page
from vpp.series.slots import Slots

NAME = "<b>a&b</b>"
PLAIN = {"import_price": 0.3, "export_price": 0.05}
TERMS = PLAIN | {
    "peak_price_per_kw": 8,
    "peak_periods": [{"from": "02:00", "to": "04:00"}],
    "import_allowance": {"from": "05:00", "to": "01:00", "energy_kwh": 6, "price": 0},
    "export_allowance": {"from": "03:00", "to": "04:00", "energy_kwh": 4, "price": 0.15},
}
SPAN = Slots(MONDAY, 3600, 6)


def page_of(command, folder, tariff):
    site = {"tariff": NAME, "batteries": [BATTERY]}
    configured = configured_homes(folder, 6, site=site, planning={"interval": "1h"}, tariffs={NAME: tariff})
    if command == "plan":
        return render_page(plan_with_foresight(configured, configured.problem_over(SPAN)), configured.portfolio, [])
    compare(configured, SPAN, ["self-consumption"], folder / "out", "csv", None, lambda *_: None)
    return (folder / "out" / "report.html").read_text()


def figures_in(page):
    return json.loads(re.search(r"const figures = (.*);", page)[1])


@pytest.mark.parametrize("command", ["plan", "backtest"])
def test_the_prices_and_the_power_are_shaded_and_the_allowances_prices_drawn(tmp_path, command):
    page = page_of(command, tmp_path, TERMS)
    shaded = [figure["layout"]["shapes"] for figure in figures_in(page) if "shapes" in figure["layout"]]
    windows = [("Peak period", 2, 4), ("Import allowance", 0, 1), ("Import allowance", 5, 6)]
    assert [[(s["name"], s["x0"], s["x1"]) for s in each] for each in shaded] == 2 * [
        [*windows, ("Export allowance", 3, 4)]
    ]
    lines = {line["name"]: line for figure in figures_in(page) for line in figure["data"]}
    bonus = lines["&lt;b&gt;a&amp;b&lt;/b&gt;: first 4 kWh exported"]
    drawn = [(x[11:16], y) for x, y in zip(bonus["x"], bonus["y"], strict=True) if y is not None]
    assert drawn == [("03:00", 0.15), ("04:00", 0.15)]
    assert ("charges 8 USD per kW" in page, NAME in page) == (True, False)


def test_a_plain_tariff_is_not_shaded(tmp_path):
    assert ["shapes" in figure["layout"] for figure in figures_in(page_of("plan", tmp_path, PLAIN))] == [False] * 3
