"""The conformance test never guesses a rating that decides how much power it asks for."""

import pytest

from vpp_drivers.conformance.target import Options, find_subject
from vpp_drivers.errors import InputError
from vpp_drivers.profiles.catalog import SHIPPED, shipped

IN_PER_CENT = """
title: Per cent
battery_power: ac
responds_within: 2s
registers:
  soc: {address: 100, type: u16}
  power: {address: 101, type: s16}
  setpoint: {address: 200, type: s16}
  watchdog: {address: 201, type: u16}
read: {soc_percent: soc, battery_w: power}
timer: {kind: set}
steps:
  set: [{watchdog: timer_s}, {setpoint: 100 * power_w / rated_discharge_w}]
  release: [{watchdog: 0}]
if_the_controller_dies: It reverts.
"""


async def test_a_setpoint_in_per_cent_needs_the_rating(tmp_path, vpp_bench):
    (profile := tmp_path / "per-cent.yaml").write_text(IN_PER_CENT)
    options = None, str(profile), None, None, 20, tmp_path
    with pytest.raises(InputError, match="--rated-kw"):
        find_subject("modbus://127.0.0.1:1", Options(*options))
    bench = vpp_bench(profile, max_kw=4)
    subject = find_subject(f"modbus://127.0.0.1:{bench.address.port}", Options(*options, rated_kw=4))
    await subject.read()
    await subject.force(1.0)
    assert (await subject.read()).batteries[0].battery_kw == pytest.approx(1.0)
    assert bench.get(200, 1) == [25]
    await subject.close()


def test_no_shipped_profile_needs_it():
    assert {shipped(name).orders_by_rating for name in SHIPPED} == {False}
