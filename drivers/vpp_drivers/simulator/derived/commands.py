"""Reads a profile's steps backwards: from what the registers hold to the command that would have written it."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

from vpp_drivers.errors import InputError
from vpp_drivers.profiles.formula import Formula, Value
from vpp_drivers.profiles.profile import ORDERS, Profile
from vpp_drivers.profiles.schema import Step
from vpp_drivers.simulator.derived.slot import Slot
from vpp_drivers.simulator.derived.solver import FormulaSolver

Values = Mapping[str, Value]

_LONGEST_WITH_LETS = 800  # characters; each `let` that uses the last one twice doubles the length


@dataclass(frozen=True)
class Forcing:
    """The device is forced to `watts`, of the battery or of the meter. With None, the battery stands still."""

    watts: float | None
    of_the_meter: bool = False


@dataclass(frozen=True)
class _Write:
    """One register of one step, with the profile's `let` formulas written out."""

    name: str
    formula: Formula
    when: Formula | None

    @property
    def uses(self) -> frozenset[str]:
        return self.formula.names | (frozenset() if self.when is None else self.when.names)


class CommandTable:
    """Knows what a profile writes for each command, and so which command a set of registers holds."""

    def __init__(self, profile: Profile, slots: Mapping[str, Slot]) -> None:
        spec = profile.spec
        lets = _written_out(profile)
        self._slots = slots
        self._profile = profile
        self._set = _writes(spec.steps.set, lets)
        self._enter = _writes(spec.steps.enter or spec.steps.set, lets)
        self._refresh = _writes(spec.steps.refresh or spec.steps.set, lets)
        self._release = _writes(spec.steps.release, lets)
        self._settings = _writes([spec.settings], lets)
        self._forcing = [*self._settings, *self._enter, *self._set, *self._refresh]
        self.order_name = "power_w" if any("power_w" in write.uses for write in self._forcing) else "grid_target_w"
        self.stepped = {write.name for write in (*self._enter, *self._set, *self._refresh)}
        self.writable = {write.name for write in (*self._forcing, *self._release)}
        self.inputs = {name for write in self._forcing for name in write.uses} & (slots.keys() - self.writable)
        self.restart_timer = self._restart_timer()
        telling = [write for write in self._forcing if self._tells_the_order(write)]
        stages = (self._enter + self._set, self._enter, self._enter + self._set + self._refresh)
        self._stages = [[write for write in self._settings + stage if write in telling] for stage in stages]

    def forcing_writes(self, values: Values, watts: float, timer_s: float) -> dict[str, float]:
        """Returns what the registers hold once a driver has entered and set a command."""
        names = {**values, self.order_name: watts, "timer_s": timer_s}
        return _results([*self._settings, *self._enter, *self._set], names)

    def release_writes(self, values: Values) -> dict[str, float]:
        """Returns what the release steps write."""
        return _results(self._release, values)

    def order(self, values: Values) -> Forcing | None:
        """Returns the command that the registers hold, or None if one of them holds what no command writes.

        Registers that each fit a different command, as between two writes, keep the battery still.
        """
        name = self.order_name
        candidates = [*_candidates(self._stages[0] + self._stages[1], name, values), 0.0, 1.0, -1.0]
        never_fit = set(self.writable)
        for stage in self._stages:
            for watts in candidates:
                misfits = self._misfits(stage, {**values, name: watts})
                if not misfits:
                    return Forcing(watts, of_the_meter=name == "grid_target_w")
                never_fit &= misfits
        return None if never_fit else Forcing(None)

    def pv_limit_w(self, values: Values) -> float | None:
        """Returns the limit on PV power that the registers hold, if there is one."""
        writes = [write for write in self._enter + self._set if "pv_limit_w" in write.uses]
        for watts in _candidates(writes, "pv_limit_w", values):
            if not self._misfits(writes, {**values, "pv_limit_w": watts}):
                return max(watts, 0.0)
        return None

    def timer_s(self, values: Values) -> float:
        """Returns how long a command lasts. Zero is for ever."""
        timer = self._profile.spec.timer
        if timer.kind != "set":
            return timer.lasts if timer.kind == "fixed" else 0.0
        for seconds in _candidates(self._forcing, "timer_s", values):
            writes = [write for write in self._forcing if "timer_s" in write.formula.names]
            if seconds > 0 and not self._misfits(writes, {**values, "timer_s": seconds}):
                return seconds
        return 0.0

    def _restart_timer(self) -> set[str]:
        """A timer's register that is written with every command is a heartbeat. Otherwise any step restarts it."""
        in_set, in_refresh = (
            {write.name for write in writes if "timer_s" in write.formula.names and write.when is None}
            for writes in (self._set, self._refresh)
        )
        return (in_set & in_refresh) or self.stepped

    def _tells_the_order(self, write: _Write) -> bool:
        """A timer, a floor, a counter or a PV limit may hold any value, whatever the power."""
        if self.order_name in write.formula.names:
            return True
        other_orders = set(ORDERS) - {self.order_name}
        return write.formula.names <= {"rated_charge_w", "rated_discharge_w"} and write.uses.isdisjoint(other_orders)

    def _misfits(self, writes: Sequence[_Write], names: Values) -> set[str]:
        """Returns the registers that do not hold what these writes would leave in them."""
        wanted = _results(writes, names)
        return {name for name, value in wanted.items() if not self._slots[name].shows(float(names[name] or 0), value)}


def _candidates(writes: Iterable[_Write], unknown: str, values: Values) -> Iterator[float]:
    """Yields the values of one name that could have given what some register holds."""
    solver = FormulaSolver({unknown: Slot()}, {**values, unknown: 0.0})
    for write in dict.fromkeys(writes):
        if unknown in write.formula.names:
            for proposal in solver.proposals(write.formula, float(values[write.name] or 0), {}):
                yield float(proposal.get(unknown) or 0)


def _results(writes: Iterable[_Write], names: Values) -> dict[str, float]:
    """Of two writes to one register, the later one stays."""
    taken = (write for write in writes if write.when is None or write.when(names))
    return {write.name: value for write in taken if (value := write.formula.number(names)) is not None}


def _writes(steps: Iterable[Step], lets: Mapping[str, Formula]) -> list[_Write]:
    return [
        _Write(name, formula.substituted(lets), step["when"].substituted(lets) if "when" in step else None)
        for step in steps
        for name, formula in step.items()
        if name != "when"
    ]


def _written_out(profile: Profile) -> dict[str, Formula]:
    """Returns each `let` formula in terms of registers and the command alone."""
    lets: dict[str, Formula] = {}
    for name, formula in profile.spec.let.items():
        lets[name] = formula.substituted(lets)
        if len(lets[name].text) > _LONGEST_WITH_LETS:
            problem = f"it cannot be simulated: written out, it has over {_LONGEST_WITH_LETS} characters"
            raise InputError(profile.place("let", name), problem, "Simplify it.")
    return lets
