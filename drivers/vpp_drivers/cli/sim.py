"""Defines `sim`, which is a command of both `vpp` and `vpp-device`."""

import shlex
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import typer

from vpp_drivers.cli.arguments import Duration, parse_duration_s
from vpp_drivers.errors import InputError

SimulateSites = Callable[[Path, float], None]  # from a configuration and a duration in seconds

_HELP = "Simulate a configuration's sites for `vpp run` to dispatch, or one device to test against."
_DEVICE_HELP = "Simulate one device to test against."


@dataclass(frozen=True)
class _Request:
    """The command line, as it was typed. `bench` holds the options that `Bench` takes."""

    config: Path | None
    family: str | None
    capture: Path | None
    duration: str | None
    listen: str | None
    broker: str | None
    faults: Path | None
    bench: Mapping[str, object]


def _option(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text, show_default=False, rich_help_panel="One device")


def sim_command(program: str, simulate_sites: SimulateSites | None = None) -> Callable[..., None]:
    """Returns the command for a program. Without `simulate_sites`, it serves only one device."""
    config_argument = typer.Argument(
        metavar="[CONFIG]", help="Simulate this configuration's sites.", show_default=False, hidden=not simulate_sites
    )

    def sim(
        config: Annotated[Path | None, config_argument] = None,
        duration: Duration = None,
        family: Annotated[
            str | None, _option("NAME|FILE", "Serve a family such as sungrow, or your own profile.")
        ] = None,
        capture: Annotated[Path | None, _option("FILE", "Serve a capture of a real device's registers.")] = None,
        listen: Annotated[str | None, _option("HOST:PORT", "Where to serve Modbus TCP (127.0.0.1:1502).")] = None,
        broker: Annotated[str | None, _option("URL", "The broker of an MQTT family, as mqtt://HOST:PORT.")] = None,
        name: Annotated[str | None, _option("ID", "Its site id or portal id on MQTT (simulated).")] = None,
        faults: Annotated[Path | None, _option("FILE", "A YAML script of faults.")] = None,
        capacity_kwh: Annotated[str | None, _option("KWH", "The battery's capacity (10).")] = None,
        max_kw: Annotated[str | None, _option("KW", "Its rating, both ways (5).")] = None,
        soc: Annotated[str | None, _option("0..1", "Its state of charge at the start (0.5).")] = None,
        load_kw: Annotated[str | None, _option("KW", "The home's load (1).")] = None,
        pv_kw: Annotated[str | None, _option("KW", "The home's PV power (0).")] = None,
        delay: Annotated[str | None, _option("TIME", "How late the power starts to change (by family).")] = None,
        ramp: Annotated[str | None, _option("TIME", "How long it takes from zero to the rating (by family).")] = None,
        meter_lag: Annotated[str | None, _option("TIME", "How old the meter's readings are (by family).")] = None,
        soc_step: Annotated[
            str | None, _option("0..0.5", "The step of the reported state of charge (by family).")
        ] = None,
        taper: Annotated[bool | None, _option("", "Lose power near full and empty (on).")] = None,
        timeout: Annotated[str | None, _option("TIME", "SMA's and Kostal's own timeout (60s).")] = None,
        base: Annotated[str | None, _option("ADDRESS", "Where a SunSpec map lies: 0, 40000 or 50000 (40000).")] = None,
    ) -> None:
        home = {"capacity_kwh": capacity_kwh, "max_kw": max_kw, "soc": soc, "load_kw": load_kw, "pv_kw": pv_kw}
        response = {"delay": delay, "ramp": ramp, "meter_lag": meter_lag, "soc_step": soc_step, "taper": taper}
        bench = {**home, **response, "timeout": timeout, "base": base, "name": name}
        _run(program, simulate_sites, _Request(config, family, capture, duration, listen, broker, faults, bench))

    sim.__doc__ = _HELP if simulate_sites else _DEVICE_HELP
    return sim


def _run(program: str, simulate_sites: SimulateSites | None, request: _Request) -> None:
    from vpp_drivers.process import start_log

    if request.config is not None and simulate_sites is None:
        mend = "Give a family or a profile as --family. To simulate a configuration, use `vpp sim` of the main package."
        raise InputError(f"{program} sim", f"it takes no argument such as {request.config}", mend)
    if [request.config, request.family, request.capture].count(None) != 2:
        choices = "CONFIG, --family and --capture" if simulate_sites else "--family and --capture"
        raise InputError(f"{program} sim", "it needs one thing to simulate", f"Give one of {choices}.")
    start_log()
    duration_s = parse_duration_s(request.duration)
    if request.family is None:
        _refuse({"broker": request.broker, "faults": request.faults, **request.bench}, "--family")
    if request.config is not None and simulate_sites is not None:
        _refuse({"listen": request.listen}, "--family or --capture")
        simulate_sites(request.config, duration_s)
    else:
        _serve_one(program, request, duration_s)


def _serve_one(program: str, request: _Request, duration_s: float) -> None:
    import asyncio

    from vpp_drivers.profiles.catalog import names_a_file
    from vpp_drivers.simulator.console import serve
    from vpp_drivers.simulator.options import bench_from, replay_from
    from vpp_drivers.simulator.script import read_script

    probe = f"{program} probe"
    if request.family is not None:
        cues = [] if request.faults is None else read_script(request.faults)
        bench = bench_from(request.family, request.listen, request.broker, request.bench)
        if names_a_file(request.family):
            probe += f" --profile {shlex.quote(request.family)}"
        asyncio.run(serve(bench, cues, duration_s, probe))
    elif request.capture is not None:
        asyncio.run(serve(replay_from(request.capture, request.listen), [], duration_s, probe))


def _refuse(options: Mapping[str, object], needs: str) -> None:
    from vpp_drivers.simulator.options import option_name

    if given := [name for name, value in options.items() if value is not None]:
        raise InputError(option_name(given[0]), f"it applies only with {needs}", "Leave it out.")
