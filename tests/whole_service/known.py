"""Lists the faults that the simulation has found and that are not yet mended.

Each has a history in `findings/`, which is a strict expected failure. When one is mended, remove its entry here:
its history then stays as an ordinary test.
"""

from collections.abc import Callable
from dataclasses import dataclass

from tests.whole_service.rules import accounts, alarms, homes, markets, twins


@dataclass(frozen=True)
class KnownFault:
    rule: Callable
    explains: Callable  # given a breach of that rule
    what: str


def _when(*states, seen=""):
    """Explains a breach that says these words, if any of the states was so in the minutes before it."""
    return lambda breach: seen in breach.seen and (not states or not breach.lately.isdisjoint(states))


LIMITS = homes.no_limit_is_broken_that_the_batteries_could_keep
OFFERS = markets.an_offer_is_no_more_than_the_fleet_can_hold
CALLS = markets.a_call_is_answered_or_a_shortfall_is_reported
RELOADS = twins.a_reload_that_changes_nothing_changes_nothing

KNOWN = {
    "silent_fleet_offers": KnownFault(
        OFFERS, _when(seen="can hold 0.0 kW"), "The last plan's offers are fixed though no site is in service."
    ),
    "offers_ignore_available_power": KnownFault(
        OFFERS, _when("available_kw"), "Offers follow the ratings, not the power that sites report as available."
    ),
    "override_erases_opt_out": KnownFault(
        homes.an_opted_out_site_gets_no_command, _when("override of an opt-out"), "An override ends an opt-out."
    ),
    "pause_drops_event": KnownFault(
        LIMITS, lambda breach: "event's" in breach.seen and "paused" in breach.now, "A pause drops an event's limit."
    ),
    "event_breaks_export_limit": KnownFault(
        LIMITS,
        lambda breach: "feeder's export" in breach.seen and "event" in breach.now,
        "An event's reduction is met by exporting past a feeder's limit.",
    ),
    "limit_ignores_opted_out_battery": KnownFault(
        LIMITS,
        lambda breach: "opt-out" in breach.now and not breach.seen.startswith("home"),
        "A shared limit is kept as if an opted-out battery stood still, though it follows its own meter.",
    ),
    "slow_period_drops_calls": KnownFault(
        CALLS, _when("slow period"), "With a period over 10 s, a site's copy of a call runs out between control steps."
    ),
    "restart_loses_call": KnownFault(CALLS, _when("restart"), "A restart forgets a call that is not retained."),
    "restart_counts_as_short": KnownFault(
        accounts.a_blocks_shortfall_is_what_was_not_held,
        _when("down"),
        "After a restart, the part of a block that was held before it is booked as short.",
    ),
    "late_price_settled_at_zero": KnownFault(
        accounts.a_block_earns_its_price, _when("late price"), "A block whose price comes late earns nothing for good."
    ),
    "settlement_uses_todays_rates": KnownFault(
        accounts.a_settled_payout_does_not_change, _when("reload"), "A new rate changes past payouts."
    ),
    "base_kw_in_watts": KnownFault(
        alarms.each_fault_raises_its_alarm,
        _when("misreported base_kw", seen="an absurd reading"),
        "A base_kw in watts is believed.",
    ),
    "desk_broker_outage": KnownFault(
        alarms.each_fault_raises_its_alarm,
        _when(seen="a stopped broker"),
        "A fleet with no MQTT site loses its desk with no alarm.",
    ),
    "reload_forgets_disobedience": KnownFault(
        RELOADS, _when(seen="disobedient_device"), "A reload trusts a disobedient site again."
    ),
    "reload_restarts_call": KnownFault(
        RELOADS,
        lambda breach: "call" in breach.now,
        "A reload in a call forgets the base power that the call began from.",
    ),
    "restart_raises_stale_signal": KnownFault(
        alarms.a_healthy_fleet_raises_no_alarm,
        lambda breach: breach.seen.startswith("stale_signal is") and "restart" in breach.now,
        "A start raises a critical alarm before the first value of the signal can have come.",
    ),
}


def explanation(breach):
    """Returns the name of the known fault that explains a breach, or None if it is new."""
    explaining = (
        name for name, fault in KNOWN.items() if fault.rule.__name__ == breach.rule and fault.explains(breach)
    )
    return next(explaining, None)
