"""Draws the time to plan against the size of the fleet."""

from collections.abc import Mapping
from pathlib import Path

import matplotlib
from matplotlib.figure import Figure


def draw(path: Path, sweep_s: Mapping[int, float], highs_site_s: float) -> None:
    figure = Figure(figsize=(7, 3.6), layout="constrained")
    axes, sites = figure.subplots(), list(sweep_s)
    axes.loglog(
        sites, [n * highs_site_s for n in sites], "--", color="#D55E00", label="HiGHS, each site alone, no fleet limits"
    )
    axes.loglog(sites, list(sweep_s.values()), "o-", color="#0072B2", label="Sweep, the whole model")
    for count, seconds in sweep_s.items():
        axes.annotate(f"{seconds:.1f} s", (count, seconds), (0, -15), textcoords="offset points", ha="center")
    axes.set(xlabel="Sites, over 96 slots", ylabel="Seconds")
    axes.xaxis.set_major_formatter("{x:,.0f}")
    axes.yaxis.set_major_formatter("{x:g}")
    axes.grid(alpha=0.3)
    axes.legend(frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "vpp"}):
        figure.savefig(path, metadata={"Date": None})
