"""Compares JSON values with those that a release gave."""

import math


def differences(released, present, path=""):
    """Lists each released value that is missing or has changed. An object may have gained keys."""
    if isinstance(released, dict) and isinstance(present, dict):
        found = [f"{path}.{key} is gone" for key in released if key not in present]
        for key in released.keys() & present.keys():
            found += differences(released[key], present[key], f"{path}.{key}")
        return sorted(found)
    if isinstance(released, list) and isinstance(present, list) and len(released) == len(present):
        pairs = enumerate(zip(released, present, strict=True))
        return [found for index, pair in pairs for found in differences(*pair, f"{path}[{index}]")]
    return [] if _same(released, present) else [f"{path} was {released!r} and is {present!r}"]


def _same(released, present):
    if isinstance(released, float) and isinstance(present, int | float):
        return math.isclose(released, present, rel_tol=1e-6, abs_tol=1e-9)
    return released == present
