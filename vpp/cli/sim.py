"""`vpp sim`"""

from vpp.cli.arguments import Config, Duration, parse_duration_s, start_log


def sim(config: Config, duration: Duration = None) -> None:
    """Simulate the sites of a configuration on MQTT and Modbus TCP, for `vpp run` to dispatch."""
    import asyncio

    from vpp.config.settings import load_settings
    from vpp.simulation.homes import simulate

    start_log()
    duration_s = parse_duration_s(duration)
    asyncio.run(simulate(load_settings(config), duration_s))
