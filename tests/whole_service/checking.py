"""Puts every rule to one history, and counts how often each was really tested."""

import math
import re
from collections import Counter
from dataclasses import dataclass

from tests.whole_service.record import record
from tests.whole_service.rules import accounts, alarms, homes, links, markets, nominations, real_homes, reasons, twins

RULES = (
    homes.no_floor_is_crossed,
    homes.no_limit_is_broken_that_the_batteries_could_keep,
    homes.a_shared_limit_that_is_passed_raises_an_alarm,
    homes.an_inverter_and_the_owners_permissions_are_respected,
    homes.pv_is_curtailed_only_at_a_limit,
    homes.an_opted_out_site_gets_no_command,
    real_homes.no_more_is_asked_than_an_inverter_or_a_taper_passes,
    real_homes.a_discharge_gives_way_before_pv_is_cut,
    real_homes.only_solar_energy_is_exported,
    real_homes.no_battery_supplies_a_load_that_may_not_use_it,
    real_homes.no_load_is_told_less_than_its_least_power,
    real_homes.a_load_stays_scheduled_under_an_order,
    real_homes.a_load_gives_way_to_an_import_limit,
    links.each_site_comes_to_hold_its_newest_command,
    links.a_short_restart_with_no_stop_releases_no_site,
    reasons.bound_by_names_the_rule_that_bound,
    markets.an_offer_is_no_more_than_the_fleet_can_hold,
    markets.bands_sum_to_the_award_or_a_shortfall_is_reported,
    markets.a_call_is_answered_or_a_shortfall_is_reported,
    nominations.a_nomination_never_changes,
    nominations.the_fleet_gives_what_it_has_nominated,
    twins.nonsense_moves_the_others_by_no_more_than_the_liars_rating,
    twins.a_reload_that_changes_nothing_changes_nothing,
    accounts.recorded_energy_is_what_the_meters_passed,
    accounts.a_bridged_gap_loses_no_energy,
    accounts.a_blocks_shortfall_is_what_was_not_held,
    accounts.a_block_earns_its_price,
    accounts.the_statement_adds_up,
    accounts.a_settled_payout_does_not_change,
    accounts.time_out_of_service_earns_and_costs_nothing,
    alarms.each_fault_raises_its_alarm,
    alarms.a_healthy_fleet_raises_no_alarm,
)
LATELY_S = 660  # a block, and the time to settle it


@dataclass(frozen=True)
class Breach:
    rule: str
    offset_s: float
    seen: str
    now: frozenset  # the circumstances at that moment
    lately: frozenset  # and those of the minutes before it

    @property
    def kind(self):
        """What was seen, with no figures, so that it is the same for breaches that are alike."""
        return f"{self.rule}: {re.sub(r'[-0-9.]*[0-9]', 'N', self.seen)}"

    def __str__(self):
        return f"{self.rule} at {self.offset_s:g}s: {self.seen} ({', '.join(sorted(self.lately)) or 'all is well'})"


@dataclass(frozen=True)
class Outcome:
    trials: Counter  # by rule
    breaches: list  # the first moment of each spell in which a rule was broken


def check(history, rules=RULES):
    run, outcome, last_broken_s = record(history), Outcome(Counter(), []), {}
    for rule in rules:
        for trial in rule(run):
            outcome.trials[rule.__name__] += 1
            if trial.held:
                continue
            moment = trial.moment
            lately = frozenset().union(*(earlier.circumstances for earlier in run.lately(moment, LATELY_S)))
            breach = Breach(rule.__name__, moment.offset_s, trial.seen, moment.circumstances, lately)
            if abs(moment.offset_s - last_broken_s.get(breach.kind, -math.inf)) > run.period_s:
                outcome.breaches.append(breach)
            last_broken_s[breach.kind] = moment.offset_s
    return outcome
