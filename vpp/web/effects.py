"""Says what an operator's action did: what took effect, which sites were not reached, and what is given up."""

from collections.abc import Iterator
from dataclasses import asdict

import numpy as np

from vpp.model.orders import Action
from vpp.model.rank import Rule
from vpp.reports.summary import counted
from vpp.service.dispatcher import Dispatcher
from vpp.service.reloading import orders_left_behind
from vpp.trading.backing import most_held_kw
from vpp.web import replies
from vpp.web.phrases import local_time, move
from vpp.web.why import base_reasons

_MOST_LISTED = 20
_MOST_SAID = 3
_COMMANDING_NOTHING = ("replan", "reload", "award")
_NOTICEABLE_KW = 0.05


async def carry_out(service: Dispatcher, action: Action) -> replies.Done:
    """Takes the action, waits a moment for the broker, and reports on the control step that followed."""
    was_released = service.step.orders.mode == "released"
    stored = await service.act(action)
    commanding = action.kind not in _COMMANDING_NOTHING and not service.settings.shadow
    count, unreached = _unreached(service, action, await service.parts.drivers.undelivered()) if commanding else (0, [])
    may_cost = commanding or action.kind == "reload"
    given_up = [*_awards_given_up(service), *_limits_given_up(service, action)] if may_cost else []
    if action.kind == "reload":
        count, unreached = _unreleased(await service.parts.drivers.unreleased())
        given_up[:0] = orders_left_behind(service.step.orders, service.step.fleet)
    sentences = [_effect(service, action), *_of_unreached(service, count, unreached), *given_up[:_MOST_SAID]]
    if was_released and action.kind == "pause":
        sentences.insert(0, "The release has ended, so the service commands the batteries again.")
    if len(given_up) > _MOST_SAID:
        sentences.append(f"Of the awards, limits and orders, {len(given_up) - _MOST_SAID} more will not be kept.")
    told = {"effect": " ".join(sentences), "unreached_count": count, "unreached": unreached, "given_up": given_up}
    return replies.Done.model_validate(asdict(action) | {"stored": stored} | told)


def _effect(service: Dispatcher, action: Action) -> str:
    mode = service.step.orders.mode
    if action.kind not in _COMMANDING_NOTHING:
        if service.settings.shadow:
            return "It is noted, but in shadow mode nothing is commanded."
        if service.failed_steps:
            return "It is noted, but control steps are failing, so no site has been told."
    until = local_time(service, action.until or action.time)
    if mode == "released" and action.value is not None and action.kind in ("floors", "override"):
        return f"It is not in force while the fleet is released. It applies from a resume until {until}."
    match action.kind:
        case "floors" if action.value:
            return _of_floors(service, action, action.value, until)
        case "override":
            return _of_override(service, action, until)
        case "opt-out":
            return f"The site is opted out until {until}."
        case "replan" if mode != "running":
            return f"No plan is made while the fleet is {mode}."
    return {
        "floors": "No floor is raised any more.",
        "pause": "Plans and new offers have stopped. Limits, events, orders and awards go on.",
        "release": "The service commands no battery any more.",
        "resume": "The service plans and commands again.",
        "resume-site": "The site has no override or opt-out any more.",
        "replan": "A new plan is being made.",
        "reload": "The new configuration is in force.",
        "award": "The award is taken.",
    }[action.kind]


def _of_floors(service: Dispatcher, action: Action, soc: float, until: str) -> str:
    rows = service.step.fleet.battery_rows(np.unique(_sites_concerned(service, action)))
    higher = service.last.capability.min_soc[rows] > soc
    if higher.all():
        return f"No floor changes at present, since each is already above {soc:.0%}. The order stands until {until}."
    raised = f"Floors are raised to {soc:.0%} until {until}."
    if not higher.any():
        return raised
    return f"{raised} A higher floor stays in force for {counted(int(higher.sum()), 'battery', 'batteries')}."


def _sites_concerned(service: Dispatcher, action: Action) -> np.ndarray:
    """Returns their rows. An action that names no site concerns them all."""
    row_of = service.step.fleet.row_of
    if not action.sites:
        return np.arange(len(row_of))
    return np.array([row_of[site] for site in action.sites if site in row_of], dtype=int)


def _of_override(service: Dispatcher, action: Action, until: str) -> str:
    fleet, decision, order = service.step.fleet, service.last.controlled.decision, f"to {move(action.value or 0)}"
    usable = service.last.capability.usable
    if (row := fleet.row_of.get(action.sites[0])) is None or not (decision.commanded & usable)[row]:
        return f"The order {order} waits until the site can be commanded, and ends at {until}."
    own, held_back = fleet.batteries_of(row), ""
    off_kw = abs(decision.base.power_kw[own].sum() - (action.value or 0))
    if off_kw > _NOTICEABLE_KW and (decision.base.bound_by[own] < Rule.OVERRIDE).any():
        held_back = f" Something outranks that at present: {base_reasons(service, row, above=Rule.OVERRIDE)}."
    return f"The site is told {order} until {until}.{held_back}"


def _unreached(service: Dispatcher, action: Action, undelivered: set[str]) -> tuple[int, list[replies.Unreached]]:
    """Returns how many of the sites concerned may not have heard, and the first of them."""
    fleet, readings = service.step.fleet, service.last.readings
    reason = np.full(len(fleet.sites), "", dtype=object)
    if action.kind in ("floors", "override"):
        reason[service.last.capability.barred_by == Rule.OPT_OUT] = "it has opted out"
        reason[~service.last.capability.usable | ~readings.reporting] = "its device cannot be commanded"
        reason[~readings.on_grid] = "it is off grid"
    expires = np.where(reason == "", service.step.controller.outbox.expires, -np.inf)  # these obey no command
    failing = (fault.subject for fault in service.faults.present() if fault.kind == "device_error")
    reason[[fleet.row_of[site] for site in failing if site in fleet.row_of]] = "its device is failing"
    reason[service.last.capability.unconfirmed] = "it is not confirming its commands"
    reason[~(readings.age_s <= service.settings.timing.quiet_after_s)] = "it is not being heard"
    reason[[fleet.row_of[site] for site in undelivered if site in fleet.row_of]] = (
        "the broker has not taken the command"
    )
    if service.failed_steps:
        reason[:] = "control steps are failing"

    rows = _sites_concerned(service, action)
    rows = rows[reason[rows] != ""]
    listed = [
        {
            "site": fleet.sites.id[row],
            "reason": reason[row],
            "command_expires": expires[row] if expires[row] > readings.time else None,
        }
        for row in rows[np.argsort(-expires[rows], kind="stable")][:_MOST_LISTED]
    ]
    return len(rows), [replies.Unreached.model_validate(each) for each in listed]


def _unreleased(leavers: list[tuple[str, str, float]]) -> tuple[int, list[replies.Unreached]]:
    listed = ({"site": site, "reason": why, "command_expires": until} for site, why, until in leavers[:_MOST_LISTED])
    return len(leavers), [replies.Unreached.model_validate(each) for each in listed]


def _of_unreached(service: Dispatcher, count: int, listed: list[replies.Unreached]) -> Iterator[str]:
    if count:
        first = listed[0]
        such_as = "" if count == 1 else "such as "
        yield f"{counted(count, 'site')} could not be reached ({such_as}{first.site}: {first.reason})."
        if first.command_expires is not None:
            yield f"An earlier command may be obeyed until {local_time(service, first.command_expires.timestamp())}."


def _awards_given_up(service: Dispatcher) -> Iterator[str]:
    """A block that has not begun is judged by the most that the fleet could then hold, however full it is."""
    now, book = service.last.time, service.step.trader.book
    evidence = service.step.evidence(now)
    for offer in book.unsettled:
        if not offer.award_kw or offer.end <= now:
            continue
        rules = book.rules[offer.market]
        short_kw = offer.award_kw - most_held_kw(evidence.capability(max(offer.start, now)), rules)
        if offer.start <= now and (delivery := service.last.controlled.deliveries.get(offer.market)):
            short_kw = short_kw if delivery.band_kw is None else offer.award_kw - delivery.band_kw
        if short_kw > _NOTICEABLE_KW:
            block = f"from {local_time(service, offer.start)} to {local_time(service, offer.end)}"
            yield f"The {offer.market} award of {offer.award_kw:g} kW {block} is at least {short_kw:.1f} kW short."


def _limits_given_up(service: Dispatcher, action: Action) -> Iterator[str]:
    if action.kind != "release":
        return
    fleet, now = service.step.fleet, service.last.time
    for name in fleet.feeders.id[np.minimum(fleet.feeders.import_limit_kw, fleet.feeders.export_limit_kw) < np.inf]:
        yield f"The limits of feeder {name} are no longer kept."
    for event in service.settings.portfolio.events:
        if now < event.end:
            yield f"Event {event.name}, from {local_time(service, event.start)}, is not served until a resume."
    if limited := int((fleet.sites.limited & (service.last.capability.barred_by != Rule.OPT_OUT)).sum()):
        yield f"The service no longer keeps the limits or the owners' permissions of {counted(limited, 'site')}."
    if curtailable := int(fleet.sites.pv_curtailable.sum()):
        yield f"PV is no longer curtailed at {counted(curtailable, 'site')}."
