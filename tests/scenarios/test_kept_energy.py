"""A battery holds a little more energy than a limit needs, and must not spend it all in the first minutes."""

import pytest

from tests.support.cues import EVENT

LOSSLESS = {"capacity_kwh": 10, "max_charge_kw": 5, "max_discharge_kw": 5, "min_soc": 0.1}
LOSSLESS |= {"charge_efficiency": 1, "discharge_efficiency": 1}
LIMITS = {
    "site": ({"import_limit_kw": 4}, {}),
    "feeder": ({}, {"feeders": {"street": {"import_limit_kw": 4}}}),
    "event": ({}, {"markets": {"events": {"e": EVENT | {"limit_kw": 4}}}}),
}


@pytest.mark.parametrize("solver", ["milp", "sweep"])
@pytest.mark.parametrize(("site", "keys"), LIMITS.values(), ids=LIMITS)
def test_a_battery_lasts_for_as_long_as_a_limit_needs_it(files, solver, site, keys):
    """The home draws 6 kW for 15 minutes each day, so a limit of 4 kW takes 0.5 of the battery's 0.6 kWh."""
    rows = (
        f"2030-06-{day:02}T{hour:02}:{minute:02}:00Z,home-1,{6 if hour == 16 and minute < 15 else 1},0\n"
        for day in (1, 2, 3)
        for hour in range(24)
        for minute in range(0, 60, 15)
    )
    (files.folder / "homes.csv").write_text("time,site,load_kw,pv_kw\n" + "".join(rows))
    files.configure(
        sites=[files.site("home-1", batteries=[LOSSLESS], **site)],
        planning={"interval": "5min", "horizon": "30min", "solver": solver},
        control={"period": "5s"},
        profiles={"file": "homes.csv"},
        **keys,
    )
    steps = [{"at": "0s", "soc": 0.16, "load_kw": 6}]
    files.holds(steps, [{"from": "10s", "grid_kw": {"max": 4.05}}], "890s")
