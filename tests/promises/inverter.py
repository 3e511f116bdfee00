"""Sets up the simulated inverter whose owner's settings a crashed service or gateway must put back."""

from contextlib import contextmanager

# SolarEdge's storage registers by address, with the low word first. None is the simulator's default.
OWNERS_SETTINGS = {
    0xE004: [2],  # the control mode
    0xE005: [3],  # charging from the grid
    0xE00A: [5],  # the mode after a timeout
    0xE00B: [1234, 0],  # the timeout
    0xE00E: [0, 0x457A],  # the charge limit, 4,000 W as a float
    0xE010: [0x8000, 0x453B],  # the discharge limit, 3,000 W
}
CYCLE_S = 10  # the driver reads and writes this family no more often
BATTERIES = "[{capacity_kwh: 10, max_charge_kw: 5, max_discharge_kw: 5}]"
DRIVER = '{type: modbus, profile: solaredge, host: 127.0.0.1, port: "${INVERTER_PORT}"}'
SITE = f"  - {{id: d, tariff: fetched, driver: {DRIVER}, batteries: {BATTERIES}}}\n"


@contextmanager
def serving(stage, registers):
    """Serves the inverter with these registers, on the stage's clock."""
    from vpp_drivers.simulator.bench import Bench  # late, so that a recording gets the release's

    with Bench("solaredge", clock=lambda: stage.now) as bench:
        for address, words in registers.items():
            bench.put(int(address), words)
        stage.variables["INVERTER_PORT"] = str(bench.address.port)
        yield bench


def settings_of(bench):
    return {address: bench.get(address, len(words)) for address, words in OWNERS_SETTINGS.items()}
