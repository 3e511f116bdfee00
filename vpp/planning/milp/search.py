"""Solves the model in rounds: linear first, then with binaries where it cheated, then linear again for the duals."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np

from vpp.model.inverter import cut_kw
from vpp.planning.milp import budgets, directions, either_or, homes, terms
from vpp.planning.milp.either_or import EitherOr, Places, cheats, with_their_like
from vpp.planning.milp.variables import Bounds, Variables
from vpp.planning.plan import PlanningError, reason_of
from vpp.planning.problem import Problem, Schedule, Solution, Status
from vpp.planning.window import Window, way_back

TARGET_GAP = 5e-4  # of the value
_HIGHS_FEASIBLE = 2
_ROUNDS_OF_CHASING = 2
_FAMILIES = (
    *(directions.one_direction, directions.one_flow, directions.least_offers),
    *(homes.envelope, homes.inverter, homes.own_cuts, homes.charging_from_pv_only, homes.covering_load_only),
    *(homes.least_load_power, homes.loads_without_battery, homes.running_loss, homes.taper, homes.bands_below_taper),
    *(homes.unbroken_runs, budgets.allowances, budgets.solar_only_export),
)


@dataclass(frozen=True)
class _Round:
    """One solve. Its figures are in money, with the penalties included and the idle cost left out."""

    x: Variables
    rules: list[EitherOr]
    objective: float
    penalty: float
    bound: float
    finished: bool
    worth_per_kwh: np.ndarray | None
    band_price: dict[str, np.ndarray]
    nomination_price: np.ndarray | None


@dataclass(frozen=True)
class _Search:
    best: _Round
    places: Places
    bound: float
    in_time: bool


def solve(problem: Problem, time_limit_s: float, timer: Callable[[], float], most_nodes: int | None = None) -> Solution:
    """Out of time, it returns the best that it has with its true gap; at worst, a fleet at rest.

    With `most_nodes`, HiGHS stops after that many nodes and not by its own clock, so a busy machine changes nothing.
    Raises `PlanningError` if it has nothing because HiGHS failed.
    """
    window, deadline = way_back(problem), timer() + time_limit_s
    model = _Model(problem, Bounds.of(problem, window), timer, most_nodes)
    search, final = _search(model, time_limit_s, timer), None
    if search is not None:
        final = _settle(model, search.best, search.places, deadline) if search.places else search.best
    if search is None or final is None or final.worth_per_kwh is None:
        if model.failure is not None:
            raise PlanningError(model.failure)
        return _at_rest(problem, window)
    gap_cost = max(final.objective - search.bound, 0.0)
    proven = gap_cost <= 2 * TARGET_GAP * abs(final.objective - final.penalty) + model.money_unit * 1e-4
    status: Status = "time_limit" if not search.in_time else "optimal" if proven else "feasible"
    cell_kw = None if final.x.cell_kw is None else final.x.cell_kw.value.round(9)
    cell_kw = None if cell_kw is None else cell_kw * (cell_kw > either_or.CHEAT_KW)
    schedule = _schedule(final.x)
    solution = Solution(schedule, final.worth_per_kwh, "milp", status, gap_cost, cell_kw=cell_kw)
    return replace(solution, band_price=final.band_price, nomination_price=final.nomination_price)


def least_cost(problem: Problem, time_limit_s: float, timer: Callable[[], float]) -> float | None:
    """A cost that no plan is below. It is looser if time runs out, and None if it does so in the first round."""
    model = _Model(problem, Bounds.of(problem, way_back(problem)), timer)
    search = _search(model, time_limit_s, timer)
    return None if search is None else search.bound + model.idle * problem.slots.step_h


def _search(model: "_Model", time_limit_s: float, timer: Callable[[], float]) -> _Search | None:
    started = timer()
    if (best := model.solve(Places(()), None, started + time_limit_s)) is None:
        return None
    places = either_or.nowhere(best.rules)

    # The closing linear rounds take about as long as the first did.
    search_ends = started + max(0.9 * time_limit_s - 2 * (timer() - started), 0)
    bound, rounds, in_time, loose = best.bound, 0, True, False
    while in_time and ((found := cheats(best.rules) - places) or loose):
        places |= with_their_like(found, best.rules, whole_rows=rounds >= _ROUNDS_OF_CHASING)
        attempt = model.solve(places, None, search_ends, known_penalty=best.penalty)
        in_time = attempt is not None and attempt.finished
        # A penalty that the last round did not have counted toward this one's gap, so it may have stopped too soon.
        loose = attempt is not None and not loose and attempt.penalty > best.penalty + 1e-3 * model.money_unit
        best, rounds = attempt or best, rounds + 1
        bound = max(bound, best.bound)
    return _Search(best, places, bound, in_time)


def _settle(model: "_Model", best: _Round, places: Places, deadline: float) -> _Round | None:
    """Fix each either-or to the side that the best solution took, until nothing cheats."""
    sides, found = either_or.sides_taken(best.rules), cheats(best.rules)
    for rounds in range(_ROUNDS_OF_CHASING + 2 + len(best.rules)):
        places |= with_their_like(found, best.rules, whole_rows=rounds >= _ROUNDS_OF_CHASING)
        settled = model.solve(places, sides, deadline)
        if settled is None:
            # Sides rounded from a cheating solution may not fit together. Those of a fleet at rest always do.
            sides = either_or.sides_at_rest(best.rules)
        elif not (found := cheats(settled.rules) - places):
            return settled
    return None


class _Model:
    """The objective is counted in kW at the largest price, so that HiGHS's tolerances suit any interval or currency."""

    def __init__(
        self, problem: Problem, bounds: Bounds, timer: Callable[[], float], most_nodes: int | None = None
    ) -> None:
        self.problem = problem
        self.money_unit = problem.price_scale * problem.slots.step_h
        self._bounds = bounds
        self._timer = timer
        self._most_nodes = most_nodes
        self.failure: str | None = None  # of the latest solve, unless that only ran out of time
        idle_kw = problem.no_battery_kw
        idle_cost = problem.bills(idle_kw).sum() + (0 if problem.peak is None else problem.peak.cost(idle_kw))
        self.idle = float(idle_cost) / problem.slots.step_h

    def solve(self, places: Places, sides: Places | None, deadline: float, known_penalty: float = 0.0) -> _Round | None:
        self.failure = None
        if (seconds := deadline - self._timer()) <= 0:
            return None
        problem, scale = self.problem, self.problem.price_scale
        x = Variables.of(problem, self._bounds)
        balance, limits = terms.energy_balance(x, problem), terms.flow_limits(x, problem)
        nominated = terms.nomination(x, problem)
        penalty = terms.penalties(x, problem, limits, nominated)
        families = [family(x, problem) for family in _FAMILIES]
        rules = [rule for family in families for rule in family.rules]
        costs = [*(part(x, problem) for part in terms.COSTS), *(family.cost for family in families)]
        cost = (sum(costs) + penalty - self.idle) / scale
        backing = terms.offer_backing(x, problem)
        constraints = [
            balance,
            *backing,
            *(limit.constraint for limit in (*limits, nominated) if limit is not None),
            *(constraint for family in families for constraint in family.constraints),
            *either_or.enforced(rules, places, sides),
        ]
        constraints += [constraint for family in terms.CONSTRAINTS for constraint in family(x, problem)]

        # cvxpy hides an objective's constant from HiGHS. On a variable, it makes HiGHS's gap a share of the value.
        unavoidable = known_penalty / self.money_unit
        has_binaries = sides is None and bool(places)
        one = cp.Variable(bounds=[1, 1])
        program = cp.Problem(cp.Minimize(cost + _constant_of(cost, unavoidable) * (one - 1)), constraints)
        self.failure = self._run(program, seconds)
        if self.failure is not None:
            return None
        finished, info = program.status == cp.OPTIMAL, program.solver_stats.extra_stats
        if not (finished or (has_binaries and program.status == cp.USER_LIMIT)):
            return None
        if info.primal_solution_status != _HIGHS_FEASIBLE:
            return None
        slack = info.objective_function_value - info.mip_dual_bound if has_binaries else 0.0
        return _Round(
            x,
            rules,
            objective=self.money_unit * float(cost.value),
            penalty=problem.slots.step_h * float(penalty.value),
            bound=self.money_unit * (float(cost.value) - slack) if math.isfinite(slack) else -math.inf,
            finished=finished,
            worth_per_kwh=None if has_binaries else scale * balance.dual_value,
            band_price={}
            if has_binaries
            else {p.rules.name: scale * c.dual_value for p, c in zip(problem.products, backing, strict=True)},
            nomination_price=None if has_binaries else _nomination_price(problem, nominated),
        )

    def _run(self, program: cp.Problem, seconds: float) -> str | None:
        """Returns how HiGHS failed, if it did. cvxpy raises a plain `ValueError` for a status that it lacks."""
        limit = {"time_limit": seconds} if self._most_nodes is None else {"mip_max_nodes": self._most_nodes}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            try:
                program.solve(solver=cp.HIGHS, mip_rel_gap=TARGET_GAP, **limit)
            except Exception as error:
                unknown = str(error).startswith("Cannot unpack invalid solution")
                return "HiGHS ended with an unknown status" if unknown else f"HiGHS raised {reason_of(error)}"
        return None if program.status in (cp.OPTIMAL, cp.USER_LIMIT) else f"HiGHS ended as {program.status}"


def _nomination_price(problem: Problem, nominated: terms.SoftLimit | None) -> np.ndarray | None:
    if nominated is None or problem.nominated_kw is None:
        return None
    price = np.zeros(len(problem.slots))
    price[~np.isnan(problem.nominated_kw)] = problem.price_scale * nominated.constraint.dual_value
    return price


def _constant_of(cost: cp.Expression, unavoidable: float) -> float:
    """The value of a cost with every variable at zero, less the part of it that no plan can avoid."""
    for variable in cost.variables():
        variable.save_value(np.zeros(variable.shape))
    return float(cost.value) - unavoidable


def _schedule(x: Variables) -> Schedule:
    """Drop the solver's noise, and any band beyond what its offer needs."""
    band_kw, offer_kw = {}, {}
    for held in x.products:
        product, name = held.product, held.product.rules.name
        offered_kw = np.where(held.offer_kw.value > 1e-4, held.offer_kw.value, 0.0)
        chosen = product.open & (offered_kw > 0)
        offer_kw[name] = np.where(chosen, np.maximum(offered_kw, product.rules.min_offer_kw), offered_kw)
        held_kw = np.maximum(held.band_kw.value, 0)
        band_kw[name] = held_kw * np.minimum(offer_kw[name][product.block] / np.maximum(held_kw.sum(axis=0), 1e-9), 1)
    power_kw = x.power_kw.value.round(9)
    if x.running is not None:
        power_kw[(x.running.bounds[1] > 0) & (x.running.value < 0.5)] = 0
    return Schedule(power_kw, np.maximum(x.curtailed_kw.value, 0), band_kw, offer_kw)


def _at_rest(problem: Problem, window: Window) -> Solution:
    """Batteries only return to their windows, and nothing is offered."""
    power_kw = window.spread(window.power_kw, len(problem.fleet.batteries))
    schedule = Schedule(
        power_kw,
        cut_kw(problem.fleet.sites, problem.load_kw, problem.pv_kw, problem.fleet.by_site @ power_kw),
        {product.rules.name: np.zeros_like(power_kw) for product in problem.products},
        {product.rules.name: np.zeros(len(product.block_start)) for product in problem.products},
    )
    worth_per_kwh = np.broadcast_to(problem.terminal_value_per_kwh[:, None], power_kw.shape)
    return Solution(schedule, worth_per_kwh, "milp", "time_limit", None)
