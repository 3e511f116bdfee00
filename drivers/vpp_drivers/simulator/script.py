"""Reads a file that says when each fault begins and how long it lasts."""

import math
from pathlib import Path
from typing import Literal

from pydantic import Field

from vpp_drivers.config.document import read_document
from vpp_drivers.config.quantities import Duration
from vpp_drivers.config.section import Section, validate
from vpp_drivers.simulator.faults import Fault


class TimedFault(Section):
    at_s: Duration = Field(alias="at")
    fault: Fault
    for_s: Duration = Field(math.inf, alias="for")


class _Script(Section):
    version: Literal["1"] = "1"
    faults: list[TimedFault]


def read_script(path: Path) -> list[TimedFault]:
    """The cues, earliest first."""
    document = read_document(path)
    return sorted(validate(_Script, document.values, document.place).faults, key=lambda cue: cue.at_s)
