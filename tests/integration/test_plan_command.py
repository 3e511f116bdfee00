import json
import re
import subprocess
import sys

import pandas as pd
import pytest
from pytest import approx

from tests.support.browser import drawn
from tests.support.build import BATTERY, MONDAY, vpp, write_config
from tests.support.sabotage import break_highs_in_new_processes
from vpp.series.slots import stamp

AT = "2030-01-07T00:00:00Z"


def planned(folder, *more, site="home", hours=4, at=AT, **keys):
    rows = [{"time": stamp(MONDAY + 3600 * hour), "site": site, "load_kw": 9, "pv_kw": 0} for hour in range(hours)]
    pd.DataFrame(rows).to_csv(folder / "profiles.csv", index=False)
    keys.setdefault("sites", [{"id": site, "batteries": [BATTERY]}])
    config = write_config(folder, profiles={"file": "profiles.csv"}, **keys)
    return vpp("plan", config, "--at", at, "--out", folder / "plan", *more)


@pytest.mark.parametrize(
    ("case", "file_format"),
    [
        ("one-home", "csv"),
        ("negative-prices", "csv"),
        ("clock-change", "csv"),
        ("two-batteries", "parquet"),
        ("four-services", "csv"),
        ("fleet-100", "parquet"),
    ],
)
@pytest.mark.parametrize("solver", ["auto", "sweep"])
def test_reference_cases_pass_the_independent_check(shared, tmp_path, case, file_format, solver):
    folder = shared / "cases" / case
    at = json.loads((folder / "expected.json").read_text())["at"]
    assert (
        vpp(
            "plan", folder / "vpp.yaml", "--at", at, "--out", tmp_path, "--format", file_format, "--solver", solver
        ).returncode
        == 0
    )
    check = subprocess.run(
        [sys.executable, folder.parent / "check_plan.py", folder, tmp_path], capture_output=True, check=False
    )
    assert check.returncode == 0, check.stdout + check.stderr


@pytest.mark.parametrize("case", ["year", "regulation-week"])
def test_the_other_reference_cases_load(shared, case):
    result = vpp("check", shared / "cases" / case / "vpp.yaml")
    assert (result.returncode, result.stderr) == (0, "")


def test_the_files_have_their_columns_and_an_unmet_feeder_is_named(tmp_path):
    sites = [{"id": "home", "feeder": "north", "batteries": [BATTERY]}]
    result = planned(tmp_path, sites=sites, feeders={"north": {"import_limit_kw": 2}})
    headers = [
        (tmp_path / "plan" / f"{name}.csv").read_text().splitlines()[0] for name in ("batteries", "sites", "offers")
    ]
    summary = json.loads((tmp_path / "plan" / "summary.json").read_text())
    assert headers == [
        "time,site,battery,battery_kw,soc,regulation_kw,reserve_kw,aging_cost",
        "time,site,grid_kw,curtailed_kw",
        "time,market,offer_kw",
    ]
    assert "Shortfall: feeder north" in result.stdout
    assert [(short["name"], short["energy_kwh"]) for short in summary["shortfalls"]] == [("north", approx(28 - 3.8))]
    assert summary["cost"] == approx(summary["bills"] + summary["aging_cost"] - summary["stored_energy_value"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"hours": 3}, "profiles.csv: load_kw of site home ends at 2030-01-07T03:00:00Z"),
        ({"at": "tomorrow"}, "--at: 'tomorrow' is not a time"),
        ({"at": "2030-10-27 02:30", "timezone": "Europe/Berlin"}, "comes twice in Europe/Berlin"),
        (
            {"sites": [{"id": "home", "batteries": [BATTERY | {"initial_soc": None}]}]},
            "initial_soc: the value is missing",
        ),
    ],
)
def test_a_mistake_exits_2_with_one_line_and_writes_nothing(tmp_path, options, message):
    result = planned(tmp_path, **options)
    assert (result.returncode, result.stdout, result.stderr.count("\n")) == (2, "", 1)
    assert message in result.stderr
    assert not (tmp_path / "plan").exists()


def test_the_report_draws_its_charts_in_a_browser_and_a_name_stays_text(tmp_path, chromium):
    site = '<img src=x onerror="document.title=1">, b'
    sites = [{"id": site, "import_limit_kw": 1, "batteries": [BATTERY, BATTERY]}]
    assert planned(tmp_path, site=site, sites=sites, markets={"reserve": {"price": 5}}).returncode == 0
    assert set(pd.read_csv(tmp_path / "plan" / "sites.csv")["site"]) == {site}
    page = drawn(chromium, tmp_path / "plan" / "report.html", tmp_path)
    assert re.findall(r"<h2>([\w ]+)</h2>\s*<p", page) == [
        "Energy prices",
        "Power",
        "State of charge",
        "Offers",
        "Market prices",
    ]
    assert page.count('class="js-line"') >= 12
    assert "<img" not in page
    assert not re.search(r'(src|href)="https?:', page)


def test_help_loads_no_heavy_library():
    code = "import sys, vpp.cli; print({'numpy', 'pandas', 'cvxpy', 'pydantic', 'pymodbus'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "set()\n"


def with_an_odd_home(folder):
    rows = [f"{stamp(MONDAY + 3600 * hour)},{site},2,0\n" for hour in range(8) for site in ("sound", "odd")]
    (folder / "profiles.csv").write_text("time,site,load_kw,pv_kw\n" + "".join(rows))
    return write_config(
        folder,
        profiles={"file": "profiles.csv"},
        sites=[{"id": name, "tariff": name, "batteries": [BATTERY]} for name in ("sound", "odd")],
        tariffs={"sound": {"import_price": 0.3, "export_price": 0}, "odd": {"import_price": 1e6, "export_price": 0}},
    )


def test_a_site_that_is_left_out_and_a_highs_that_crashes_are_named_in_every_output(monkeypatch, tmp_path):
    break_highs_in_new_processes(monkeypatch, tmp_path, "os._exit(139)")
    result = vpp("plan", with_an_odd_home(tmp_path), "--at", AT, "--out", tmp_path)
    assert result.returncode == 0, result.stderr
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert (summary["solver"], summary["sites"], [each["site"] for each in summary["left_out"]]) == (
        "sweep",
        1,
        ["odd"],
    )
    assert summary["failures"] == [{"stage": "milp", "reason": "it crashed"}]
    for text in (result.stdout, (tmp_path / "report.html").read_text()):
        assert "odd, because its prices are too far above" in text
        assert "plan was made without the MILP: it crashed" in text


def test_a_backtest_names_a_site_that_its_plans_leave_out(tmp_path):
    result = vpp("backtest", with_an_odd_home(tmp_path), "--from", AT, "--to", stamp(MONDAY + 7200), "--out", tmp_path)
    assert result.returncode == 0, result.stderr
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert [(each["site"], each["start"], each["plans"]) for each in summary["left_out"]] == [("odd", AT, 2)]
    assert summary["left_out_with_foresight"] == ["odd"]
    assert "Left to self-consumption: odd, in 2 plans" in result.stdout
    assert "odd, in 2 of the plans" in (tmp_path / "report.html").read_text()
