"""The moments at which an unbroken load may start, and the run that follows from each."""

from dataclasses import dataclass

import numpy as np

from vpp.model.loads import Needs
from vpp.planning.loads.room import NEGLIGIBLE_KW

_ROUNDING_S = 1e-3


@dataclass(frozen=True)
class Starts:
    """One row a start, by need and time. Its run fills each cell from `first` until before `last`."""

    need: np.ndarray
    first: np.ndarray
    last: np.ndarray
    last_kw: np.ndarray  # what the last cell gets

    @classmethod
    def of(cls, needs: Needs) -> "Starts":
        """A run starts with a cell: when its window opens, at present, or with a slot."""
        cells, wanted_kw = needs.cells, needs.energy_kwh / needs.slots.step_h
        first = np.flatnonzero((needs.unbroken & (wanted_kw > NEGLIGIBLE_KW))[cells.need])
        need = cells.need[first]
        time = np.maximum(needs.slots.starts[cells.slot[first]], needs.start[need])
        allowed = (needs.earliest[need] - _ROUNDING_S <= time) & (time <= needs.latest[need] + _ROUNDING_S)
        first, need, time = first[allowed], need[allowed], time[allowed]

        max_kw = needs.loads.max_kw[needs.load[need]]
        ends = np.minimum(time + 3600 * needs.energy_kwh[need] / max_kw, np.minimum(needs.end[need], needs.slots.end))
        last_slot = np.maximum(needs.slots.edges.searchsorted(ends - _ROUNDING_S) - 1, cells.slot[first])
        last = first + last_slot - cells.slot[first]
        last_s = ends - np.maximum(needs.slots.starts[last_slot], time)
        return cls(need, first, last, np.minimum(max_kw * last_s / needs.slots.step_s, cells.most_kw[last]))

    def __len__(self) -> int:
        return len(self.need)

    def __getitem__(self, rows: np.ndarray) -> "Starts":
        return Starts(self.need[rows], self.first[rows], self.last[rows], self.last_kw[rows])

    def runs(self, most_kw: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Returns the start's row, the cell and the power, for each cell of each run."""
        counts = self.last - self.first + 1
        row = np.repeat(np.arange(len(self)), counts)
        cell = np.arange(len(row)) - (np.cumsum(counts) - counts - self.first)[row]
        return row, cell, np.where(cell == self.last[row], self.last_kw[row], most_kw[cell])

    def before_last(self, of_cell: np.ndarray) -> np.ndarray:
        """[start]: the sum of these values over the cells that its run fills."""
        summed = np.concatenate([[0], np.cumsum(of_cell)])
        return summed[self.last] - summed[self.first]
