"""Takes the inventories that the code declares: commands and flags, configuration keys, and Python names."""

import inspect
import pkgutil
from collections import defaultdict
from typing import Literal, get_args, get_origin

from pydantic import BaseModel

from tests.promises import internals, inventory
from tests.promises.inventory import REQUIRED

PYTHON_NAMES = (
    "vpp_drivers.simulator.bench.Bench",
    "vpp_drivers.simulator.bench.Replay",
    "vpp_drivers.mqtt.connection.Broker",
    *(f"vpp_drivers.simulator.bench.Bench.{name}" for name in ("step", "get", "put", "fault", "clear_faults")),
)


def commands():
    """Gives each command's flags, as `--flag`, `--flag=` or `--flag=choice`, and its arguments by position."""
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
            found[path] |= {f"{spelling.rstrip('=')}={choice}" for choice in internals.choices_of(parameter)}
        if parameter.required:
            found[path].add(REQUIRED + spellings[0])
    for name, subcommand in getattr(command, "commands", {}).items():
        _add_command(found, f"{path} {name}", subcommand)


def keys():
    """Gives the keys of each section of each kind of YAML file, and `key=choice`. `*` is a name of the user's.

    Where a section has several forms, a key counts as required only if every form needs it.
    """
    forms = defaultdict(list)
    for kind in internals.SCHEMAS:
        for path, model in _sections(kind, internals.schema(kind), ()):
            forms[path].append(model)
    found = {name: set(pkgutil.resolve_name(place)) for name, place in internals.CHOICES.items()}
    for path, models in forms.items():
        found[path] = set.union(*map(_keys_of, models)) | set.intersection(*map(_required_of, models))
    return found


def _sections(path, annotation, enclosing):
    """Yields each path with a model that it may have. One that can hold itself, as a price can, is followed once."""
    if not (inspect.isclass(annotation) and issubclass(annotation, BaseModel)):
        below = f"{path}.*" if get_origin(annotation) is dict else path
        for inner in get_args(annotation):
            yield from _sections(below, inner, enclosing)
    elif annotation not in enclosing:
        yield path, annotation
        for key, field in _fields(annotation):
            yield from _sections(f"{path}.{key}", field.annotation, (*enclosing, annotation))


def _fields(model):
    """Yields each field under every key that a file may give it."""
    for name, field in model.model_fields.items():
        for key in getattr(field.validation_alias, "choices", None) or [field.validation_alias or name]:
            yield key, field


def _keys_of(model):
    choices = {f"{key}={choice}" for key, field in _fields(model) for choice in _choices(field.annotation)}
    return {key for key, _ in _fields(model)} | choices


def _required_of(model):
    required = [(name, field) for name, field in model.model_fields.items() if field.is_required()]
    return {REQUIRED + (field.alias or name) for name, field in required}


def _choices(annotation):
    if get_origin(annotation) is Literal:
        return get_args(annotation)
    return [choice for inner in get_args(annotation) for choice in _choices(inner)]


def python_names():
    """Gives each documented name's arguments, as `name`, `name@position` and `name=default`, and pytest's fixtures."""
    found = inventory.empty()
    for name in PYTHON_NAMES:
        try:
            signature = inspect.signature(pkgutil.resolve_name(name))
        except (ImportError, AttributeError):
            continue  # the comparison reports it as gone
        parameters = [parameter for parameter in signature.parameters.values() if parameter.name != "self"]
        found[name] = {each for numbered in enumerate(parameters, 1) for each in _uses_of(*numbered)}
    for project in internals.projects():
        for plugin in project["entry-points"]["pytest11"].values():
            names = dir(pkgutil.resolve_name(plugin))
            found[f"pytest plugin of {project['name']}"] |= {name for name in names if name.startswith("vpp_")}
    return found


def _uses_of(position, parameter):
    if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
        return
    if parameter.kind is not parameter.POSITIONAL_ONLY:
        yield parameter.name
    if parameter.kind is not parameter.KEYWORD_ONLY:
        yield f"{parameter.name}@{position}"
    if parameter.default is parameter.empty:
        yield REQUIRED + parameter.name
    elif isinstance(parameter.default, int | float):
        yield f"{parameter.name}={parameter.default:g}"
    elif isinstance(parameter.default, str):
        yield f"{parameter.name}={parameter.default}"
