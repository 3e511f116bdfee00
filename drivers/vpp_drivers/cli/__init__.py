"""The commands that talk to one home's devices. They are part of `vpp`, and all of `vpp-device`."""

from vpp_drivers.cli import conformance, gateway, probe
from vpp_drivers.cli.program import run_program

DEVICE_COMMANDS = (probe.probe, conformance.conformance, gateway.gateway)


def main() -> None:
    run_program("vpp-device", "vpp-drivers", "Probe, test and bridge one home's inverters.", DEVICE_COMMANDS)
