"""All that the tests of the promises know of the product's insides. When code moves, mend this module and no other.

As a script it is `vpp` on a clock that a file sets: `python internals.py CLOCK_FILE run vpp.yaml`.
"""

import json
import pkgutil
import runpy
import sqlite3
import sys
import time
import tomllib
from contextlib import closing
from importlib.util import find_spec
from pathlib import Path
from unittest.mock import patch

# The pydantic model at the root of each kind of YAML file.
SCHEMAS = {
    "service": "vpp.config.schema.root:ConfigSpec",
    "gateway": "vpp_drivers.gateway.settings:_GatewaySpec",
    "profile": "vpp_drivers.profiles.schema:ProfileSpec",
}


def import_roots():
    """The folders that hold `vpp` and `vpp_drivers`, each with its distribution's pyproject.toml."""
    return [Path(find_spec(package).origin).parents[1] for package in ("vpp", "vpp_drivers")]


def projects():
    """The `project` table of each distribution."""
    return [tomllib.loads((root / "pyproject.toml").read_text())["project"] for root in import_roots()]


def command_tree(entry_point):
    """The command that a script would run. Unlike its help, this has the hidden flags too, which still work."""
    import typer

    with patch.object(typer.Typer, "__call__", autospec=True) as run:
        pkgutil.resolve_name(entry_point)()
    return typer.main.get_command(run.call_args.args[0])


def schema(kind):
    return pkgutil.resolve_name(SCHEMAS[kind])


def stored_rows(state_dir, table, columns):
    """A table as version 1 of the store had it. If a migration moves a table, read it from its new place here."""
    with closing(sqlite3.connect(f"{(state_dir / 'vpp.sqlite').as_uri()}?mode=ro", uri=True)) as db:
        return set(db.execute(f"SELECT {', '.join(columns)} FROM {table}"))


def flash_write_times(state_dir):
    """When the one device of a gateway or a service had its flash written, which counts against its daily budget."""
    if (state_dir / "vpp.sqlite").exists():
        ((text,),) = stored_rows(state_dir, "devices", ["record"])
        return json.loads(text)["flash_writes"]
    (record,) = json.loads((state_dir / "devices.json").read_text())["devices"].values()
    return record["flash_writes"]


def _run_vpp_on(clock_file):
    """The product takes the date from `time.time`. Its monotonic clock, which paces it, stays real."""
    time.time = lambda: float(clock_file.read_text())
    runpy.run_module("vpp", run_name="__main__")


if __name__ == "__main__":
    _run_vpp_on(Path(sys.argv.pop(1)))
