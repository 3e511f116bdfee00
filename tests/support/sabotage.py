"""Makes the solvers fail as real ones have."""

import os
from dataclasses import replace

import numpy as np

from vpp.planning import milp
from vpp.planning.sweep import solve as sweep

SOLVERS = {"milp": milp, "sweep": sweep}


def spoil(monkeypatch, solver, change=lambda given, solution: solution):
    """Passes each of a solver's answers through `change`. Returns the list of the problems that it is asked."""
    solve, asked = SOLVERS[solver].solve, []

    def spoilt(given, *arguments):
        asked.append(given)
        return change(given, solve(given, *arguments))

    monkeypatch.setattr(SOLVERS[solver], "solve", spoilt)
    return asked


def overdriving(*names):
    """A change that runs these sites' batteries far beyond their ratings."""

    def change(given, solution):
        sites = given.fleet.sites
        rows = (np.isin(sites.id, names) & sites.in_service)[given.fleet.batteries.site]
        battery_kw = np.where(rows[:, None], 99, solution.schedule.battery_kw)
        return replace(solution, schedule=replace(solution.schedule, battery_kw=battery_kw))

    return change


def fail(*_):
    raise RuntimeError("out of order")


def break_highs_in_new_processes(monkeypatch, folder, statement):
    """HiGHS runs this statement in place of a solve. Returns a file that gains a character each time."""
    calls = folder / "highs-calls"
    (folder / "sitecustomize.py").write_text(
        "import os, time, highspy\n"
        "def run(self):\n"
        f"    with open({str(calls)!r}, 'a') as calls: calls.write('x')\n"
        f"    {statement}\n"
        "highspy.Highs.run = run\n"
    )
    monkeypatch.setenv("PYTHONPATH", str(folder), prepend=os.pathsep)
    return calls
