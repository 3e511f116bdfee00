"""Lists the faults that the simulation has found and that are not yet mended.

Each has a history in `findings/`, which is a strict expected failure. When one is mended, remove its entry here:
its history then stays as an ordinary test.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass

from tests.whole_service.record import DISOBEYING, UNHEARD
from tests.whole_service.rules import accounts, alarms, homes, markets, twins


@dataclass(frozen=True)
class KnownFault:
    rule: Callable
    explains: Callable  # given a breach of that rule
    what: str


def _lately(*states, seen=""):
    """Explains a breach that says these words, if any of the states was so in the minutes before it."""
    return lambda breach: seen in breach.seen and not breach.lately.isdisjoint(states)


def _now(*states, seen=""):
    """Explains a breach that says these words, if any of the states was so at its moment."""
    return lambda breach: seen in breach.seen and not breach.now.isdisjoint(states)


LIMITS = homes.no_limit_is_broken_that_the_batteries_could_keep
OFFERS = markets.an_offer_is_no_more_than_the_fleet_can_hold
BANDS = markets.bands_sum_to_the_award_or_a_shortfall_is_reported
CALLS = markets.a_call_is_answered_or_a_shortfall_is_reported
RELOADS = twins.a_reload_that_changes_nothing_changes_nothing
ALARMS = alarms.each_fault_raises_its_alarm
FALSE_ALARMS = alarms.a_healthy_fleet_raises_no_alarm

# The first entry that explains a breach is taken.
KNOWN = {
    "silent_fleet_offers": KnownFault(
        OFFERS,
        _now(*UNHEARD, "off grid", "opt-out", "override", seen="can hold 0.0 kW"),
        "The last plan's offers are fixed though no site is in service.",
    ),
    "offers_ignore_available_power": KnownFault(
        OFFERS, _now("available_kw"), "Offers follow the ratings, and not the power that sites report as available."
    ),
    "override_erases_opt_out": KnownFault(
        homes.an_opted_out_site_gets_no_command, _lately("override of an opt-out"), "An override ends an opt-out."
    ),
    "pause_drops_event": KnownFault(LIMITS, _now("paused", seen="event's"), "A pause drops an event's limit."),
    "event_breaks_export_limit": KnownFault(
        LIMITS, _now("event", seen="feeder's export"), "An event is met by exporting past a feeder's limit."
    ),
    "call_breaks_export_limit": KnownFault(
        LIMITS, _now("call", seen="feeder's export"), "A call is answered by exporting past a feeder's limit."
    ),
    "raised_floor_outranks_limit": KnownFault(
        LIMITS, _now("raised floor"), "A battery below a raised floor does not help to keep a limit."
    ),
    "limit_ignores_uncommanded_battery": KnownFault(
        LIMITS,
        _now("uncommanded", seen="the "),
        "A shared limit is kept as if a battery that runs by itself stood still.",
    ),
    "limit_counts_on_capped_site": KnownFault(
        LIMITS,
        _now("at its own limit", seen="the "),
        "A share of a feeder's or an event's excess goes to a site whose own limit forbids it, and is not made up.",
    ),
    "unconfirmed_band_counts": KnownFault(
        BANDS,
        _lately("ignore-writes"),
        "A band counts as held though its site reports that it has not taken the command.",
    ),
    "slow_period_drops_calls": KnownFault(
        FALSE_ALARMS,
        lambda breach: {"slow period", "call"} <= breach.now and "missed_award" in breach.seen,
        "With a period over 10 s, a site's copy of a call runs out between control steps, and the award is missed.",
    ),
    "old_retained_call_wins": KnownFault(
        BANDS,
        lambda breach: "call" in breach.now and "broker down" in breach.lately,
        "When the broker is back, a retained call that is long over ends the one in force, with no alarm.",
    ),
    "restart_loses_call": KnownFault(CALLS, _lately("restart"), "A restart forgets a call that is not retained."),
    "restart_counts_as_short": KnownFault(
        accounts.a_blocks_shortfall_is_what_was_not_held,
        _lately("down"),
        "After a restart, the part of a block that was held before it is booked as short.",
    ),
    "late_price_settled_at_zero": KnownFault(
        accounts.a_block_earns_its_price, _lately("late price"), "A block whose price comes late never earns anything."
    ),
    "settlement_uses_todays_rates": KnownFault(
        accounts.a_settled_payout_does_not_change, _lately("new configuration"), "A new rate changes past payouts."
    ),
    "base_kw_in_watts": KnownFault(
        ALARMS, _now("misreported base_kw", seen="an absurd reading"), "A base_kw in watts is believed."
    ),
    "false_reading_moves_fleet": KnownFault(
        twins.nonsense_moves_the_others_by_no_more_than_the_liars_rating,
        _lately("misreported grid_kw", "misreported battery_kw"),
        "A false power that looks plausible moves the other sites by more than the liar's rating.",
    ),
    "desk_broker_outage": KnownFault(
        ALARMS,
        lambda breach: "a stopped broker" in breach.seen and "cut off" not in breach.now,
        "A fleet with no site on MQTT loses its desk with no alarm.",
    ),
    "reload_forgets_disobedience": KnownFault(
        RELOADS, _lately(*DISOBEYING, "lag", seen="disobedient_device"), "A reload trusts a disobedient site again."
    ),
    "reload_forgets_control_state": KnownFault(
        RELOADS,
        lambda breach: (
            re.search("power|shortfall|stale_feed", breach.seen) or _lately("offer", "offer of all it can")(breach)
        ),
        "A reload forgets what control and the forecast have learnt, so bands, powers and alarms change.",
    ),
    "restart_raises_stale_signal": KnownFault(
        FALSE_ALARMS,
        _now("restart", seen="stale_signal is"),
        "A start raises a critical alarm before the first value of the signal can have come.",
    ),
    "healthy_fleet_misses_own_offer": KnownFault(
        FALSE_ALARMS,
        lambda breach: (
            "offer of all it can" in breach.lately and re.match(r"(missed_award|shortfall|, )+ is", breach.seen)
        ),
        "A fleet that offers all that it can has no margin, and falls short though nothing is amiss.",
    ),
    "slow_sites_take_feeder_room": KnownFault(
        FALSE_ALARMS,
        _now("slow site on a narrow feeder", seen="missed_award is"),
        "A feeder's room is shared among all its batteries, even those too slow to regulate, so an award is missed.",
    ),
}


def explanation(breach):
    """Returns the name of the known fault that explains a breach, or None if it is new."""
    explaining = (
        name for name, fault in KNOWN.items() if fault.rule.__name__ == breach.rule and fault.explains(breach)
    )
    return next(explaining, None)
