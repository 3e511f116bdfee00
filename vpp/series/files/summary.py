"""Describes, for people, how a series was read."""

import numpy as np

from vpp.series.files.cells import Table
from vpp.series.files.reading import OneSeries
from vpp.series.slots import span, stamp

_BARS, _PLAIN_BARS = "▁▂▃▄▅▆▇█", "_.-:=+*#"
_PLOT_WIDTH = 72
_GAPS_SHOWN = 5


def summarise(table: Table, series: OneSeries, plain: bool) -> list[tuple[str, str]]:
    """Labels and their texts. A `plain` plot is in ASCII."""
    known = ~np.isnan(series.steps.value)
    starts, ends, values = series.steps.start_ms / 1000, series.steps.end_ms / 1000, series.steps.value[known]
    first, last = starts[0], ends[-1]
    starts, ends = starts[known], ends[known]
    lengths_s, counts = np.unique(ends - starts, return_counts=True)
    steps = [span(length_s) for length_s in lengths_s[np.argsort(-counts)][:4]]
    gaps = [(a, b) for a, b in zip(np.append(first, ends), np.append(starts, last), strict=True) if a < b]
    rows = [
        ("Format", ", ".join(filter(None, (table.publisher.name, table.format)))),
        ("Column", series.column),
        ("Zone", series.zone),
        ("Stamps", f"at the {series.stamps} of each interval"),
        ("Step", ", ".join(steps) if len(series.steps.value) > 1 else "not known from one row"),
        ("Span", f"{stamp(first)} to {stamp(last)}, {len(values):,} values"),
        ("Unit", "not stated; give it with `unit`" if series.unit is None else series.unit.text),
        ("Gaps", f"{len(gaps):,}, of {span(sum(b - a for a, b in gaps))} in all" if gaps else "none"),
        *(("", f"{stamp(a)} to {stamp(b)}") for a, b in gaps[:_GAPS_SHOWN]),
        ("Range", f"{values.min():g} to {values.max():g}, mean {np.average(values, weights=ends - starts):g}"),
    ]
    if series.unit is not None and series.unit.kind == "energy":
        rows.append(("Total", f"{values.sum() * series.unit.factor:,.3f} kWh"))
    return [*rows, ("Plot", _plot(values, _PLAIN_BARS if plain else _BARS)), *(("Note", note) for note in table.notes)]


def _plot(values: np.ndarray, bars: str) -> str:
    """The values in their order, with the gaps closed."""
    means = np.array([part.mean() for part in np.array_split(values, min(_PLOT_WIDTH, len(values)))])
    heights = np.nan_to_num((means - means.min()) / (np.ptp(means) or 1))
    return "".join(bars[round(height * (len(bars) - 1))] for height in heights)
