"""Reads at once all the cells of a column that hold only digits and at most one mark, such as `-12,5` or `€12.5`."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from vpp.series.files.choice import DecimalMark
from vpp.series.files.numbers import EITHER

_BARE = r"-?\d+([.,]\d+)?"
_MONEY_SIGNS = ("€", "£", "$")


class BareNumbers:
    """Texts are named by their index. Those that are not bare are left to `numbers`."""

    def __init__(self, texts: pa.Array, unit: str | None = None) -> None:
        """A number counts as bare with one money sign, or with the column's `unit` after it."""
        self._written = self._texts = texts
        self._bare = self._matching(_BARE)
        if not self._bare.all():
            self._texts = _undressed(texts, unit)
            self._bare = self._matching(_BARE)
        self._either = self._bare & self._matching(EITHER)
        self._has = {
            mark: self._bare & pc.match_substring(self._texts, mark).to_numpy(zero_copy_only=False) for mark in ".,"
        }

    def others(self) -> dict[int, str]:
        return self._at(np.flatnonzero(~self._bare))

    def marks_shown(self) -> tuple[int, int]:
        """Returns how many need a decimal point, and how many a decimal comma."""
        points, commas = (int(np.count_nonzero(self._has[mark] & ~self._either)) for mark in ".,")
        return points, commas

    def first_doubtful(self) -> dict[int, str]:
        """Returns, for each mark, the first text in which it could be a decimal mark or a thousands mark."""
        return self._at(np.concatenate([np.flatnonzero(has & self._either)[:1] for has in self._has.values()]))

    def values(self, mark: DecimalMark) -> tuple[np.ndarray, dict[int, str]]:
        """Returns the values, with NaN for the others, and the first bare text that needs the other mark."""
        thousands = "," if mark == "point" else "."
        texts = pc.if_else(pa.array(self._bare), self._texts, None)
        for old, new in ((thousands, ""), (",", ".")):
            if self._has[old].any():
                texts = pc.replace_substring(texts, old, new)
        misfit = self._at(np.flatnonzero(self._has[thousands] & ~self._either)[:1])
        return np.array(texts.cast(pa.float64()).to_numpy(zero_copy_only=False)), misfit

    def _matching(self, pattern: str) -> np.ndarray:
        return pc.match_substring_regex(self._texts, f"^{pattern}$").to_numpy(zero_copy_only=False)

    def _at(self, indices: np.ndarray) -> dict[int, str]:
        return dict(zip(indices.tolist(), self._written.take(indices).to_pylist(), strict=True))


def _undressed(texts: pa.Array, unit: str | None) -> pa.Array:
    """Takes off only the one dress that the middle text has, since each pass over a long column is slow."""
    sample = texts[len(texts) // 2].as_py() or ""
    if unit and sample.endswith(unit):
        return pc.if_else(pc.ends_with(texts, unit), _trimmed(texts, 0, -len(unit)), texts)
    if sample[:1] in _MONEY_SIGNS:
        return pc.if_else(pc.starts_with(texts, sample[0]), _trimmed(texts, 1, None), texts)
    if sample[-1:] in _MONEY_SIGNS:
        return pc.if_else(pc.ends_with(texts, sample[-1]), _trimmed(texts, 0, -1), texts)
    return texts


def _trimmed(texts: pa.Array, start: int, stop: int | None) -> pa.Array:
    return pc.ascii_trim(pc.utf8_slice_codeunits(texts, start, stop), " ")
