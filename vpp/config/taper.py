"""Reads the batteries' charge tapers, which a table spells as `0.8:2.5 0.95:0.5`."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from vpp.config.rows import Rows
from vpp_drivers.errors import InputError

NO_STEP = (1.0, np.inf)  # of a taper that has fewer than another
_MOST_STEPS = 8
_NUMBER = r"(\d*\.?\d+(?:[eE][-+]?\d+)?)"
_STEP = re.compile(rf"{_NUMBER}(%?):{_NUMBER}(?:kw)?")
_STEP_WITH_COMMAS = re.compile(r"\d+(,\d+)?%?:\d+(,\d+)?(kw)?")
_NONE = ("none", "n/a", "na", "-")

Step = tuple[float, float]  # the SOC above which it holds, and its power


def read_tapers(rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """Returns `Batteries.taper_soc` and `taper_kw`, in the order of the rows."""
    codes, spellings = pd.factorize(rows.columns["charge_taper"])
    tapers = []
    for code, text in enumerate(spellings):
        steps = _steps(text)
        if mistake := _mistake(text, steps):
            raise InputError(rows.place(int(np.argmax(codes == code)), "charge_taper"), *mistake)
        tapers.append(steps or [])
    width = max(map(len, tapers))
    padded = np.array([steps + [NO_STEP] * (width - len(steps)) for steps in tapers])
    table = padded.reshape(len(tapers), width, 2)[codes]
    return table[..., 0], table[..., 1]


def _steps(text: str) -> list[Step] | None:
    """A comma parts two steps, unless every step reads whole with it as the decimal mark."""
    text = re.sub(r"\s*(:|%|kw)", r"\1", re.sub(r":\s*", ":", text.lower()))
    if text in _NONE:
        return []
    if all(map(_STEP_WITH_COMMAS.fullmatch, re.findall(r"[^\s;]+", text))):
        text = text.replace(",", ".")
    found = [_STEP.fullmatch(word) for word in re.findall(r"[^\s;,]+", text)]
    steps = [(float(step[1]) / (100 if step[2] else 1), float(step[3])) for step in found if step]
    return steps if all(found) else None


def _mistake(text: str, steps: Sequence[Step] | None) -> tuple[str, str] | None:
    if steps is None:
        return f"{text!r} is not a taper", "Give each step's SOC and kW with no sign, such as 0.8:2.5 0.95:0.5."
    soc, kw = np.reshape(steps, (-1, 2)).T
    checks = (
        (len(steps) > _MOST_STEPS, f"it has {len(steps)} steps", f"Give at most {_MOST_STEPS}."),
        ((soc >= 1).any(), "a step's SOC is not below 1", "Give a fraction, such as 0.8 for 80 %."),
        ((np.diff(soc) <= 0).any(), "its steps are out of order", "Give them by rising SOC."),
        ((kw == 0).any(), "a step allows no power", "To stop charging there, set max_soc."),
        ((np.diff(kw) > 0).any(), "its power rises with the SOC", "Give each step no more power than the one before."),
    )
    return next(((problem, mend) for wrong, problem, mend in checks if wrong), None)
