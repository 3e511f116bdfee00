"""What every `vpp study` does: load the homes, settle the period, run, and print or write the findings."""

import logging
import signal
import sys
from collections.abc import Callable, Collection, Mapping
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

from vpp.cli.arguments import writing_to
from vpp.cli.backtest import data_span
from vpp.cli.progress import progress
from vpp.config.loading import load_offline
from vpp.config.settings import Settings
from vpp.planning.plan import PlanningError
from vpp.reports.summary import counted, local
from vpp.series.feeds.once import refresh
from vpp.series.moment import parse_time
from vpp.series.slots import DAY_S, Slots, stamp
from vpp.studies.cores import Cores
from vpp.studies.example import example_settings
from vpp.studies.findings import Findings, Subject
from vpp.studies.output import as_json, as_text, write_files
from vpp.studies.scope import covered, narrowed, prorated
from vpp_drivers.errors import InputError
from vpp_drivers.process import start_log


@dataclass(frozen=True)
class StudyRun:
    name: str
    config: Path | None
    json: bool
    out: Path | None

    def over(
        self,
        start: str | None,
        end: str | None,
        days: int,
        markets: Collection[str],
        study: Callable[[Subject], Findings],
    ) -> None:
        """With an end left out, the period has `days`, or as many as the data has."""
        signal.signal(signal.SIGINT, signal.SIG_DFL)  # a solver does not return to Python for Ctrl-C
        start_log(logging.WARNING)
        settings = example_settings() if self.config is None else load_offline(self.config)
        refresh(settings.feeds, around=None)
        settings = narrowed(settings, markets)
        span, portfolio = _period(settings, start, end, days), settings.portfolio
        self._make_folder()  # before the work, which may be long
        try:
            with progress() as report, closing(Cores(report)) as cores:
                findings = study(Subject(prorated(settings, span), span, cores))
        except PlanningError as error:
            sys.exit(f"error: {error}")
        sites, zone = len(portfolio.fleet.sites), portfolio.zone
        scope = {"start": stamp(span.start), "end": stamp(span.end), "sites": sites, "currency": portfolio.currency}
        heading = f"{counted(sites, 'site')} from {local(span.start, zone)} to {local(span.end, zone)}."
        self.tell(findings, self.config is None, scope, heading)

    def tell(self, findings: Findings, example: bool, scope: Mapping[str, object], heading: str) -> None:
        scope = {"study": self.name, "example": example, **scope}
        if example:
            heading = f"No configuration was given, so this is a generated example. {heading}".strip()
        if self.out is not None:
            self._make_folder()
            with writing_to(self.out):
                write_files(findings, scope, heading, self.out)
        print(as_json(findings, scope) if self.json else as_text(findings, heading), end="")
        if self.out is not None:
            print(f"Report: {self.out / 'report.html'}", file=sys.stderr if self.json else sys.stdout)

    def _make_folder(self) -> None:
        if self.out is not None:
            with writing_to(self.out):
                self.out.mkdir(parents=True, exist_ok=True)


def _period(settings: Settings, start: str | None, end: str | None, days: int) -> Slots:
    if start is None or end is None:
        (first, last), zone = covered(settings), settings.portfolio.zone
        if end is not None:
            last = parse_time(end, zone, "--to")
            first = max(first, last - days * DAY_S)
        else:
            first = first if start is None else parse_time(start, zone, "--from")
            last = min(last, first + days * DAY_S)
        if last <= first:
            mend = "Profiles and prices both run from {} to {}; give a part of that.".format(
                *map(stamp, covered(settings))
            )
            raise InputError("--from" if end is None else "--to", "there is no data for it", mend)
        start, end = stamp(first), stamp(last)
    return data_span(settings, start, end)
