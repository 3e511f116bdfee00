"""Defines `vpp sim`, which adds a configuration's sites to the device side's command."""

from pathlib import Path

from vpp_drivers.cli.sim import sim_command


def _simulate_sites(config: Path, duration_s: float) -> None:
    import asyncio

    from vpp.config.loading import load_offline
    from vpp.simulation.homes import simulate

    asyncio.run(simulate(load_offline(config, keeping_brokers=True), duration_s))


sim = sim_command("vpp", _simulate_sites)
