"""Arithmetic on columns in which NaN marks an absent value."""

import numpy as np


def or_zero(values: np.ndarray) -> np.ndarray:
    """Returns the values with zero for each absent one. On a small fleet, `np.nan_to_num` is several times slower."""
    return np.where(np.isnan(values), 0.0, values)
