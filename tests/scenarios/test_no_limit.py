"""A huge number for a limit runs the whole service as if there were no limit."""

import pytest

from tests.support.cues import EVENT, about, override
from vpp_drivers.messages import Command


@pytest.mark.parametrize("solver", ["milp", "sweep"])
def test_huge_limits_bind_nothing_and_go_out_in_no_command(files, solver, monkeypatch):
    limits = {"import_limit_kw": 1e30, "export_limit_kw": 1e308}
    drivers = {"home-1": {"type": "mqtt"}, "home-2": files.modbus()}
    files.configure(
        planning={"interval": "5min", "horizon": "30min", "solver": solver, "time_limit": "999999999d"},
        control={"command_lifetime": "999999999d", "stale_after": "999999999d"},
        feeders={"street": limits},
        markets={"events": {"heat": EVENT | {"limit_kw": 1e30}}},
        sites=[files.site(name, driver=driver, inverter_limit_kw=1e30, **limits) for name, driver in drivers.items()],
    )
    made, make = [], Command.__init__
    monkeypatch.setattr(
        Command, "__init__", lambda self, *given, **keys: made.append(self) or make(self, *given, **keys)
    )
    expect = [{"at": "40s", "site": name, "battery_kw": about(-5)} for name in drivers]
    files.holds([override("10s", name, -5) for name in drivers], [*expect, {"no_alarm": "overload"}], "1min")
    assert {(command.import_limit_kw, command.export_limit_kw) for command in made} == {(None, None)}
