"""Joins a script to its configurations and files, and finds its mistakes before anything runs."""

import math
from collections.abc import Collection
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np

from vpp.config.settings import Settings
from vpp.scenarios.sandbox import Sandbox
from vpp.scenarios.script import SILENT, Script, ScriptStep, read_script
from vpp.series.files.choice import Choice
from vpp.series.files.reading import read_one
from vpp.series.moment import parse_time
from vpp.series.slots import span, stamp
from vpp.series.steps import Steps
from vpp_drivers.config.document import Document
from vpp_drivers.config.text import read_bytes
from vpp_drivers.errors import InputError, suggest

_MOST_SAMPLES = 20_000_000  # of all sites together, which take about 1 GB
_LONE_SIGNAL_S = 2.0


@dataclass(frozen=True)
class Cue:
    """The beginning of a step, or its end."""

    offset_s: float
    number: int  # of the step in the script, from 0
    step: ScriptStep
    begins: bool


@dataclass
class Scenario:
    """A checked script with all that it names. The dictionaries of files are by the step's number."""

    script: Script
    document: Document
    config: Path
    start: float
    settings: dict[Path, Settings]  # of each configuration that can be loaded; the first is `config`
    configs: dict[int, Path] = field(default_factory=dict)
    signals: dict[int, Steps] = field(default_factory=dict)
    feed_data: dict[int, bytes] = field(default_factory=dict)

    @property
    def first(self) -> Settings:
        return self.settings[self.config]

    @cached_property
    def site_ids(self) -> list[str]:
        """The sites of every configuration, in the order in which they first appear. All must be loaded by now."""
        return list({site: None for each in self.settings.values() for site in each.portfolio.fleet.sites.id.tolist()})

    @property
    def samples(self) -> int:
        """How many control steps the scenario has."""
        return math.ceil(round(self.script.duration / self.first.timing.period_s, 6))

    @property
    def sample_offsets_s(self) -> np.ndarray:
        return (np.arange(self.samples) * self.first.timing.period_s).round(3)

    def events(self) -> list[Cue]:
        """Returns the events in order. At one moment, steps end before others begin, and each in the script's order."""
        events = [Cue(step.at, number, step, begins=True) for number, step in enumerate(self.script.steps)]
        for number, step in enumerate(self.script.steps):
            if step.lasts_s is not None and (end_s := round(step.at + step.lasts_s, 3)) < self.script.duration:
                events.append(Cue(end_s, number, step, begins=False))
        return sorted(events, key=lambda event: (event.offset_s, event.begins, event.number))

    def families(self) -> dict[str, str]:
        """Returns the family of each site's devices. A site that speaks the protocol itself has "mqtt"."""
        families = dict.fromkeys(self.site_ids, "mqtt")
        for settings in reversed(self.settings.values()):
            families |= dict.fromkeys(settings.mqtt_sites, "mqtt")
            for site in settings.direct_sites:
                families[site.id] = ", ".join(battery.profile.family or "own profile" for battery in site.batteries)
        return families

    def place(self, number: int, *key: str) -> str:
        """Names a step for a message."""
        return self.document.place("steps", number, *key)


def load_scenario(config: Path, script_path: Path, sandbox: Sandbox) -> Scenario:
    """Raises `InputError` at the first mistake."""
    settings = sandbox.load(config)
    script, document = read_script(script_path)
    start = round(parse_time(script.start, settings.portfolio.zone, document.place("start")), 3)
    scenario = Scenario(script, document, config, start, {config: settings})
    for number, step in enumerate(script.steps):
        if step.config is not None:
            _load_config(scenario, number, step.config, sandbox)
    for number, step in enumerate(script.steps):
        _check_step(scenario, number, step)
        _read_files(scenario, number, step)
    _check_service_steps(scenario)
    if scenario.samples * len(scenario.site_ids) > _MOST_SAMPLES:
        problem = f"the trace would have over {_MOST_SAMPLES:,} rows"
        raise InputError(document.place("duration"), problem, "Shorten it, or take fewer sites.")
    return scenario


def check_known(name: str | None, known: Collection[str], what: str, place: str) -> None:
    """Raises `InputError` if a name is given and is not known."""
    if name is not None and name not in known:
        raise InputError(place, f"the configuration has no {what} {name!r}", suggest(name, known))


def _load_config(scenario: Scenario, number: int, name: str, sandbox: Sandbox) -> None:
    """A broken file is a mistake at a start. At a reload it is the service's to refuse."""
    scenario.configs[number] = path = scenario.document.file(name, "steps", number, "config")
    try:
        scenario.settings[path] = scenario.settings.get(path) or sandbox.load(path)
    except InputError as error:
        if scenario.script.steps[number].service != "reload":
            raise InputError(scenario.place(number, "config"), f"{error.place}: {error.problem}", error.mend) from None


def _check_step(scenario: Scenario, number: int, step: ScriptStep) -> None:
    if step.at >= scenario.script.duration:
        problem = f"{span(step.at)} is not before the end, at {span(scenario.script.duration)}"
        raise InputError(scenario.place(number, "at"), problem, "Move the step, or lengthen `duration`.")
    every = scenario.settings.values()
    check_known(step.site, scenario.site_ids, "site", scenario.place(number, "site"))
    check_known(step.feed, [feed.name for each in every for feed in each.feeds], "feed", scenario.place(number, "feed"))
    markets = {market.rules.name for each in every for market in each.portfolio.markets}
    for key, market in (("call", "reserve"), ("signal", "regulation")):
        if step.has(key) and market not in markets:
            mend = f"Add markets.{market} to the configuration, or remove the step."
            raise InputError(scenario.place(number, key), f"the fleet sells no {market}", mend)
    desks = [
        m for each in every for m in (*each.portfolio.markets, each.portfolio.balancing) if m and m.awards == "desk"
    ]
    if step.has("award") and not desks:
        mend = "Add `awards: desk` to a market; the others have every offer awarded in full."
        raise InputError(scenario.place(number, "award"), "no market waits for the desk's awards", mend)
    if step.has("weather") and not any(each.weather and len(each.weather.cells) for each in every):
        mend = "Add forecast.weather to the configuration, and give a site its place and its arrays."
        raise InputError(scenario.place(number, "weather"), "no site's PV is forecast from the weather", mend)
    direct = [site.id for each in every for site in each.direct_sites if step.site in (None, site.id)]
    if step.has("misreport") and direct:
        mend = "Name a site that speaks MQTT, or use a fault such as frozen."
        raise InputError(scenario.place(number, "misreport"), f"{direct[0]} is read from its registers", mend)


def _read_files(scenario: Scenario, number: int, step: ScriptStep) -> None:
    if step.file is not None:
        scenario.feed_data[number] = read_bytes(scenario.document.file(step.file, "steps", number, "file"))
    if isinstance(step.signal, str) and step.signal != SILENT:
        path = scenario.document.file(step.signal, "steps", number, "signal")
        try:
            scenario.signals[number] = _read_signal(path, scenario.first)
        except InputError as error:
            # A step has none of the options that the reader's own mend may name.
            mend = "Give a column of ISO times and one of values from -1 to 1." if "--" in error.mend else error.mend
            raise InputError(scenario.place(number, "signal"), f"{error.place}: {error.problem}", mend) from None


def _read_signal(path: Path, settings: Settings) -> Steps:
    steps = read_one(read_bytes(path), str(path), Choice(default_zone=settings.portfolio.zone), _LONE_SIGNAL_S).steps
    if len(beyond := np.flatnonzero(np.abs(steps.value) > 1)):
        problem = f"the signal is {steps.value[beyond[0]]:g} at {stamp(steps.start_ms[beyond[0]] / 1000)}"
        raise InputError(str(path), problem, "Give values from -1 to 1.")
    return steps


def _check_service_steps(scenario: Scenario) -> None:
    running = True
    for event in scenario.events():
        if (action := event.step.service) is None:
            continue
        starts = action == "start" or not event.begins
        if starts == running:
            problem = f"the service is {'running already' if running else 'down'} at {span(event.offset_s)}"
            raise InputError(scenario.place(event.number, "service"), problem, "Move the step, or change its `for`.")
        running = starts or action == "reload"
