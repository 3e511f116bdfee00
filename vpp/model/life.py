"""How long batteries are rated to last."""

from dataclasses import dataclass, fields

import numpy as np


@dataclass(frozen=True)
class Life:
    """[battery], or one value for all. NaN where the configuration does not say."""

    replacement_cost: np.ndarray | float = np.nan
    equivalent_cycles: np.ndarray | float = np.nan
    calendar_years: np.ndarray | float = np.nan
    end_capacity: np.ndarray | float = np.nan  # the share of capacity left when its life is over

    def __getitem__(self, rows: np.ndarray | slice) -> "Life":
        columns = (getattr(self, column.name) for column in fields(self))
        return Life(*(values[rows] if np.ndim(values) else values for values in columns))
