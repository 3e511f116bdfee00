"""Draws a tariff's allowances and peak periods on charts over time."""

from collections.abc import Iterator
from html import escape

import numpy as np
import plotly.graph_objects as go

from vpp.model.allowances import CLOSED, EXPORTED, IMPORTED
from vpp.planning.markets import Tariff
from vpp.planning.running_terms import in_peak_periods
from vpp.reports.canvas import Canvas

_PEAK = "Peak period", "rgba(85, 98, 110, 0.13)"
_ALLOWANCES = {
    IMPORTED: ("Import allowance", "rgba(0, 158, 115, 0.16)"),
    EXPORTED: ("Export allowance", "rgba(204, 121, 167, 0.22)"),
}
_HEIGHT = 380  # the legend takes a second line


def has_windows(canvas: Canvas, tariff: Tariff) -> bool:
    return any(is_open.any() for _, is_open in _windows(canvas, tariff))


def shade_windows(canvas: Canvas, figure: go.Figure, tariff: Tariff) -> None:
    shapes = []
    for (name, colour), is_open in _windows(canvas, tariff):
        runs = np.flatnonzero(np.diff(is_open, prepend=False, append=False)).reshape(-1, 2)
        style = {"type": "rect", "yref": "paper", "y0": 0, "y1": 1, "fillcolor": colour, "line": {"width": 0}}
        if name == _PEAK[0]:  # an allowance's shade may lie over it
            style["line"] = {"width": 1, "color": "#55626E", "dash": "dot"}
        style |= {"layer": "below", "name": name, "legendgroup": name}
        shapes += [style | {"x0": x0, "x1": x1, "showlegend": not n} for n, (x0, x1) in enumerate(runs.tolist())]
    if shapes:
        figure.update_layout(shapes=shapes, height=_HEIGHT)


def draw_allowance_prices(canvas: Canvas, figure: go.Figure, tariff: Tariff, colours: tuple[str, str]) -> None:
    """Draws each allowance's price while its window is open. `colours` are for import and for export."""
    for sign, verb, colour in ((IMPORTED, "imported", colours[0]), (EXPORTED, "exported", colours[1])):
        if (allowance := tariff.allowance(sign)) is not None and (is_open := _is_open(canvas, tariff, sign)).any():
            edges = np.repeat(np.arange(len(is_open) + 1), 2)[1:-1]  # both of each slot
            figure.add_scatter(
                x=[figure.layout.xaxis.categoryarray[edge] for edge in edges],
                y=[allowance.price if shown else None for shown in np.repeat(is_open, 2)],
                name=escape(f"{tariff.name}: first {allowance.energy_kwh:g} kWh {verb}", quote=False),
                mode="lines",
                line={"color": colour, "width": 5, "dash": "solid" if sign == IMPORTED else "4px,2px"},
            )
            figure.update_yaxes(rangemode="normal")  # a price of zero would lie under the axis


def peak_in_words(tariff: Tariff, currency: str) -> str:
    if not tariff.peak_price_per_kw:
        return ""
    when = "at any hour" if tariff.peak_periods is None else "in a peak period"
    price = f"{tariff.peak_price_per_kw:g} {currency} per kW"
    return f"The tariff {tariff.name} also charges {price} of the month's highest import {when}."


def _windows(canvas: Canvas, tariff: Tariff) -> Iterator[tuple[tuple[str, str], np.ndarray]]:
    if tariff.peak_price_per_kw and tariff.peak_periods is not None:
        yield _PEAK, in_peak_periods([tariff], canvas.slots)[0]
    for sign, style in _ALLOWANCES.items():
        yield style, _is_open(canvas, tariff, sign)


def _is_open(canvas: Canvas, tariff: Tariff, sign: int) -> np.ndarray:
    if (allowance := tariff.allowance(sign)) is None:
        return np.zeros(len(canvas.slots), dtype=bool)
    return allowance.windows(canvas.slots.starts, canvas.zone) != CLOSED
