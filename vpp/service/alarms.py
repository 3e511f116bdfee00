"""Turns faults and the fleet's state into the few things that need attention."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Literal

Severity = Literal["critical", "warning"]
Symptom = tuple[str, str | None, str]  # its kind, the site or other subject, and the detail

# Each kind of alarm, with its title and the faults that raise it.
ALARMS: dict[str, tuple[Severity, str, tuple[str, ...]]] = {
    "missed_award": ("critical", "An award is not being delivered", ()),
    "stale_signal": ("critical", "The regulation signal is stale", ()),
    "late_plan": ("critical", "The plan is late", ("failed_plan",)),
    "failed_control": ("critical", "Control steps are failing", ()),
    "broker_error": ("critical", "The broker cannot be reached", ()),
    "failing_store": ("critical", "A store is failing", ("store_error", "influxdb_error")),
    "lost_points": ("critical", "Readings have been lost", ("influxdb_overflow",)),
    "stale_feed": ("warning", "Prices are stale or missing", ("feed_error", "missing_prices")),
    "shortfall": ("warning", "A limit cannot be met", ()),
    "silent_site": ("warning", "Sites are silent", ()),
    "disobedient_device": ("warning", "Devices do not obey", ()),
    "device_error": ("warning", "Devices are failing", ()),
    "refused_reload": ("warning", "A new configuration was refused", ()),
    "bad_messages": (
        "warning",
        "Messages are being dropped",
        ("malformed_reading", "stale_reading", "unknown_site", "refused_message", "flooding_site"),
    ),
}
OF_SITES = ("silent_site", "disobedient_device", "device_error", "bad_messages")  # whose subjects are sites
_RAISED_BY = {fault: kind for kind, (_, _, faults) in ALARMS.items() for fault in (kind, *faults)}
_MOST_SUBJECTS = 20


@dataclass(frozen=True)
class Alarm:
    kind: str
    severity: Severity
    title: str
    since: float
    count: int  # of its subjects
    subjects: tuple[str, ...]  # the first few
    detail: str  # of the first


class Alarms:
    """There is at most one of each kind, however many sites it is about."""

    def __init__(self, on_change: Callable[[Literal["raised", "cleared"], Alarm], None]) -> None:
        self._on_change = on_change
        self.active: dict[str, Alarm] = {}
        self.subjects: Mapping[str, Collection[str | None]] = {}  # all of them, for each active alarm

    def update(self, symptoms: Iterable[Symptom], now: float) -> None:
        found: dict[str, dict[str | None, str]] = defaultdict(dict)
        for fault, subject, detail in symptoms:
            if fault in _RAISED_BY:
                found[_RAISED_BY[fault]].setdefault(subject, detail)
        before, self.active, self.subjects = self.active, {}, dict(found)
        for kind, (severity, title, _) in ALARMS.items():
            if details := found.get(kind):
                subjects = tuple([subject for subject in details if subject is not None][:_MOST_SUBJECTS])
                since = before[kind].since if kind in before else now
                self.active[kind] = Alarm(
                    kind, severity, title, since, len(details), subjects, next(iter(details.values()))
                )
                if kind not in before:
                    self._on_change("raised", self.active[kind])
            elif kind in before:
                self._on_change("cleared", before[kind])
