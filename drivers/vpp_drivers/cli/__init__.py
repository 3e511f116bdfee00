"""The commands that talk to one home's devices. They are part of `vpp`, and all of `vpp-device`."""

from vpp_drivers.cli import conformance, gateway, probe
from vpp_drivers.cli.program import run_program
from vpp_drivers.cli.sim import sim_command

DEVICE_COMMANDS = (probe.probe, conformance.conformance, gateway.gateway)


def main() -> None:
    commands = (*DEVICE_COMMANDS, sim_command("vpp-device"))
    run_program("vpp-device", "vpp-drivers", "Probe, test, bridge and simulate one home's inverters.", commands)
