"""Checks what the service owes the markets: offers that it can hold, and awards that it holds or owns up to."""

from itertools import pairwise

from tests.whole_service.record import AMISS, UNHEARD
from tests.whole_service.rules.trial import Trial, ever

MARKETS = ("regulation", "reserve")
SLACK_KW, SLACK_SHARE = 0.05, 0.03


def an_offer_is_no_more_than_the_fleet_can_hold(record):
    """It is judged when it is fixed, by the most that the fleet could hold in the time that a silence takes to show."""
    notice_s = record.settings.timing.stale_after_s + 2 * record.period_s
    batteries = record.settings.portfolio.fleet.batteries
    whole_kw = (batteries.max_charge_kw + batteries.max_discharge_kw).sum()
    for before, now in pairwise(record.moments):
        for block in now.offers.keys() - before.offers.keys():
            offer, lately = now.offers[block], record.lately(now, notice_s)
            at_start = record.at(offer.start)
            can_kw = sum(max(_can_hold_kw(moment, name, at_start) for moment in lately) for name in now.sites)
            if offer.market in MARKETS and can_kw < whole_kw - SLACK_KW:
                can_kw /= 2 if offer.market == "regulation" else 1  # its band lies on both sides
                seen = f"{offer.offer_kw:.1f} kW of {offer.market} is offered, and the fleet can hold {can_kw:.1f} kW"
                yield Trial(now, offer.offer_kw <= can_kw + SLACK_KW, seen)


def _can_hold_kw(moment, name, at_start):
    """Returns the range from full charge to full discharge, since to stop charging is to give reserve too.

    A site whose opt-out or override ends before the block begins may be counted on.
    """
    site = moment.sites[name]
    ordered = site.state & at_start.sites[name].state & {"opt-out", "override"}
    if ordered or site.state & (UNHEARD | {"off grid"}) or "released" in moment.state:
        return 0.0
    return sum(battery.charge_kw + battery.discharge_kw for battery in site.batteries)


def held_kw(moment, market):
    """Returns the sum of the bands of the sites that can hear the signal and a call."""
    return sum(site.band_kw(market) for site in moment.sites.values() if not site.state & UNHEARD)


def backing_s(record):
    return next(3600 * m.rules.backing_h for m in record.settings.portfolio.markets if m.rules.name == "reserve")


def is_recovering(record, moment):
    """After a call, the rules of reserve give the fleet as long to recharge as the band had to be backed."""
    heard = (m for m in record.lately(moment, backing_s(record)) if "unheard call" not in m.state)
    return not moment.call and any(m.call and m.award_kw("reserve") for m in heard)


def bands_sum_to_the_award_or_a_shortfall_is_reported(record):
    """The service has as long to notice as it takes to miss a site, and two control steps more."""
    for window in record.windows(record.settings.timing.quiet_after_s + 2 * record.period_s):
        now = window[-1]
        for market in MARKETS:
            if not all(moment.award_kw(market) for moment in window) or ever(window, {"down", "restart"}):
                continue
            if market == "reserve" and ever(window, {"unheard call"}):
                continue
            if market == "reserve" and any(is_recovering(record, moment) for moment in (window[0], now)):
                continue
            held = any(_sums_up(moment, market) or "missed_award" in moment.alarms for moment in window)
            seen = f"{market} bands sum to {held_kw(now, market):.1f} kW of {now.award_kw(market):.1f}, with no alarm"
            yield Trial(now, held, seen)


def _sums_up(moment, market):
    """A site that is not believed, or not reached, may still hold an earlier band, on which nothing counts."""
    award_kw, over_kw = moment.award_kw(market), held_kw(moment, market) - moment.award_kw(market)
    slack_kw = SLACK_KW + SLACK_SHARE * award_kw
    unreached = moment.alarms.get("unconfirmed_command", ())
    uncounted_kw = sum(site.band_kw(market) for name, site in moment.sites.items() if site.lie or name in unreached)
    return -slack_kw <= over_kw <= slack_kw + uncounted_kw


def a_call_is_answered_or_a_shortfall_is_reported(record):
    """It is judged by the energy that the batteries give, so that what happens between control steps counts too."""
    for window in record.windows(30 + 2 * record.period_s):
        now = window[-1]
        if not all(moment.call and held_kw(moment, "reserve") for moment in window) or ever(window, {"down"}):
            continue
        if ever(window, {"broker down", "unheard call"}) or any(ever(window, AMISS, name) for name in now.sites):
            continue
        short_kw = [_short_kw(before, after) for before, after in pairwise(window)]
        held = min(short_kw) < 0.2 * now.call * held_kw(now, "reserve") + SLACK_KW
        reported = any("missed_award" in moment.alarms for moment in window)
        yield Trial(now, held or reported, f"a call is answered {short_kw[-1]:.1f} kW short, with no alarm")


def _short_kw(before, after):
    short_kw = 0.0
    for name, site in before.sites.items():
        if (reserve_kw := site.band_kw("reserve")) > SLACK_KW:
            low_kw, high_kw = (sum(getattr(b, end) for b in site.command.batteries) for end in ("min_kw", "max_kw"))
            due_kw = min(max(site.net_load_kw, low_kw), high_kw) + before.call * reserve_kw - site.band_kw("regulation")
            given_kw = 3600 * (after.sites[name].given_kwh - site.given_kwh) / (after.time - before.time)
            short_kw += due_kw - given_kw
    return short_kw
