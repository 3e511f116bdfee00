"""The command line. Each command imports what it needs when it runs, so that `vpp --help` is quick."""

from vpp.cli import backtest, check, demo, plan, run, settle, sim
from vpp_drivers.cli import DEVICE_COMMANDS
from vpp_drivers.cli.program import run_program


def main() -> None:
    commands = (demo.demo, check.check, plan.plan, backtest.backtest, run.run, settle.settle, sim.sim, *DEVICE_COMMANDS)
    run_program("vpp", "vpp-dispatch", "Plan, command and record a fleet of home batteries.", commands)
