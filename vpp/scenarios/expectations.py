"""Judges a script's expectations on the trace."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from vpp.scenarios.scenario import Scenario, check_known
from vpp.scenarios.script import ANY_ALARM, QUANTITIES, Expectation, Limits, Quantity
from vpp.scenarios.trace import ScenarioTrace
from vpp.series.slots import stamp
from vpp_drivers.errors import InputError

_ROUNDING = 1e-6
_MOST_NAMED = 5


@dataclass(frozen=True)
class Bounded:
    """One claim of an expectation: a value at every sample of the trace, and the limits that it must keep."""

    label: str
    values: np.ndarray
    low: float
    high: float
    states: tuple[str, str] | None = None  # the words for 0 and 1, if it is a yes or a no
    culprits: Callable[[int], Sequence[str]] = lambda _: ()  # the sites or alarms that break it at a sample

    @property
    def excess(self) -> np.ndarray:
        """How far each value lies outside the limits."""
        excess = np.maximum(self.low - self.values, self.values - self.high)
        return np.where(excess > _ROUNDING, excess, 0.0)

    @property
    def demand(self) -> str:
        if self.states is not None:
            return f"{self.label} is {self.states[self.low > 0]}"
        if math.isinf(self.low) or math.isinf(self.high):
            bound = f"at most {self.high:g}" if math.isinf(self.low) else f"at least {self.low:g}"
            return f"{self.label} is {bound}"
        return f"{self.label} is from {self.low:g} to {self.high:g}"


@dataclass(frozen=True)
class Verdict:
    """Says whether an expectation held, and in `detail` what was seen."""

    name: str
    passed: bool
    detail: str


@dataclass(frozen=True)
class Judgement:
    """A verdict with its evidence. `covered` marks the samples that were judged."""

    verdict: Verdict
    signals: list[Bounded]
    details: list[str]  # what was seen of each signal
    covered: np.ndarray


def check_expectations(scenario: Scenario) -> None:
    """Raises `InputError` for one that names what does not exist, or covers no sample."""
    feeders = [name for each in scenario.settings.values() for name in each.portfolio.fleet.feeders.id.tolist()]
    duration_s, offsets_s = scenario.script.duration, scenario.sample_offsets_s
    for number, expectation in enumerate(scenario.script.expect):
        check_known(expectation.site, scenario.site_ids, "site", scenario.document.place("expect", number, "site"))
        check_known(expectation.feeder, feeders, "feeder", scenario.document.place("expect", number, "feeder"))
        for key, offset_s in (("at", expectation.at), ("to", expectation.to)):
            if offset_s is not None and offset_s > duration_s:
                problem = f"{elapsed(offset_s)} is after the end, at {elapsed(duration_s)}, where there is no sample"
                mend = "Give an earlier time, or lengthen `duration`."
                raise InputError(scenario.document.place("expect", number, key), problem, mend)
        if not _window(expectation, offsets_s).any():
            mend = f"Give a span that holds a control step; there is one every {scenario.first.timing.period_s:g}s."
            raise InputError(scenario.document.place("expect", number), "it covers no sample", mend)


def judge(scenario: Scenario, trace: ScenarioTrace, number: int) -> Judgement:
    """Raises `InputError` if the site or the feeder was not there at any sample that the expectation covers."""
    expectation = scenario.script.expect[number]
    members = trace.members(expectation.site, expectation.feeder)
    covered = _window(expectation, trace.offsets_s) & members.any(axis=1)
    if not covered.any():
        problem = "it covers no sample, since no such site is in the fleet at that time"
        raise InputError(scenario.document.place("expect", number), problem, "Correct the time or the name.")
    signals = _signals(expectation, trace, members)
    name = expectation.name or f"{' and '.join(signal.demand for signal in signals)} {_when(expectation)}"
    failures = {n: _failure(s, covered, trace) for n, s in enumerate(signals) if s.excess[covered].any()}
    details = [failures.get(n) or _success(signal, covered) for n, signal in enumerate(signals)]
    return Judgement(Verdict(name, not failures, " ".join(failures.values() or details)), signals, details, covered)


def elapsed(offset_s: float) -> str:
    """Spells a time since the start as a script may, such as 1h 5min 2s."""
    minutes, seconds = divmod(round(offset_s, 3), 60)
    parts = zip((minutes // 60, minutes % 60, seconds), ("h", "min", "s"), strict=True)
    return " ".join(f"{round(amount, 3):g}{unit}" for amount, unit in parts if amount) or "0s"


def _window(expectation: Expectation, offsets_s: np.ndarray) -> np.ndarray:
    if expectation.at is not None:
        return np.arange(len(offsets_s)) == offsets_s.searchsorted(expectation.at, side="right") - 1
    end_s = math.inf if expectation.to is None else expectation.to
    return ((expectation.from_s or 0) <= offsets_s) & (offsets_s < end_s)


def _when(expectation: Expectation) -> str:
    if expectation.at is not None:
        return f"at {elapsed(expectation.at)}"
    end = "the end" if expectation.to is None else elapsed(expectation.to)
    return f"from {elapsed(expectation.from_s or 0)} to {end}"


def _signals(expectation: Expectation, trace: ScenarioTrace, members: np.ndarray) -> list[Bounded]:
    whose = expectation.site or (f"feeder {expectation.feeder}" if expectation.feeder else "the fleet")
    signals = []
    for name in QUANTITIES:
        limits: Limits | None = getattr(expectation, name)
        if limits is not None:
            low = -math.inf if limits.min is None else limits.min
            high = math.inf if limits.max is None else limits.max
            signals.append(Bounded(f"{name} of {whose}", _total(trace, name, members), low, high))
    if (wanted := expectation.commanded) is not None:
        signals.append(_commanded(trace, whose, members, wanted, of_one_site=expectation.site is not None))
    for kind, raised in ((expectation.alarm, 1.0), (expectation.no_alarm, 0.0)):
        if kind is not None:
            signals.append(_alarm(trace, kind, expectation.site, raised))
    return signals


def _total(trace: ScenarioTrace, name: Quantity, members: np.ndarray) -> np.ndarray:
    """Powers are summed. The state of charge is that of all the batteries as one."""
    values = np.where(members, trace.values[name], 0.0)
    with np.errstate(invalid="ignore"):
        if name == "soc":
            return np.asarray(values @ trace.capacity_kwh / (members @ trace.capacity_kwh))
    return np.where(members.any(axis=1), values.sum(axis=1), np.nan)


def _commanded(trace: ScenarioTrace, whose: str, members: np.ndarray, wanted: bool, of_one_site: bool) -> Bounded:
    wrong = (trace.commanded != wanted) & members
    values = (wrong.any(axis=1) != wanted).astype(float)
    if of_one_site:
        return Bounded(whose, values, wanted, wanted, ("not under command", "under command"))

    def culprits(row: int) -> list[str]:
        return [trace.site_ids[column] for column in np.flatnonzero(wrong[row])]

    if wanted:
        return Bounded(whose, values, wanted, wanted, ("not wholly under command", "wholly under command"), culprits)
    return Bounded(whose, values, wanted, wanted, ("not under command", "commanded at a site"), culprits)


def _alarm(trace: ScenarioTrace, kind: str, site: str | None, raised: float) -> Bounded:
    def matching(row: int) -> list[str]:
        alarms = trace.alarms[row]
        return [name for name in alarms if kind in (name, ANY_ALARM) and (site is None or site in alarms[name])]

    values = np.array([bool(matching(row)) for row in range(len(trace.alarms))], dtype=float)
    about = "" if site is None else f" about {site}"
    if kind == ANY_ALARM:
        return Bounded(f"the list of alarms{about}", values, raised, raised, ("empty", "not empty"), matching)
    return Bounded(f"the alarm {kind}{about}", values, raised, raised, ("clear", "raised"))


def _success(signal: Bounded, covered: np.ndarray) -> str:
    values = signal.values[covered]
    samples = "the one sample" if len(values) == 1 else f"all {len(values):,} samples"
    if signal.states is not None:
        return f"At {samples}, {signal.label} was {signal.states[signal.low > 0]}."
    low, high = _figure(values.min()), _figure(values.max())
    return f"At {samples}, {signal.label} was {low if low == high else f'from {low} to {high}'}."


def _failure(signal: Bounded, covered: np.ndarray, trace: ScenarioTrace) -> str:
    excess = np.where(covered, signal.excess, 0.0)
    wrong, worst = np.flatnonzero(excess), int(excess.argmax())
    first_s = float(trace.offsets_s[wrong[0]])
    count = "" if covered.sum() == 1 else f"at {len(wrong):,} of {covered.sum():,} samples, first "
    where = f"{count}at {elapsed(first_s)} ({stamp(trace.start + first_s)})"
    if signal.states is not None:
        culprits = _listed(signal.culprits(worst))
        return f"Expected: {signal.demand}. It was {signal.states[signal.low == 0]}{culprits} {where}."
    if len(wrong) == 1:
        return f"Expected: {signal.demand}. It was {_figure(signal.values[worst])} {where}."
    furthest = f"{_figure(signal.values[worst])}, at {elapsed(float(trace.offsets_s[worst]))}"
    return f"Expected: {signal.demand}. It was out of bounds {where}. The worst was {furthest}."


def _listed(names: Sequence[str]) -> str:
    others = f" and {len(names) - _MOST_NAMED:,} more" if len(names) > _MOST_NAMED else ""
    return f" ({', '.join(names[:_MOST_NAMED])}{others})" if names else ""


def _figure(value: float) -> str:
    return f"{round(value, 5) + 0.0:.6g}"
