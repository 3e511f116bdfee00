"""Checks that commands get through: after a mishap on the way, and over a restart."""

from tests.whole_service.record import AMISS, MISHAPS
from tests.whole_service.rules.trial import Trial, ever


def number(command):
    return command and (command.epoch, command.seq)


def each_site_comes_to_hold_its_newest_command(record):
    """It must once its link has been sound for a moment. Only what follows a mishap or an outage is counted."""
    for now in record.moments:
        lately = record.lately(now, 60)
        for name, site in now.sites.items():
            troubled = ever(lately, MISHAPS | {"cut off"}, name) and not ever(lately, {"down"})
            if troubled and not ever(record.lately(now, 8), AMISS - {"mending", "lag"}, name):
                held, sent = number(site.command), number(site.told)
                yield Trial(now, held == sent, f"{name} holds command {held}, and was sent {sent}")


def a_short_restart_with_no_stop_releases_no_site(record):
    """It is judged where nothing else is a reason to release the site."""
    stops = [step for step in record.scenario.script.steps if step.service in ("hand-over", "kill", "stop")]
    for step in stops:
        alone = all(abs(other.at - step.at) > 180 for other in stops if other is not step)
        if step.service == "stop" or not alone or not step.lasts_s or step.lasts_s > 30:
            continue
        last = record.at(record.scenario.start + step.at + step.lasts_s + 30)
        window = record.lately(last, step.lasts_s + 30 + 2 * record.period_s)
        for name in last.sites:
            barred = ever(window, AMISS - {"mending"} | {"opt-out"}, name) or ever(window, {"released"})
            if window[0].sites[name].told and not barred:
                yield Trial(last, all(each.sites[name].told for each in window), f"{name} is released over a restart")
