"""Runs the whole service through a few drawn histories, and through each one that has shown a fault."""

from collections import Counter
from pathlib import Path

import pytest

from tests.support.known_faults import StillThereError, known
from tests.whole_service.checking import RULES, check
from tests.whole_service.draw import draw
from tests.whole_service.history import History
from tests.whole_service.known import KNOWN, explanation
from tests.whole_service.rules.trial import Trial
from tests.whole_service.shrink import shrink

# The later ones add cut PV, a load under an order, and a shared limit that cannot be kept.
SEEDS = (*range(13), 15, 23, 28, 158, 171, 337)
FINDINGS = Path(__file__).with_name("findings")
NAMES = sorted({*KNOWN, *(folder.name for folder in FINDINGS.iterdir())})


def test_drawn_histories_keep_every_rule_and_put_each_to_the_test():
    trials, new = Counter(), []
    for seed in SEEDS:
        outcome = check(draw(seed))
        trials += outcome.trials
        new += [f"seed {seed}: {breach}" for breach in outcome.breaches if not explanation(breach)]
    assert not new, 'For a short history of one, run make simulate ARGS="--first SEED --seeds 1".'
    assert [rule.__name__ for rule in RULES if not trials[rule.__name__]] == []


def _finding(name):
    if name not in KNOWN:
        return name
    return pytest.param(name, marks=known(KNOWN[name].what))


@pytest.mark.parametrize("name", [_finding(name) for name in NAMES])
def test_a_history_that_has_shown_a_fault_keeps_every_rule(name):
    breaches = check(History.read(FINDINGS / name)).breaches
    assert [str(breach) for breach in breaches if not explanation(breach)] == []
    if own := [breach for breach in breaches if explanation(breach) == name]:
        raise StillThereError(own[0])


def test_a_seed_always_draws_the_same_history_and_it_survives_being_written(tmp_path):
    assert draw(3) == draw(3) != draw(4)
    draw(3).write(tmp_path / "first")
    History.read(tmp_path / "first").write(tmp_path / "second")
    first, second = (History.read(tmp_path / name) for name in ("first", "second"))
    assert first == second
    assert len(first.script["steps"]) == len(draw(3).script["steps"])


def test_a_failing_history_is_shrunk_to_the_steps_that_cause_it():
    def nobody_opts_out(record):
        return (Trial(now, "opt-out" not in now.circumstances, "someone has") for now in record.moments)

    opt_out = {"at": "40s", "post": "/api/sites/home-1/opt-out", "body": {"until": "1h"}}
    steps = [{"at": "10s", "load_kw": 2}, opt_out, {"at": "400s", "load_kw": 3}]
    history = History.read(FINDINGS / "slow_period_drops_calls").with_steps(steps, 600)
    (breach,) = check(history, [nobody_opts_out]).breaches
    short, _ = shrink(history, breach, [nobody_opts_out])
    assert (short.script["steps"], short.script["duration"]) == ([opt_out], "300s")
