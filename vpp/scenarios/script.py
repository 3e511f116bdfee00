"""Defines the keys of a scenario's script, and refuses those that do not go together."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, PlainValidator, model_validator

from vpp.runtime.alarms import ALARMS, OF_SITES
from vpp.series.slots import DAY_S
from vpp_drivers.config.document import Document, read_document
from vpp_drivers.config.quantities import Duration, LimitKw, PositiveDuration, Share
from vpp_drivers.config.scalars import mistake
from vpp_drivers.config.section import Many, Section, validate
from vpp_drivers.errors import suggest
from vpp_drivers.simulator.faults import FAULTS

Quantity = Literal["soc", "battery_kw", "grid_kw", "pv_kw"]
Reported = Literal["soc", "battery_kw", "base_kw", "grid_kw", "pv_kw"]
HomeKw = Annotated[float, Field(ge=0, le=1e6)]

QUANTITIES: tuple[Quantity, ...] = ("soc", "battery_kw", "grid_kw", "pv_kw")
SILENT = "none"  # as a signal, the desk sends none
DOWN = "down"  # as the weather, its feed fails
ANY_ALARM = "any"
CONDITIONS = ("load_kw", "pv_kw", "on_grid", "available_kw", "lag", "misreport")  # of a home, while a step lasts
HOME_ACTIONS = ("soc", "fault", *CONDITIONS)
_LASTING = ("fault", *CONDITIONS, "call", "signal", "award", "weather", "broker", "messages", "service")
_ACTIONS = ("soc", *_LASTING, "post", "feed")
_LONGEST_S = 31 * DAY_S


def _one_of(known: Iterable[str], what: str) -> AfterValidator:
    def check(name: str) -> str:
        if name not in known:
            raise mistake(f"{name!r} is not {what}", suggest(name, known))
        return name

    return AfterValidator(check)


def _signal(value: object) -> float | str:
    """Returns a level, or else a file's name or the word for silence."""
    if not isinstance(value, str):
        raise mistake("the value is of the wrong kind", f"Give a number from -1 to 1, a file, or {SILENT}.")
    try:
        level = float(value)
    except ValueError:
        return value
    if not -1 <= level <= 1:
        raise mistake(f"{value} is out of range", "Give a number from -1 to 1.")
    return level


def _weather(value: object) -> float | str:
    """Returns a share of a clear sky's light, or else the word for a feed that fails."""
    if value == DOWN:
        return DOWN
    with suppress(ValueError):
        if isinstance(value, str) and 0 <= (share := float(value)) <= 1:
            return share
    raise mistake(f"{value!r} is no weather", f"Give a share of a clear sky's light from 0 to 1, or {DOWN}.")


class ScriptStep(Section):
    """Says what happens at one moment. With `for`, it is undone after that long."""

    at: Duration
    lasts_s: PositiveDuration | None = Field(None, alias="for")

    site: str | None = None
    soc: Share | None = None
    load_kw: HomeKw | None = None
    pv_kw: HomeKw | None = None
    on_grid: bool | None = None
    available_kw: LimitKw | None = None
    lag: Duration | None = None
    misreport: dict[Reported, Annotated[float, Field(ge=-1e9, le=1e9)]] | None = None
    fault: Annotated[str, _one_of(FAULTS, "a fault of the simulator")] | None = None

    call: Share | None = None
    retain: bool = True
    signal: Annotated[float | str, PlainValidator(_signal)] | None = None
    award: Share | None = None
    feed: str | None = None
    file: str | None = None
    weather: Annotated[float | str, PlainValidator(_weather)] | None = None

    post: str | None = None
    body: dict[str, Any] | None = None
    service: Literal["kill", "stop", "hand-over", "start", "reload"] | None = None
    config: str | None = None
    broker: Literal["stop"] | None = None
    messages: Literal["lost", "dropped", "late", "refused"] | None = None
    topic: Literal["command", "telemetry", "offer", "signal"] = "command"
    delay: PositiveDuration = 5.0

    def has(self, *keys: str) -> bool:
        """Returns whether the step gives any of these keys."""
        return not self.model_fields_set.isdisjoint(keys)

    @model_validator(mode="after")
    def _keys_go_together(self) -> Self:
        if not self.has(*_ACTIONS):
            raise mistake("the step does nothing", f"Add one of: {', '.join(_ACTIONS)}.")
        needs = {"site": (*HOME_ACTIONS, "messages"), "retain": ["call"], "body": ["post"], "config": ["service"]}
        for key, partners in (needs | {"file": ["feed"], "feed": ["file"], "topic": ["messages"]}).items():
            if self.has(key) and not self.has(*partners):
                raise mistake("the key means nothing here", f"Remove it, or add {' or '.join(partners)}.", key)
        if self.has("delay") and self.messages != "late":
            raise mistake("the key means nothing here", "Remove it, or add `messages: late`.", "delay")
        if self.topic in ("offer", "signal") and self.has("site"):
            raise mistake(f"the {self.topic} belongs to no site", "Remove `site`.", "site")
        if self.has("lasts_s") and (not self.has(*_LASTING) or self.service in ("start", "reload")):
            raise mistake("this step is over at once, so it cannot last", "Remove `for`.", "for")
        if self.service in ("kill", "stop", "hand-over") and self.has("config") and not self.has("lasts_s"):
            mend = "Add `for`, or move `config` to a later step with `service: start`."
            raise mistake("nothing starts the service with this configuration", mend, "config")
        return self


class Limits(Section):
    min: float | None = None
    max: float | None = None

    @model_validator(mode="after")
    def _can_be_met_and_missed(self) -> Self:
        if self.min is None and self.max is None:
            raise mistake("there is no limit", "Add min, max or both.")
        if self.min is not None and self.max is not None and self.min > self.max:
            raise mistake("min is above max", "Swap them.")
        return self


class Expectation(Section):
    """Says what must hold at every sample from `from` until `to`, or at the one sample that stands `at` a time."""

    name: str | None = None
    at: Duration | None = None
    from_s: Duration | None = Field(None, alias="from")
    to: Duration | None = None
    site: str | None = None
    feeder: str | None = None

    soc: Limits | None = None
    battery_kw: Limits | None = None
    grid_kw: Limits | None = None
    pv_kw: Limits | None = None
    commanded: bool | None = None
    alarm: Annotated[str, _one_of(ALARMS, "an alarm")] | None = None
    no_alarm: Annotated[str, _one_of([*ALARMS, ANY_ALARM], "an alarm")] | None = None

    @model_validator(mode="after")
    def _keys_go_together(self) -> Self:
        claims = (*QUANTITIES, "commanded", "alarm", "no_alarm")
        if self.model_fields_set.isdisjoint(claims):
            raise mistake("it expects nothing", f"Add one of: {', '.join(claims)}.")
        if self.at is not None and (self.from_s is not None or self.to is not None):
            raise mistake("it has both a moment and a span", "Keep `at`, or `from` and `to`.", "at")
        if self.site is not None and self.feeder is not None:
            raise mistake("it names both a site and a feeder", "Keep one of them.", "feeder")
        if self.soc is not None and not all(0 <= (bound or 0) <= 1 for bound in (self.soc.min, self.soc.max)):
            raise mistake("a limit is out of range", "Give a fraction from 0 to 1.", "soc")
        if self.site is not None and not {self.alarm, self.no_alarm} <= {None, ANY_ALARM, *OF_SITES}:
            mend = f"Remove `site`; only these alarms name sites: {', '.join(OF_SITES)}."
            raise mistake("this alarm is never about a site", mend, "site")
        if self.feeder is not None and (self.alarm or self.no_alarm):
            raise mistake("no alarm is about a feeder", "Expect the alarm on a line of its own.", "feeder")
        return self


class Script(Section):
    version: Literal["1"] = "1"
    start: str
    duration: PositiveDuration
    steps: Many[ScriptStep] = ()
    expect: Many[Expectation] = ()

    @model_validator(mode="after")
    def _is_not_too_long(self) -> Self:
        if self.duration > _LONGEST_S:
            raise mistake("it is longer than 31 days", "Shorten it, or use `vpp backtest`.", "duration")
        return self


def read_script(path: Path) -> tuple[Script, Document]:
    """Returns the script, and the document that knows each key's line. Raises `InputError`."""
    document = replace(read_document(path, example="start: 2030-06-03T16:00:00Z"), kind="script")
    return validate(Script, document.values, document.place), document
