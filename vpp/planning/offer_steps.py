"""Rounds a solution's offers down to the sizes that their markets take."""

from dataclasses import replace

import numpy as np

from vpp.planning.problem import Problem, Solution

SLIVER_KW = 1e-3  # a solver's rounding


def in_steps(problem: Problem, solution: Solution) -> Solution:
    """Round each offer down, with its bands. What that loses joins the gap."""
    band_kw, offer_kw, lost = dict(solution.schedule.band_kw), dict(solution.schedule.offer_kw), 0.0
    for product in problem.products:
        name, step_kw = product.rules.name, product.rules.offer_step_kw
        if step_kw:
            before_kw = offer_kw[name]
            offer_kw[name] = np.where(
                product.open, np.floor((before_kw + SLIVER_KW / 2) / step_kw) * step_kw, before_kw
            )
            kept = np.minimum(offer_kw[name] / np.maximum(before_kw, SLIVER_KW), 1)[product.block]
            saved = (product.wear_per_kw_h * band_kw[name] * (1 - kept)).sum()
            lost += problem.slots.step_h * float(
                product.pay_per_kw_h @ (before_kw - offer_kw[name])[product.block] - saved
            )
            band_kw[name] = band_kw[name] * kept
    noticeable = lost > 1e-4 * problem.price_scale * problem.slots.step_h
    return replace(
        solution,
        schedule=replace(solution.schedule, band_kw=band_kw, offer_kw=offer_kw),
        gap_cost=None if solution.gap_cost is None else solution.gap_cost + max(lost, 0),
        status="feasible" if noticeable and solution.status == "optimal" else solution.status,
    )
