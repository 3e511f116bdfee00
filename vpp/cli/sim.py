"""`vpp sim`"""

from pathlib import Path
from typing import Annotated, Any

import typer

from vpp_drivers.cli.arguments import Duration, parse_duration_s
from vpp_drivers.errors import InputError


def _option(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text, show_default=False, rich_help_panel="One device")


def sim(
    config: Annotated[
        Path | None, typer.Argument(metavar="[CONFIG]", help="Simulate this configuration's sites.", show_default=False)
    ] = None,
    duration: Duration = None,
    family: Annotated[str | None, _option("NAME", "Serve one device, such as sunspec-124, sma or sungrow.")] = None,
    capture: Annotated[Path | None, _option("FILE", "Serve a capture of a real device's registers.")] = None,
    listen: Annotated[str | None, _option("HOST:PORT", "Where to serve Modbus TCP (127.0.0.1:1502).")] = None,
    broker: Annotated[str | None, _option("URL", "The broker of an MQTT family, as mqtt://HOST:PORT.")] = None,
    faults: Annotated[Path | None, _option("FILE", "A YAML script of faults.")] = None,
    capacity_kwh: Annotated[str | None, _option("KWH", "The battery's capacity (10).")] = None,
    max_kw: Annotated[str | None, _option("KW", "Its rating, both ways (5).")] = None,
    soc: Annotated[str | None, _option("0..1", "Its state of charge at the start (0.5).")] = None,
    load_kw: Annotated[str | None, _option("KW", "The home's load (1).")] = None,
    pv_kw: Annotated[str | None, _option("KW", "The home's PV power (0).")] = None,
    delay: Annotated[str | None, _option("TIME", "How late the power starts to change (by family).")] = None,
    ramp: Annotated[str | None, _option("TIME", "How long it takes from zero to the rating (by family).")] = None,
    meter_lag: Annotated[str | None, _option("TIME", "How old the meter's readings are (by family).")] = None,
    soc_step: Annotated[str | None, _option("0..0.5", "The step of the reported state of charge (by family).")] = None,
    taper: Annotated[bool | None, _option("", "Lose power near full and empty (on).")] = None,
    timeout: Annotated[str | None, _option("TIME", "SMA's and Kostal's own timeout (60s).")] = None,
    base: Annotated[str | None, _option("ADDRESS", "Where a SunSpec map lies: 0, 40000 or 50000 (40000).")] = None,
) -> None:
    """Simulate a configuration's sites for `vpp run` to dispatch, or one device to test against."""
    import asyncio

    from vpp_drivers.process import start_log
    from vpp_drivers.simulator.console import serve
    from vpp_drivers.simulator.options import bench_from, option_name, replay_from
    from vpp_drivers.simulator.script import read_script

    def refuse(options: dict[str, object], needs: str) -> None:
        if given := [name for name, value in options.items() if value is not None]:
            raise InputError(option_name(given[0]), f"it applies only with {needs}", "Leave it out.")

    home = {"capacity_kwh": capacity_kwh, "max_kw": max_kw, "soc": soc, "load_kw": load_kw, "pv_kw": pv_kw}
    response = {"delay": delay, "ramp": ramp, "meter_lag": meter_lag, "soc_step": soc_step, "taper": taper}
    device: dict[str, object] = {**home, **response, "timeout": timeout, "base": base}
    if [config, family, capture].count(None) != 2:
        raise InputError("vpp sim", "it needs one thing to simulate", "Give one of CONFIG, --family and --capture.")
    start_log()
    duration_s = parse_duration_s(duration)
    if family is not None:
        cues = [] if faults is None else read_script(faults)
        asyncio.run(serve(bench_from(family, listen, broker, device), cues, duration_s))
        return
    refuse({"broker": broker, "faults": faults, **device}, "--family")
    if capture is not None:
        asyncio.run(serve(replay_from(capture, listen), [], duration_s))
    elif config is not None:
        from vpp.config.settings import load_settings
        from vpp.simulation.homes import simulate

        refuse({"listen": listen}, "--family or --capture")
        asyncio.run(simulate(load_settings(config), duration_s))
