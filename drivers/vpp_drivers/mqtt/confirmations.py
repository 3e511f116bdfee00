"""Compares the `epoch` and `seq` that each site reports with those of the command that it was sent."""

from collections.abc import Collection
from dataclasses import dataclass

from vpp_drivers.messages import Command, Reading

CONFIRMED_WITHIN_S = 10.0
_FIRST_REPEAT_S = 2.0
_LONGEST_REPEAT_S = 15.0

Number = tuple[int, int]  # a command's epoch and seq


@dataclass(slots=True)
class _Awaited:
    number: Number  # of the oldest command that the site has not shown
    since: float
    last_sent: float


class Confirmations:
    """Only a reading is evidence against a site, and only that of a site which has reported both keys before.

    Times are on a clock that never jumps.
    """

    def __init__(self) -> None:
        self._reporting: set[str] = set()
        self._awaited: dict[str, _Awaited] = {}
        self.confirmed: set[str] = set()  # the sites that have shown the last command that they were sent
        self.overdue: dict[str, str] = {}  # with what each reports

    def keep(self, sites: Collection[str]) -> None:
        """Forgets every other site."""
        self._reporting.intersection_update(sites)
        self.confirmed.intersection_update(sites)
        self._awaited = {site: awaited for site, awaited in self._awaited.items() if site in sites}
        self.overdue = {site: report for site, report in self.overdue.items() if site in sites}

    def note_sent(self, site: str, command: Command, now: float) -> None:
        self.confirmed.discard(site)
        if (awaited := self._awaited.get(site)) is not None:
            awaited.last_sent = now
        elif site in self._reporting:
            self._awaited[site] = _Awaited((command.epoch, command.seq), now, now)

    def judge(self, site: str, reading: Reading, sent: Command | None, measured: float) -> bool:
        """Takes a reading that was made at `measured`, and returns whether to send the site's command again."""
        held = None if reading.epoch is None or reading.seq is None else (reading.epoch, reading.seq)
        if held is not None:
            self._reporting.add(site)
        if sent is None or site not in self._reporting:
            return False
        number = sent.epoch, sent.seq
        if held == number or not reading.on_grid or (held in (None, (0, 0)) and not sent.live(reading.time)):
            self._awaited.pop(site, None)
            self.overdue.pop(site, None)
            self.confirmed.add(site)
            return False

        self.confirmed.discard(site)
        awaited = self._awaited.setdefault(site, _Awaited(number, measured, measured))
        if held is not None and awaited.number <= held < number:  # it follows, a command or two behind
            awaited.number, awaited.since = number, awaited.last_sent
        if (waited_s := measured - awaited.since) >= CONFIRMED_WITHIN_S:
            self.overdue[site] = _report(held, number)
        else:
            self.overdue.pop(site, None)
        return measured - awaited.last_sent >= min(max(waited_s / 4, _FIRST_REPEAT_S), _LONGEST_REPEAT_S)


def _report(held: Number | None, sent: Number) -> str:
    holds = "no command" if held is None else f"epoch {held[0]} and seq {held[1]}"
    rival = "; another service may be commanding it" if held is not None and held > sent else ""
    return f"it reports {holds}, but was sent epoch {sent[0]} and seq {sent[1]}{rival}"
