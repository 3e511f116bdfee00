"""Phrases that the description of a configuration and its warnings share."""

import numpy as np


def range_of(values: np.ndarray) -> str:
    low, high = np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)
    return f"{low:.4g}" if low == high else f"{low:.4g} to {high:.4g}"


def first_and_more(names: np.ndarray | list[str]) -> str:
    return names[0] if len(names) == 1 else f"{names[0]} and {len(names) - 1:,} more"


def and_others(count: int, noun: str) -> str:
    """Follows what is said of the first of `count` things, and is empty if that is the only one."""
    return f" (likewise for {count - 1:,} more {noun}{'s' * (count > 2)})" if count > 1 else ""
