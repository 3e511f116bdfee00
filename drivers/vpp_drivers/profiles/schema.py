"""The keys of a profile file."""

import re
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Discriminator, Field, PlainValidator, Tag, field_validator, model_validator

from vpp_drivers.config.quantities import Duration, PositiveDuration, Size
from vpp_drivers.config.scalars import Port, Unit, mistake
from vpp_drivers.config.section import Section
from vpp_drivers.profiles.formula import Formula

Direction = Literal["import", "export"]
WordOrder = Literal["high-first", "low-first"]
Rule = Annotated[Formula, PlainValidator(Formula.parse)]
Step = Annotated[dict[str, Rule], Field(min_length=1)]


def _whole(value: object) -> object:
    return int(value, 16) if isinstance(value, str) and re.fullmatch(r"0[xX][0-9A-Fa-f]{1,8}", value) else value


def _listed(value: object) -> object:
    return [value] if isinstance(value, str) else value


class _Source(Section):
    persistent: bool = False
    constant: bool = False
    stays: bool = False


class _Scaled(_Source):
    scale: float = 1.0
    range: tuple[float, float] | None = None

    @field_validator("scale")
    @classmethod
    def _is_not_zero(cls, scale: float) -> float:
        if not scale:
            raise mistake("the scale is zero", "Give what one count stands for, such as 0.1.")
        return scale

    def scaled(self, raw: float) -> float | None:
        value = round(raw * self.scale, 9)
        return value if self.range is None or self.range[0] <= value <= self.range[1] else None


class RegisterSpec(_Scaled):
    address: Annotated[int, Field(ge=0, le=0xFFFF), BeforeValidator(_whole)]
    type: Literal["u16", "s16", "u32", "s32", "f32"]
    table: Literal["holding", "input"] = "holding"
    unit: Unit | None = None
    word_order: WordOrder | None = None
    absent: Annotated[tuple[Annotated[int, BeforeValidator(_whole)], ...], BeforeValidator(_listed)] = ()

    @property
    def size(self) -> int:
        return int(self.type[1:]) // 16


class PointSpec(_Source):
    point: Annotated[tuple[str, ...], Field(min_length=1), BeforeValidator(_listed)]
    module: str | None = None

    @field_validator("point")
    @classmethod
    def _names_points(cls, points: tuple[str, ...]) -> tuple[str, ...]:
        for point in points:
            if not re.fullmatch(r"\d{1,5}\.\w+", point):
                raise mistake(f"{point!r} is not a SunSpec point", "Write the model and the name, as 124.ChaState.")
        return points

    @property
    def choices(self) -> list[tuple[int, str]]:
        return [(int(model), name) for model, name in (point.split(".") for point in self.point)]


class TopicSpec(_Scaled):
    topic: str | None = None
    write_topic: str | None = None
    path: str = ""


def _kind(value: object) -> str:
    keys = value if isinstance(value, dict) else {}
    return "<point>" if "point" in keys else "<topic>" if "topic" in keys or "write_topic" in keys else "<register>"


Source = Annotated[
    Annotated[RegisterSpec, Tag("<register>")]
    | Annotated[PointSpec, Tag("<point>")]
    | Annotated[TopicSpec, Tag("<topic>")],
    Discriminator(_kind),
]


class ModbusSpec(Section):
    port: Port = 502
    unit: Unit = 1
    word_order: WordOrder = "high-first"
    high_first_when: Rule | None = None
    single_write_function: Literal["6", "16"] = "16"
    pause_after_connecting: Duration = 0.0
    reply_within: PositiveDuration = 2.0


class KeepaliveSpec(Section):
    topic: str
    payload: str = ""
    first_payload: str | None = None


class MappingSpec(Section):
    keepalive: tuple[KeepaliveSpec, ...] = ()
    keepalive_every: PositiveDuration = 10.0
    stale_after: PositiveDuration = 30.0
    sends: Literal["periodically", "on-change"] = "periodically"


class ReadSpec(Section):
    soc_percent: Rule
    battery_w: Rule
    pv_w: Rule | None = None
    on_grid: Rule | None = None
    max_charge_w: Rule | None = None
    max_discharge_w: Rule | None = None
    charged_wh: Rule | None = None
    discharged_wh: Rule | None = None
    capacity_wh: Rule | None = None
    ac_w: Rule | None = None


class ProfileMeterSpec(Section):
    """With no `watts` it is a SunSpec meter, in the inverter's own map or else at `unit`."""

    watts: Rule | None = None
    positive: Direction | None = None
    unit: Unit = 200

    @model_validator(mode="after")
    def _has_a_sign(self) -> Self:
        if self.watts is not None and self.positive is None:
            raise mistake("the key is missing", "Say what positive watts mean: import or export.", "positive")
        return self


class TimerSpec(Section):
    """`lasts` is the length of a fixed timer, and the shortest of one that is set."""

    kind: Literal["set", "fixed", "undependable"]
    setting: str | None = None
    lasts: Duration = 0.0
    refresh_every: PositiveDuration | None = None

    @model_validator(mode="after")
    def _has_a_length(self) -> Self:
        if self.kind == "fixed" and not self.lasts:
            raise mistake("a fixed timer needs its length", "Add it, as lasts: 60s.", "lasts")
        return self


class RequirementSpec(Section):
    that: Rule
    otherwise: str


class StepsSpec(Section):
    enter: tuple[Step, ...] | None = None
    set: Annotated[tuple[Step, ...], Field(min_length=1)]
    refresh: tuple[Step, ...] | None = None
    release: tuple[Step, ...]


class ProfileSpec(Section):
    version: Literal["1"] = "1"
    title: str
    manufacturer: str | None = None
    family: str | None = None
    modbus: ModbusSpec = ModbusSpec()
    mqtt: MappingSpec | None = None
    battery_power: Literal["ac", "dc"]
    responds_within: PositiveDuration
    cycle: Duration = 0.0
    deadband_w: Size = 20.0
    registers: Annotated[dict[str, Source], Field(min_length=1)]
    read: ReadSpec
    meter: ProfileMeterSpec = ProfileMeterSpec()
    requires: tuple[RequirementSpec, ...] = ()
    timer: TimerSpec
    settings: dict[str, Rule] = Field(default_factory=dict)
    reserve: str | None = None
    forced: Rule | None = None
    let: dict[str, Rule] = Field(default_factory=dict)
    steps: StepsSpec
    if_the_controller_dies: str
    notes: tuple[str, ...] = ()
