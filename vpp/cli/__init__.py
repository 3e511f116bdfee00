"""The command line. Each command imports what it needs when it runs, so that `vpp --help` is quick."""

import sys

from vpp.cli.early_signals import hold_early_signals


def main() -> None:
    if sys.argv[1:2] == ["run"]:
        hold_early_signals()  # before the imports, which take a fifth of a second
    from vpp.cli import backtest, backup, check, demo, inspect, plan, run, scenario, settle, sim, status, study
    from vpp_drivers.cli import DEVICE_COMMANDS
    from vpp_drivers.cli.program import run_program

    planning = (demo.demo, check.check, inspect.inspect, plan.plan, backtest.backtest, study.study)
    running = (run.run, status.status, settle.settle, backup.backup, scenario.scenario)
    commands = (*planning, *running, sim.sim, *DEVICE_COMMANDS)
    run_program("vpp", "vpp-dispatch", "Plan, command and record a fleet of home batteries.", commands)
