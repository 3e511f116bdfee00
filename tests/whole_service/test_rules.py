"""Shows that each rule can fail: it holds on a sound record, and breaks when that record is falsified."""

from dataclasses import replace
from functools import cache
from pathlib import Path

import pytest

from tests.whole_service.checking import RULES
from tests.whole_service.history import History
from tests.whole_service.record import record
from tests.whole_service.rules import accounts, alarms, homes, links, markets, nominations, real_homes, reasons, twins
from vpp_drivers.messages import BatteryCommand, Command


@cache
def recorded(name):
    return record(History.read(Path(__file__).with_name(name)))


def moments(change):
    return lambda run: replace(run, moments=[replace(now, **change(now)) for now in run.moments])


def sites(change):
    return moments(lambda now: {"sites": {n: replace(site, **change(now, site)) for n, site in now.sites.items()}})


def books(change):
    return lambda run: replace(run, books=replace(run.books, **change(run.books)))


def results(**figures):
    return books(lambda b: {"blocks": [(replace(o, result=replace(o.result, **figures)), p) for o, p in b.blocks]})


FALSIFIED = [
    (
        homes.no_floor_is_crossed,
        sites(lambda now, s: {"batteries": [replace(s.batteries[0], soc=0.2 - now.offset_s / 1e5)]}),
    ),
    (homes.no_limit_is_broken_that_the_batteries_could_keep, sites(lambda _, s: {"grid_kw": s.grid_kw + 0.5})),
    (homes.a_shared_limit_that_is_passed_raises_an_alarm, moments(lambda _: {"alarms": {}})),
    (
        homes.an_inverter_and_the_owners_permissions_are_respected,
        sites(lambda _, s: {"batteries": [replace(s.batteries[0], power_kw=4)]}),
    ),
    (homes.pv_is_curtailed_only_at_a_limit, sites(lambda *_: {"grid_kw": 0})),
    (homes.an_opted_out_site_gets_no_command, sites(lambda *_: {"told": "a command"})),
    (
        real_homes.no_more_is_asked_than_an_inverter_or_a_taper_passes,
        sites(lambda *_: {"hidden_pv_kw": 9, "command": Command(0, 0, 0, (BatteryCommand(1, 1, 0, 0, 0, 1),))}),
    ),
    (
        real_homes.a_discharge_gives_way_before_pv_is_cut,
        sites(lambda _, s: {"batteries": [replace(s.batteries[0], power_kw=1)]}),
    ),
    (real_homes.only_solar_energy_is_exported, sites(lambda *_: {"made_kwh": 0})),
    (
        real_homes.no_battery_supplies_a_load_that_may_not_use_it,
        sites(lambda _, s: {"batteries": [replace(s.batteries[0], power_kw=3)]}),
    ),
    (real_homes.no_load_is_told_less_than_its_least_power, sites(lambda *_: {"least_load_kw": {"car": 5}})),
    (
        real_homes.a_load_stays_scheduled_under_an_order,
        sites(lambda _, s: {"command": s.command and replace(s.command, loads=())}),
    ),
    (real_homes.a_load_gives_way_to_an_import_limit, sites(lambda _, s: {"grid_kw": s.grid_kw + 0.5})),
    (links.each_site_comes_to_hold_its_newest_command, sites(lambda *_: {"command": None})),
    (
        links.a_short_restart_with_no_stop_releases_no_site,
        sites(lambda now, s: {"told": None if "down" in now.state else s.told}),
    ),
    (reasons.bound_by_names_the_rule_that_bound, sites(lambda *_: {"bound_by": ("raised_floor",)})),
    (
        markets.an_offer_is_no_more_than_the_fleet_can_hold,
        moments(lambda now: {"offers": {block: replace(o, offer_kw=25) for block, o in now.offers.items()}}),
    ),
    (markets.bands_sum_to_the_award_or_a_shortfall_is_reported, sites(lambda *_: {"command": None})),
    (markets.a_call_is_answered_or_a_shortfall_is_reported, sites(lambda *_: {"given_kwh": 0})),
    (
        nominations.a_nomination_never_changes,
        moments(lambda now: {"nominated_kw": dict.fromkeys(now.nominated_kw, now.offset_s)}),
    ),
    (
        nominations.the_fleet_gives_what_it_has_nominated,
        sites(lambda _, s: {"given_kwh": 0, "batteries": [replace(s.batteries[0], power_kw=0)]}),
    ),
    (
        twins.nonsense_moves_the_others_by_no_more_than_the_liars_rating,
        sites(lambda _, s: {"batteries": [replace(s.batteries[0], power_kw=-5)]}),
    ),
    (twins.a_reload_that_changes_nothing_changes_nothing, sites(lambda *_: {"commanded": False})),
    (accounts.recorded_energy_is_what_the_meters_passed, sites(lambda _, s: {"imported_kwh": 1.1 * s.imported_kwh})),
    (accounts.a_bridged_gap_loses_no_energy, sites(lambda _, s: {"imported_kwh": 1.5 * s.imported_kwh})),
    (accounts.a_blocks_shortfall_is_what_was_not_held, results(shortfall_kwh=0.1)),
    (accounts.a_block_earns_its_price, results(revenue=0)),
    (accounts.the_statement_adds_up, books(lambda b: {"payouts": b.payouts[1:]})),
    (accounts.a_settled_payout_does_not_change, books(lambda b: {"first_payouts": [*b.first_payouts, (900, {})]})),
    (accounts.time_out_of_service_earns_and_costs_nothing, sites(lambda *_: {"told": None})),
    (alarms.each_fault_raises_its_alarm, moments(lambda _: {"alarms": {}})),
    (alarms.a_healthy_fleet_raises_no_alarm, moments(lambda _: {"alarms": {"broker_error": frozenset()}})),
]
HISTORY_OF = {
    homes.an_inverter_and_the_owners_permissions_are_respected: "sunny",
    homes.pv_is_curtailed_only_at_a_limit: "sunny",
    real_homes.no_more_is_asked_than_an_inverter_or_a_taper_passes: "real",
    real_homes.a_discharge_gives_way_before_pv_is_cut: "real",
    real_homes.only_solar_energy_is_exported: "real",
    real_homes.no_battery_supplies_a_load_that_may_not_use_it: "real",
    real_homes.no_load_is_told_less_than_its_least_power: "real",
    real_homes.a_load_stays_scheduled_under_an_order: "real",
    real_homes.a_load_gives_way_to_an_import_limit: "real",
    links.each_site_comes_to_hold_its_newest_command: "unlucky",
    links.a_short_restart_with_no_stop_releases_no_site: "unlucky",
    accounts.a_bridged_gap_loses_no_energy: "interrupted",
    nominations.a_nomination_never_changes: "nominating",
    nominations.the_fleet_gives_what_it_has_nominated: "nominating",
}


@pytest.mark.parametrize(("rule", "falsify"), FALSIFIED, ids=[rule.__name__ for rule, _ in FALSIFIED])
def test_a_rule_holds_on_a_sound_record_and_breaks_on_a_false_one(rule, falsify):
    run = recorded(HISTORY_OF.get(rule, "sound"))
    assert {trial.held for trial in rule(run)} == {True}
    assert not all(trial.held for trial in rule(falsify(run)))


def test_every_rule_is_shown_to_fail():
    assert [rule for rule, _ in FALSIFIED] == list(RULES)
