"""Derives from a profile how its device behaves, and refuses a profile for which that cannot be done."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import product
from typing import NamedTuple

from vpp_drivers.config.document import Key
from vpp_drivers.errors import InputError
from vpp_drivers.profiles.formula import Value
from vpp_drivers.profiles.profile import Profile
from vpp_drivers.simulator.derived.commands import CommandTable
from vpp_drivers.simulator.derived.places import Ratings, blank_values, slots_of
from vpp_drivers.simulator.derived.readings import RATINGS, Goal, Measurements, RegisterFit, goals_of
from vpp_drivers.simulator.derived.slot import Slot
from vpp_drivers.simulator.derived.solver import miss

_TRIAL_W = 5000.0  # trials are shares of this or of a smaller rating, since a profile may cap what it writes
_TRIAL_SHARES = (-0.4321, -0.2345, 0.2345, 0.4321)  # not round, so that a coarse register shows
_TRIAL_TIMER_S = 120.0
_SHORTEST_TIMER_S = 5.0  # that may come of it, since a profile may cap the timer too
_EXACT, _TOLERABLE = 0.005, 0.25  # as shares of the value; a register in whole kW is just tolerable
_UNCHECKED = ("ac_w", "forced")  # a driver does its work without them
_MOST_MODES = 3  # a register that takes more values in the trials is a quantity
_OTHER_WAYS = "or add `family:` to simulate it by a shipped family with the same registers."


@dataclass(frozen=True)
class Behaviour:
    """`power_on` has a value for every name in a formula but the command's own."""

    commands: CommandTable
    readings: RegisterFit
    power_on: Mapping[str, Value]

    def shown(self, truth: Measurements, held: Mapping[str, Value]) -> dict[str, Value]:
        """Returns all values, given the truth and what the writable registers hold."""
        values = {**self.power_on, **held}
        return values | self.readings.settled(truth, values)

    def release_looks_forced(self, truth: Measurements) -> bool:
        """Says whether the registers still hold a command after a release, so that only its writes can tell."""
        values = self.shown(truth, {})
        held = self.commands.forcing_writes(values, _TRIAL_W * _TRIAL_SHARES[-1], _TRIAL_TIMER_S)
        stepped = {name: value for name, value in held.items() if name in self.commands.stepped}
        return self.commands.order(values | stepped | self.commands.release_writes(values)) is not None


class _Flaw(NamedTuple):
    """A trial came out wrong by `error`, as a share of what was wanted."""

    error: float
    key: Key
    problem: str
    mend: str


@lru_cache(maxsize=64)
def derive(profile: Profile, ratings: Ratings) -> Behaviour:
    """Returns the behaviour that best survives trials of reading and commanding. Raises InputError if none does."""
    slots = slots_of(profile, ratings)
    attempts = []
    for behaviour in _behaviours(profile, ratings, slots):
        flaws = [*_reading_flaws(behaviour, ratings), *_command_flaws(profile, behaviour, ratings, slots)]
        worst = max(flaws, key=lambda flaw: flaw.error)
        if worst.error <= _EXACT:
            return behaviour
        attempts.append((worst, behaviour))
    worst, behaviour = min(attempts, key=lambda attempt: round(attempt[0].error, 3))
    if worst.error > _TOLERABLE:
        problem = f"it cannot be simulated: {worst.problem}"
        raise InputError(profile.place(*worst.key), problem, f"{worst.mend}, {_OTHER_WAYS}")
    return behaviour


def resting_truth(ratings: Ratings) -> Measurements:
    """Returns the truth of a half-full battery in a home where nothing flows."""
    return Measurements(ratings.charge_w, ratings.discharge_w, ratings.capacity_wh, 50, 0, 0, 0, True, 0, 0, 0, False)


def _behaviours(profile: Profile, ratings: Ratings, slots: Mapping[str, Slot]) -> Iterator[Behaviour]:
    """Yields a behaviour for each way to settle what the profile leaves open.

    Open are the order in which readings that share a register are met, one factor of a product such as volts
    times amperes, and a register that the steps read, such as the rating that a percentage refers to.
    """
    commands, goals = CommandTable(profile, slots), goals_of(profile.spec)
    simplest_first = sorted(goals, key=lambda goal: (_is_secondary(goal), len(goal.formula.names)))
    guesses = (ratings.largest_w, 100, 1) if commands.inputs else (0,)
    fixed_names = (commands.writable | commands.inputs, commands.writable)
    for fixed, guess, factor, ordered in product(fixed_names, guesses, (1, 100), (goals, simplest_first)):
        readings = RegisterFit(ordered, {name: slot for name, slot in slots.items() if name not in fixed}, factor)
        values = blank_values(profile, slots) | {name: slots[name].nearest(guess) for name in commands.inputs}
        values |= {"rated_charge_w": ratings.charge_w, "rated_discharge_w": ratings.discharge_w, "floor_percent": 0}
        yield Behaviour(commands, readings, _power_on(Behaviour(commands, readings, values), ratings, slots))


def _is_secondary(goal: Goal) -> bool:
    return goal.field is None or goal.field in _UNCHECKED


def _power_on(blank: Behaviour, ratings: Ratings, slots: Mapping[str, Slot]) -> dict[str, Value]:
    """Returns the values of a device that was released, and whose owner's settings are not those that force it."""
    commands, truth = blank.commands, resting_truth(ratings)
    values = dict(blank.power_on)
    shown = blank.shown(truth, {})
    trials = [commands.forcing_writes(shown, watts, _TRIAL_TIMER_S) for watts in (0, *_trial_powers_w(ratings))]
    for name in commands.writable:
        written = {trial[name] for trial in trials if name in trial}
        if len(written) <= _MOST_MODES:
            free = (value for value in range(256) if value not in written and slots[name].holds(value))
            values[name] = next(free, values[name])
    standing = [goal for goal in blank.readings.goals if goal.field in (None, *RATINGS)]
    settled = RegisterFit(standing, slots, blank.readings.factor).settled(truth, values)
    values |= {name: value for name, value in settled.items() if name in commands.writable}
    released = commands.release_writes(_with_owners(shown | {name: values[name] for name in commands.writable}, slots))
    return _with_owners(values | {name: slots[name].nearest(value) for name, value in released.items()}, slots)


def _with_owners(values: Mapping[str, Value], slots: Mapping[str, Slot]) -> dict[str, Value]:
    return {**values, **{f"owner.{name}": values[name] for name in slots}}


def _trial_powers_w(ratings: Ratings) -> Sequence[float]:
    return [round(share * min(ratings.largest_w, _TRIAL_W)) or math.copysign(1, share) for share in _TRIAL_SHARES]


def _reading_flaws(behaviour: Behaviour, ratings: Ratings) -> Iterator[_Flaw]:
    """Tries whether the profile's formulas give back the truth that the registers were set from."""
    powers_w, rest = _trial_powers_w(ratings), resting_truth(ratings)
    truths = [
        rest._replace(soc_percent=percent, battery_w=watts, grid_w=-1.5 * watts, pv_w=abs(watts) / 2)
        for percent, watts in zip((23, 77, 50), (powers_w[0], powers_w[-1], 0), strict=True)
    ]
    at_rating = rest._replace(battery_w=ratings.discharge_w)
    shown = {truth: behaviour.shown(truth, {}) for truth in (*truths, at_rating)}
    for truth, goal in product(shown, behaviour.readings.goals):
        target = goal.target(truth)
        if goal.field in _UNCHECKED or (goal.field in RATINGS and _is_shared(goal, behaviour.readings.goals)):
            continue
        if goal.field in RATINGS and not goal.formula.names - behaviour.commands.writable:
            continue
        error = miss(goal.formula, target, shown[truth]) / max(abs(target), 1)
        wanted = f"make it {str(target).lower()}" if isinstance(target, bool) else f"make it {target:g}"
        problem = f"no values were found for the registers of `{goal.formula.text}` that {wanted}"
        mend = "Check their types, scales and ranges, and that no step writes them and no other reading needs them"
        # At its full rating a register may run out of range, as a real one would, but it had better not.
        yield _Flaw(min(error, _TOLERABLE) if truth is at_rating else error, goal.key, problem, mend)


def _is_shared(rating: Goal, goals: Sequence[Goal]) -> bool:
    """One formula for both directions can show only one of two ratings."""
    return any(goal is not rating and goal.formula.text == rating.formula.text for goal in goals)


def _command_flaws(
    profile: Profile, behaviour: Behaviour, ratings: Ratings, slots: Mapping[str, Slot]
) -> Iterator[_Flaw]:
    """Tries whether the registers give back the power and the timer that the steps wrote."""
    commands, values = behaviour.commands, behaviour.shown(resting_truth(ratings), {})
    for watts in _trial_powers_w(ratings):
        writes = commands.forcing_writes(values, watts, _TRIAL_TIMER_S)
        held = values | {name: slots[name].nearest(value) for name, value in writes.items()}
        order = commands.order(held)
        error = math.inf if order is None or order.watts is None else abs(order.watts / watts - 1)
        problem = f"what the steps write for {commands.order_name} = {watts:g} does not tell that power"
        mend = "Check that its size and its direction are both written, and fit their registers' types and scales"
        yield _Flaw(error, ("steps", "set"), problem, mend)
        if profile.spec.timer.kind == "set" and commands.timer_s(held) < _SHORTEST_TIMER_S:
            problem = f"what is written for timer_s = {_TRIAL_TIMER_S:g} does not tell the timer's length"
            yield _Flaw(math.inf, ("timer",), problem, "Write timer_s, or a multiple of it, to a register that fits it")
