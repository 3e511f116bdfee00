"""Takes the inventories that need no running service: commands, keys, Python names and the files that commands write."""

import csv
import inspect
import json
import pkgutil
import shutil
from typing import Literal, get_args, get_origin

from pydantic import BaseModel

from tests.promises import internals, inventory
from tests.promises.stage import RELEASED, vpp

REQUIRED = "required:"  # marks what a user must give
PYTHON_NAMES = (
    "vpp_drivers.simulator.bench.Bench",
    "vpp_drivers.simulator.bench.Replay",
    "vpp_drivers.mqtt.connection.Broker",
    *(f"vpp_drivers.simulator.bench.Bench.{name}" for name in ("step", "get", "put", "fault", "clear_faults")),
)


def commands():
    """For each command: its flags, `--flag=` if one takes a value, `--flag=choice`, and its arguments by position."""
    found = inventory.empty()
    for project in internals.projects():
        for script, entry_point in project["scripts"].items():
            _add_command(found, script, internals.command_tree(entry_point))
    return found


def _add_command(found, path, command):
    found[path] = set()
    arguments = [parameter for parameter in command.params if parameter.param_type_name == "argument"]
    for parameter in command.params:
        if parameter in arguments:
            spellings = [f"argument{arguments.index(parameter) + 1}"]
        else:
            spellings = [flag + "=" * (not parameter.is_flag) for flag in parameter.opts + parameter.secondary_opts]
        for spelling in spellings:
            found[path].add(spelling)
            found[path] |= {f"{spelling.rstrip('=')}={choice}" for choice in getattr(parameter.type, "choices", ())}
        if parameter.required:
            found[path].add(REQUIRED + spellings[0])
    for name, subcommand in getattr(command, "commands", {}).items():
        _add_command(found, f"{path} {name}", subcommand)


def keys():
    """For each section of each kind of YAML file: its keys, and `key=choice`. `*` is a name that the user chooses."""
    found = inventory.empty()
    for kind in internals.SCHEMAS:
        _add_keys(found, kind, internals.schema(kind), ())
    return found


def _add_keys(found, path, annotation, enclosing):
    """A section that can hold itself, as a retail price can, is followed once."""
    if not (inspect.isclass(annotation) and issubclass(annotation, BaseModel)):
        below = f"{path}.*" if get_origin(annotation) is dict else path
        for inner in get_args(annotation):
            _add_keys(found, below, inner, enclosing)
    elif annotation not in enclosing:
        for name, field in annotation.model_fields.items():
            for key in _spellings(name, field):
                found[path] |= {key, *(f"{key}={choice}" for choice in _choices(field.annotation))}
                _add_keys(found, f"{path}.{key}", field.annotation, (*enclosing, annotation))
            if field.is_required():
                found[path].add(REQUIRED + _spellings(name, field)[0])


def _spellings(name, field):
    return getattr(field.validation_alias, "choices", None) or [field.alias or name]


def _choices(annotation):
    if get_origin(annotation) is Literal:
        return get_args(annotation)
    return [choice for inner in get_args(annotation) for choice in _choices(inner)]


def python_names():
    """For each documented name: its arguments, their positions, and their defaults where those are plain values."""
    found = inventory.empty()
    for name in PYTHON_NAMES:
        found[name] = set()
        parameters = [p for p in inspect.signature(pkgutil.resolve_name(name)).parameters.values() if p.name != "self"]
        for position, parameter in enumerate(parameters, 1):
            if parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY):
                found[name].add(parameter.name)
            if parameter.kind is parameter.POSITIONAL_OR_KEYWORD:
                found[name].add(f"{parameter.name}@{position}")
            if parameter.default is parameter.empty and "VAR" not in parameter.kind.name:
                found[name].add(REQUIRED + parameter.name)
            elif isinstance(parameter.default, int | float):
                found[name].add(f"{parameter.name}={parameter.default:g}")
            elif isinstance(parameter.default, str):
                found[name].add(f"{parameter.name}={parameter.default}")
    return found


def written_files(folder):
    """What planning, backtesting and settling the released example write: each file, with its columns or keys."""
    shutil.copytree(RELEASED / "examples", folder, dirs_exist_ok=True)
    start = "2030-06-03T00:00"
    vpp(folder, "plan", "one-home.yaml", "--at", start, "--out", "plan")
    vpp(folder, "backtest", "one-home.yaml", "--from", start, "--to", "2030-06-03T00:30", "--out", "backtest")
    vpp(folder, "settle", "one-home.yaml", "--backtest", "backtest", "--out", "settle")
    found = inventory.empty()
    for command in ("plan", "backtest", "settle"):
        for path in filter(lambda path: path.is_file(), (folder / command).rglob("*")):
            found[path.relative_to(folder).as_posix()] = contents_of(path)
    return found


def contents_of(path):
    if path.suffix == ".json":
        return inventory.json_keys(json.loads(path.read_text()))
    if path.suffix == ".csv":
        return set(next(csv.reader(path.read_text().splitlines())))
    return set()
