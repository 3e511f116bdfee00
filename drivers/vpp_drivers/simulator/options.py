"""Turns the options of `vpp sim`, as they were typed, into a bench or a replay."""

import re
import ssl
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Literal
from urllib.parse import unquote, urlsplit

from pydantic import BeforeValidator, Field

from vpp_drivers.config.logins import checked_url
from vpp_drivers.config.scalars import duration_s
from vpp_drivers.config.section import Section, validate
from vpp_drivers.errors import InputError
from vpp_drivers.mqtt.connection import Broker
from vpp_drivers.simulator.bench import Bench, Replay, typical_response
from vpp_drivers.simulator.catalog import find_family

_LISTEN = "127.0.0.1:1502"


def _seconds(text: str) -> float:
    return duration_s(f"{text}s" if re.fullmatch(r"[\d.]+", text) else text)


_Seconds = Annotated[float, Field(le=3600), BeforeValidator(_seconds)]


class _Options(Section):
    """Named as `Bench` names them. What is left out stays the family's or the bench's default."""

    name: str | None = None
    capacity_kwh: float | None = Field(None, gt=0, le=10_000)
    max_kw: float | None = Field(None, gt=0, le=1000)
    soc: float | None = Field(None, ge=0, le=1)
    load_kw: float | None = Field(None, ge=0, le=1000)
    pv_kw: float | None = Field(None, ge=0, le=1000)
    delay_s: _Seconds | None = Field(None, alias="delay")
    ramp_s: _Seconds | None = Field(None, alias="ramp")
    meter_lag_s: _Seconds | None = Field(None, alias="meter_lag")
    timeout_s: _Seconds | None = Field(None, alias="timeout")
    soc_step: float | None = Field(None, ge=0, le=0.5)
    taper: bool | None = None
    base: Annotated[Literal["0", "40000", "50000"] | None, Field(exclude=True)] = None


def option_name(key: str) -> str:
    return "--" + key.replace("_", "-")


def bench_from(family: str, listen: str | None, broker: str | None, typed: Mapping[str, object]) -> Bench:
    """Returns the bench that the options describe. A mistake is named by its option, or by its line in a profile."""
    options = validate(_Options, dict(typed), option_name)
    if listen is not None and broker is not None:
        raise InputError("--listen", "--broker is given too", "Give --listen for Modbus, or --broker for MQTT.")
    host, port = _socket(listen)
    on = None if broker is None else _broker(broker)
    try:
        found = find_family(family)
        arguments = asdict(typical_response(found)) | options.model_dump(exclude_none=True)
        return Bench(found, host=host, port=port, broker=on, base=int(options.base or 40000), **arguments)
    except InputError as error:
        if error.place not in ("family", "broker", "name"):
            raise
        raise InputError(option_name(error.place), error.problem, error.mend) from None


def replay_from(capture: Path, listen: str | None) -> Replay:
    return Replay(capture, *_socket(listen))


def _socket(listen: str | None) -> tuple[str, int]:
    with suppress(ValueError):
        url = urlsplit(f"//{_LISTEN if listen is None else listen}")
        if url.hostname and url.port is not None and not url.path:
            return url.hostname, url.port
    raise InputError("--listen", f"{listen!r} is not a host and a port", f"Write it as {_LISTEN}.")


def _broker(text: str) -> Broker:
    url = checked_url(text, ("mqtt", "mqtts"), "mqtt://127.0.0.1:1883", "--broker")
    tls = ssl.create_default_context() if url.scheme == "mqtts" else None
    user, password = (unquote(part) if part else None for part in (url.username, url.password))
    return Broker(url.hostname or "", url.port or (8883 if tls else 1883), user, password, tls)
