"""Holds all that these tests know of the product's insides. When code moves, mend this module and no other.

As a script it is `vpp` on a clock that a file sets: `python internals.py CLOCK_FILE run vpp.yaml`.
"""

import json
import pkgutil
import runpy
import sys
import time
import tomllib
import zlib
from importlib.util import find_spec
from pathlib import Path
from unittest.mock import patch

# The pydantic model at the root of each kind of YAML file.
SCHEMAS = {
    "service": "vpp.config.schema.root:ConfigSpec",
    "gateway": "vpp_drivers.gateway.settings:_GatewaySpec",
    "profile": "vpp_drivers.profiles.schema:ProfileSpec",
    "faults": "vpp_drivers.simulator.script:_Script",
}
# The names that a user may give where the schema or the flag says only that it is text.
CHOICES = {
    "profiles": "vpp_drivers.profiles.catalog:SHIPPED",
    "simulated families": "vpp_drivers.simulator.families:FAMILIES",
}
_READ_YAML = "vpp_drivers.config.document:read_document"


def import_roots():
    """Returns the folders that hold `vpp` and `vpp_drivers`, each with its distribution's pyproject.toml."""
    return [Path(find_spec(package).origin).parents[1] for package in ("vpp", "vpp_drivers")]


def projects():
    """Returns the `project` table of each distribution."""
    return [tomllib.loads((root / "pyproject.toml").read_text())["project"] for root in import_roots()]


def command_tree(entry_point):
    """Returns the command that a script would run. Unlike its help, this has the hidden flags, which still work."""
    import typer

    with patch.object(typer.Typer, "__call__", autospec=True) as run:
        pkgutil.resolve_name(entry_point)()
    return typer.main.get_command(run.call_args.args[0])


def choices_of(parameter):
    """Returns the values that a flag is limited to, if any. Typer's versions keep them in different places."""
    described = getattr(parameter, "type_descriptor", None) or parameter.type
    return getattr(described, "choices", None) or ()


def schema(kind):
    return pkgutil.resolve_name(SCHEMAS[kind])


def understood(kind, path):
    """Returns the value that each key of a YAML file is taken to have, as JSON. Durations are in seconds."""
    spec = schema(kind).model_validate(pkgutil.resolve_name(_READ_YAML)(path).values)
    dumped = spec.model_dump(by_alias=True, exclude_unset=True, warnings=False)
    return json.loads(json.dumps(dumped, default=_as_text), object_hook=_formula_as_text)


def _as_text(value):
    return value.get_secret_value() if hasattr(value, "get_secret_value") else str(value)


def _formula_as_text(section):
    return section["text"] if {"tree", "_tree"} & section.keys() else section


def backlog_lines(state_dir):
    """Returns the points that wait for InfluxDB, oldest first. Only the recording of a release reads them so."""
    return b"".join(zlib.decompress(path.read_bytes()) for path in sorted(state_dir.glob("backlog/*.lines"))).decode()


def gateway_flash_writes(state_dir):
    """Returns when a gateway's one device had its flash written, which counts against the device's daily budget."""
    (record,) = json.loads((state_dir / "devices.json").read_text())["devices"].values()
    return record["flash_writes"]


def _run_vpp_on(clock_file):
    """The product takes the date from `time.time`. Its monotonic clock, which paces it, stays real."""
    time.time = lambda: float(clock_file.read_text())
    runpy.run_module("vpp", run_name="__main__")


if __name__ == "__main__":
    _run_vpp_on(Path(sys.argv.pop(1)))
