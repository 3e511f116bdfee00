"""Renders a scenario's report: the verdict, and then each expectation with a chart of its signal and limits."""

import math
from html import escape
from typing import Any

import numpy as np
import plotly.graph_objects as go

from vpp.reports.canvas import COLOURS, Chart, blank_figure
from vpp.reports.page import render
from vpp.scenarios.expectations import Bounded, Judgement, elapsed
from vpp.scenarios.scenario import Scenario
from vpp.scenarios.trace import ScenarioTrace
from vpp_drivers.junit import product_version

_MOST_POINTS = 4000  # of one line; beyond that, each stretch is drawn by its lowest and highest sample
_BLUE, _GREEN, _RED = COLOURS[0], COLOURS[2], COLOURS[3]


def render_report(
    scenario: Scenario, trace: ScenarioTrace, judgements: list[Judgement], opening: list[str], notes: list[str]
) -> str:
    """`opening` holds the verdict and the method, a sentence each. The failed expectations come first."""
    failed_first = sorted(judgements, key=lambda judgement: judgement.verdict.passed)
    steps = [scenario.document.values["steps"][event.number] for event in scenario.events() if event.begins]
    return render(
        "scenario.html",
        [chart for judgement in failed_first for chart in _charts(judgement, trace)],
        name=scenario.document.path.name,
        config=scenario.config.name,
        version=product_version(),
        opening=opening,
        verdicts=[judgement.verdict for judgement in failed_first],
        notes=notes,
        steps=[(step["at"], _flow({key: value for key, value in step.items() if key != "at"})[1:-1]) for step in steps],
        alarms=_alarm_spells(trace),
        families=scenario.families(),
    )


def _flow(value: Any) -> str:
    """Spells a value as YAML's flow style does."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key}: {_flow(inner)}" for key, inner in value.items()) + "}"
    return f"[{', '.join(map(_flow, value))}]" if isinstance(value, list) else str(value)


def _alarm_spells(trace: ScenarioTrace) -> list[tuple[str, str, str]]:
    """Returns each alarm with when it was raised and when it was cleared."""
    spells: list[list[str]] = []
    raised: dict[str, list[str]] = {}
    for offset_s, alarms in zip(trace.offsets_s.tolist(), trace.alarms, strict=True):
        for kind in [kind for kind in raised if kind not in alarms]:
            raised.pop(kind)[2] = elapsed(offset_s)
        for kind in [kind for kind in alarms if kind not in raised]:
            raised[kind] = [kind, elapsed(offset_s), "never"]
            spells.append(raised[kind])
    return [(kind, since, until) for kind, since, until in spells]


def _charts(judgement: Judgement, trace: ScenarioTrace) -> list[Chart]:
    verdict = judgement.verdict
    title = f"{'Held' if verdict.passed else 'Failed'}: {verdict.name}"
    evidence = zip(judgement.signals, judgement.details, strict=True)
    return [Chart(title, detail, _figure(signal, judgement.covered, trace)) for signal, detail in evidence]


def _figure(signal: Bounded, covered: np.ndarray, trace: ScenarioTrace) -> go.Figure:
    unit, size_s = ("Hours", 3600) if trace.offsets_s[-1] > 3 * 3600 else ("Minutes", 60)
    x = trace.offsets_s / size_s
    figure = blank_figure("" if signal.states else signal.label.split()[0], title=f"{unit} from the start")
    _draw_limits(figure, signal, x[covered])
    drawn = _extremes(signal.values, np.arange(len(x)))
    line = {"shape": "hv", "width": 2, "color": _BLUE}
    figure.add_scatter(**_points(x, signal.values, drawn), name=escape(signal.label), mode="lines", line=line)
    if len(wrong := np.flatnonzero(covered & (signal.excess > 0))):
        marker = {"color": _RED, "size": 8, "symbol": "x"}
        points = _points(x, signal.values, _extremes(signal.values, wrong))
        figure.add_scatter(**points, name="not as expected", mode="markers", marker=marker)
    if signal.states is not None:
        figure.update_yaxes(tickvals=[0, 1], ticktext=signal.states, range=[-0.25, 1.25], automargin=True)
        figure.update_layout(height=220)
    return figure


def _draw_limits(figure: go.Figure, signal: Bounded, x: np.ndarray) -> None:
    """Shades where the signal is expected. A side with no limit is left open, beyond the signal's own range."""
    known = [bound for bound in (signal.low, signal.high) if math.isfinite(bound)]
    least, most = min(np.nanmin(signal.values), *known), max(np.nanmax(signal.values), *known)
    margin = 0.1 * (most - least) or 0.1
    low, high = max(signal.low, least - margin), min(signal.high, most + margin)
    if signal.states is not None:
        low, high = low - 0.15, high + 0.15
    figure.add_scatter(
        x=[x[0], x[-1], x[-1], x[0], x[0]],
        y=[low, low, high, high, low],
        name="expected",
        mode="lines",
        fill="toself",
        fillcolor=f"rgba({', '.join(str(int(_GREEN[at : at + 2], 16)) for at in (1, 3, 5))}, 0.2)",
        line={"color": _GREEN, "width": 1 if len(x) > 1 else 6},
        hoverinfo="skip",
    )


def _extremes(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    if len(rows) <= _MOST_POINTS:
        return rows
    known = np.nan_to_num(values)
    stretches = np.array_split(rows, _MOST_POINTS // 2)
    return np.unique([(part[known[part].argmin()], part[known[part].argmax()]) for part in stretches])


def _points(x: np.ndarray, values: np.ndarray, rows: np.ndarray) -> dict[str, list[float]]:
    return {"x": x[rows].round(5).tolist(), "y": values[rows].round(5).tolist()}
