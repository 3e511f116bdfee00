"""The sweep on a real Dask scheduler and worker processes."""

import subprocess
import sys
from contextlib import contextmanager

import numpy as np
import pytest
from distributed import Client

from benchmarks.fleets import START, GeneratedFleet
from tests.support.build import solved
from tests.support.servers import PATIENCE_S, free_port
from vpp.config.loading import load_settings
from vpp.connectors.cluster import Cluster


@pytest.fixture(scope="module")
def local(tmp_path_factory):
    """Eight shards, planned on this machine."""
    config = GeneratedFleet(4000, feeders=8).write(tmp_path_factory.mktemp("fleet"))
    return solved(load_settings(config).problem_at(START), 600, "sweep")


@contextmanager
def cluster(folder):
    port = free_port()
    address, quiet = (
        f"tcp://127.0.0.1:{port}",
        ["--no-dashboard", "--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0"],
    )

    def start(name, *options):
        command = [sys.executable, "-m", f"distributed.cli.dask_{name}", *options, *quiet]
        return subprocess.Popen(command, cwd=folder, stderr=subprocess.DEVNULL)

    processes = [start("scheduler", "--port", str(port))]
    processes += [
        start("worker", address, "--no-nanny", "--nthreads", "1", "--local-directory", str(folder)) for _ in range(2)
    ]
    try:
        with Client(address, timeout=PATIENCE_S, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=PATIENCE_S)
        yield address, processes
    finally:
        for process in processes:
            process.kill()
            process.wait()


@pytest.mark.parametrize(
    ("victims", "falls_back"),
    [([1], False), ([0], True), ([1, 2], True)],
    ids=["a-worker", "the-scheduler", "every-worker"],
)
def test_a_loss_in_mid_plan_costs_time_and_not_the_plan(local, tmp_path, caplog, monkeypatch, victims, falls_back):
    """The wait for the scheduler is long while it should answer, so that a slow one is not taken for a lost one."""
    monkeypatch.setattr("vpp.connectors.cluster._ANSWER_WITHIN_S", PATIENCE_S)
    with cluster(tmp_path) as (address, processes):

        def kill_after_two_shards(stage, done):
            if stage == "Planning sites" and done == 2 / 8:
                assert "this machine plans the rest" not in caplog.text
                for victim in victims:
                    processes[victim].kill()
                if 0 in victims:
                    monkeypatch.undo()

        plan = solved(local.problem, 600, "sweep", workers=Cluster(address), progress=kill_after_two_shards)
        assert [processes[victim].wait(PATIENCE_S) for victim in victims] == [-9] * len(victims)
    np.testing.assert_array_equal(plan.schedule.battery_kw, local.schedule.battery_kw)
    assert ("this machine plans the rest" in caplog.text) == falls_back


def test_with_no_scheduler_this_machine_plans(local, caplog):
    plan = solved(local.problem, 600, "sweep", workers=Cluster(f"tcp://127.0.0.1:{free_port()}"))
    assert plan.outcome.costs == local.outcome.costs
    assert "this machine plans the rest" in caplog.text
