"""Runs the whole service through many drawn histories, and prints each new kind of failure as a scenario."""

import argparse
import multiprocessing
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from tests.whole_service.checking import RULES, check
from tests.whole_service.draw import draw
from tests.whole_service.history import SCRIPT, History
from tests.whole_service.known import explanation
from tests.whole_service.shrink import shrink


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.whole_service", description=__doc__)
    parser.add_argument("--seeds", type=int, default=2000, help="how many histories to draw")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--out", type=Path, default=Path("build/simulation"), help="where failing histories go")
    parser.add_argument("--known", action="store_true", help="also print a history for each known fault")
    parser.add_argument("--history", type=Path, help="check the history in this folder, and draw none")
    options = parser.parse_args()
    if options.history is not None:
        breaches = check(History.read(options.history)).breaches
        print("\n".join(map(str, breaches)) or "Every rule held.")
        return bool(breaches)
    return simulate(range(options.first, options.first + options.seeds), options.out, options.known)


def simulate(seeds, out, showing_known):
    """Returns whether a new fault was found, or a rule was never put to the test."""
    trials, known, new = Counter(), Counter(), Counter()
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as workers:
        for seed, outcome in zip(seeds, workers.map(check, map(draw, seeds)), strict=True):
            trials += outcome.trials
            for name, breach in {explanation(b) or b.kind: b for b in reversed(outcome.breaches)}.items():
                found = known if explanation(breach) else new
                found[name] += 1
                if found is new:
                    print(f"Seed {seed}: {breach}", flush=True)
                if found[name] == 1 and (found is new or showing_known):
                    show(*shrink(draw(seed), breach), out / (explanation(breach) or f"{seed}-{breach.rule}"))
            if (done := seed - seeds.start + 1) % 50 == 0:
                print(f"{done:,} of {len(seeds):,} histories are done.", file=sys.stderr)
    for title, counts in (
        ("Trials of each rule", {rule.__name__: trials[rule.__name__] for rule in RULES}),
        ("Histories with a known fault", known),
        ("Histories with a new fault", new),
    ):
        print(f"\n{title}:", *(f"{count:10,}  {name}" for name, count in counts.items()), sep="\n")
    return bool(new) or len(trials) < len(RULES)


def show(history, breach, folder):
    config, script = history.write(folder)
    print(f"\n# {breach}\n# vpp scenario {config} {script} --out {folder / 'out'} --in-memory")
    print(history.used_files()[SCRIPT], flush=True)


if __name__ == "__main__":
    sys.exit(main())
