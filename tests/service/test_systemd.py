"""What the service tells systemd, on the fast clock."""

import asyncio
import os

import pytest

from tests.support.notify import NotifySocket
from vpp.scenarios.loop import FastLoop
from vpp.service.systemd import Systemd

WATCHDOG_S = 60


@pytest.fixture
def manager():
    with NotifySocket(watchdog_s=WATCHDOG_S) as listening:
        yield listening


def run(work):
    with asyncio.Runner(loop_factory=FastLoop) as runner:
        return runner.run(work)


async def ping_times(manager, period_s, cycling_until_s, environment=()):
    """Over an hour, to the second."""
    times = []
    with Systemd(manager.environment | dict(environment)).running(period_s, lambda _: None) as on_cycle:
        for second in range(3600):
            if second % period_s == 0 and second <= cycling_until_s:
                on_cycle(0.0)
            await asyncio.sleep(1)
            times += [second] * (manager.heard.count("WATCHDOG=1") - len(times))
    return times


@pytest.mark.parametrize("period_s", [2, 600])
def test_pings_keep_the_watchdog_quiet_at_any_period_and_end_when_the_control_steps_do(manager, period_s):
    times = run(ping_times(manager, period_s, cycling_until_s=1200))
    assert max(later - earlier for earlier, later in zip([0, *times], times, strict=False)) <= WATCHDOG_S / 2
    assert 1200 <= times[-1] <= 1200 + period_s + WATCHDOG_S / 2


def test_a_watchdog_that_is_meant_for_another_process_gets_no_ping(manager):
    assert run(ping_times(manager, 2, 3600, {"WATCHDOG_PID": str(os.getpid() + 1)})) == []
    assert manager.states == ["READY=1", "STOPPING=1"]


def test_it_is_ready_after_the_last_of_two_reloads_but_not_after_one_that_outlasts_the_stop(manager):
    async def work():
        systemd = Systemd(manager.environment)
        with systemd.running(2, lambda _: None):
            await asyncio.gather(systemd.reloading(asyncio.sleep(1)), systemd.reloading(asyncio.sleep(2)))
            late = asyncio.create_task(systemd.reloading(asyncio.sleep(5)))
            await asyncio.sleep(1)
        await late

    run(work())
    assert manager.states == ["READY=1", "RELOADING=1", "RELOADING=1", "READY=1", "RELOADING=1", "STOPPING=1"]


def test_a_socket_that_is_gone_is_logged_once_and_stops_nothing(tmp_path, caplog):
    async def work():
        with Systemd({"NOTIFY_SOCKET": str(tmp_path / "gone"), "WATCHDOG_USEC": "1000000"}).running(9, print):
            await asyncio.sleep(5)

    run(work())
    assert caplog.text.count("systemd cannot be told") == 1
