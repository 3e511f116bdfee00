"""Lays out the SunSpec models whose points a profile names."""

import math
from collections.abc import Mapping

from vpp_drivers.modbus.points import model_points
from vpp_drivers.profiles.schema import PointSpec
from vpp_drivers.simulator.derived.places import TEXT, Ratings, exponent_of, kind_of
from vpp_drivers.simulator.registers import F32, S16, S32, RegisterBank
from vpp_drivers.simulator.sunspec import Chain

_COMMON, _MODULES = 1, 160
_MODULES_HEAD, _MODULE_LENGTH = 8, 20
_NOT_IMPLEMENTED = {S16: -0x8000, S32: -0x8000_0000, F32: math.nan}


def lay_out_models(
    chain: Chain, registers: RegisterBank, points: Mapping[str, PointSpec], ratings: Ratings
) -> dict[str, int]:
    """Appends the models to the chain, with no point implemented yet, and returns the address of each name.

    Model 160 gets one module for each `module` that the profile names.
    """
    modules = list(dict.fromkeys(spec.module.lower() for spec in points.values() if spec.module is not None))
    addresses = {}
    for model in sorted({spec.choices[0][0] for spec in points.values()} - {_COMMON}):
        length = _MODULES_HEAD + _MODULE_LENGTH * len(modules) if model == _MODULES else _standard_length(model)
        start = chain.model(model, length)
        _mark_not_implemented(chain, registers, model, start, length)
        layout = model_points(model, length)
        for number, module in enumerate(modules if model == _MODULES else ()):
            label = layout[f"IDStr.{number}"]
            chain.text(start + label.offset, module, label.size)
        for name, spec in points.items():
            if spec.choices[0][0] == model:
                point = layout[spec.choices[0][1] + _module_suffix(spec, modules)]
                addresses[name] = start + point.offset
                if point.scale is not None and point.scale in layout:
                    registers.constant(
                        start + layout[point.scale].offset, S16, exponent_of(model, point.scale, ratings)
                    )
    return addresses


def inner_modules(name: str, points: Mapping[str, PointSpec]) -> list[str]:
    """Returns the names whose modules a reader adds to this name's own, since their labels start with its label."""

    def within(inner: PointSpec, outer: PointSpec) -> bool:
        if inner.module is None or outer.module is None or inner.choices[0] != outer.choices[0]:
            return False
        return inner.module.lower() != outer.module.lower() and inner.module.lower().startswith(outer.module.lower())

    inside = [other for other, spec in points.items() if within(spec, points[name])]
    return [other for other in inside if not any(within(points[other], points[between]) for between in inside)]


def _module_suffix(spec: PointSpec, modules: list[str]) -> str:
    return "" if spec.module is None else f".{modules.index(spec.module.lower())}"


def _standard_length(model: int) -> int:
    return max(point.offset + point.size for point in model_points(model, 1000).values()) - 2


def _mark_not_implemented(chain: Chain, registers: RegisterBank, model: int, start: int, length: int) -> None:
    """A new model has all bits set, which means "not implemented" only for unsigned numbers."""
    for point in model_points(model, length).values():
        kind = kind_of(point)
        if kind == TEXT or point.type.startswith("acc"):
            chain.text(start + point.offset, "", point.size)
        elif kind in _NOT_IMPLEMENTED:
            registers.constant(start + point.offset, kind, _NOT_IMPLEMENTED[kind])
