"""What every chart has in common."""

from collections.abc import Mapping
from dataclasses import dataclass
from html import escape
from zoneinfo import ZoneInfo

import numpy as np
import plotly.graph_objects as go

from vpp.series.slots import Slots, to_index

# Okabe and Ito's colours, which stay apart for readers who are colour-blind.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#333333")


@dataclass(frozen=True)
class Chart:
    title: str
    note: str
    figure: go.Figure


def blank_figure(unit: str, **x_axis: object) -> go.Figure:
    return go.Figure(
        layout={
            "template": "plotly_white",
            "colorway": COLOURS,
            "height": 320,
            "margin": {"l": 60, "r": 25, "t": 10, "b": 60},
            "hovermode": "x unified",
            "showlegend": True,
            "legend": {"orientation": "h", "yanchor": "bottom", "y": 1.02},
            "xaxis": x_axis,
            "yaxis": {"title": escape(unit), "rangemode": "tozero", "hoverformat": ",.3~f"},
        }
    )


class Canvas:
    """Time runs evenly along the axis and is labelled by the local clock, so a clock change shows as it is."""

    def __init__(self, slots: Slots, zone: ZoneInfo) -> None:
        self._local = to_index(slots.edges).tz_convert(zone)
        self.slots = slots
        self.zone = zone
        self._format = "%H:%M" if slots.step_s % 60 == 0 else "%H:%M:%S"

    def figure(self, unit: str) -> go.Figure:
        labels = list(self._local.strftime(f"%a %d %b {self._format} %Z"))
        every = next(n for n in (1, 2, 4, 6, 12, 24, 48, 96, 288, 10_000) if len(labels) <= 9 * n + 1)
        ticks = list(self._local[::every].strftime(f"{self._format}<br>%d %b"))
        return blank_figure(
            unit,
            type="category",
            categoryarray=labels,
            range=[0, len(labels) - 1],
            tickvals=labels[::every],
            ticktext=ticks,
            ticks="outside",
            tickcolor="white",
            title=f"Time ({escape(str(self.zone))})",
        )

    def line(self, figure: go.Figure, name: str, values: np.ndarray, **style: object) -> None:
        """A value a slot is drawn as steps, and a value an edge as a line."""
        stepped = len(values) < len(self._local)
        y = np.append(values, values[-1]) if stepped else values
        line = {"shape": "hv" if stepped else "linear", "width": 2} | style
        x = figure.layout.xaxis.categoryarray
        figure.add_scatter(x=x, y=y.round(6).tolist(), name=escape(name, quote=False), mode="lines", line=line)

    def lines(self, unit: str, series: Mapping[str, np.ndarray]) -> go.Figure:
        figure = self.figure(unit)
        for name, values in series.items():
            self.line(figure, name, values)
        return figure
