"""Makes a failing history as short as it can be while it still fails in the same way."""

import math

from tests.whole_service.checking import RULES, check
from tests.whole_service.known import explanation
from vpp_drivers.config.scalars import duration_s
from vpp_drivers.errors import InputError

AFTERMATH_S = 200  # the ledger closes an interval two minutes after its end


def shrink(history, breach, rules=RULES):
    """Returns the shorter history and its breach. It tries an earlier end, and then leaving out each step."""
    rules = [rule for rule in rules if rule.__name__ == breach.rule]
    end_s = 60 * math.ceil((breach.offset_s + AFTERMATH_S) / 60)
    if end_s < duration_s(history.script["duration"]):
        early = [step for step in history.script["steps"] if duration_s(step["at"]) < end_s]
        history, breach = _if_it_still_fails(history.with_steps(early, end_s), breach, rules) or (history, breach)
    for step in reversed(history.script["steps"]):
        if "soc" not in step:
            others = [other for other in history.script["steps"] if other is not step]
            history, breach = _if_it_still_fails(history.with_steps(others), breach, rules) or (history, breach)
    return history, breach


def _if_it_still_fails(history, breach, rules):
    try:
        breaches = check(history, rules).breaches
    except InputError:
        return None
    alike = (other for other in breaches if other.kind == breach.kind and explanation(other) == explanation(breach))
    return next(((history, other) for other in alike), None)
