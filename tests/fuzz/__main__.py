"""Fuzzes with more seeds than the suite does, and keeps the input of each new kind of failure."""

import argparse
import logging
import shutil
import sys
import traceback
from collections import Counter
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.fuzz.targets import TARGETS, is_taken


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.fuzz", description=__doc__)
    parser.add_argument("--times", type=int, default=50, help="how many times the suite's number of seeds")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--only", choices=TARGETS, action="append", help="what to fuzz; all by default")
    parser.add_argument("--out", type=Path, default=Path("build/fuzz"), help="where failing inputs go")
    options = parser.parse_args()
    logging.getLogger().addHandler(logging.NullHandler())
    failed = 0
    for target in options.only or TARGETS:
        failed += fuzz(target, range(options.first, options.first + options.times * TARGETS[target][1]), options.out)
    return bool(failed)


def fuzz(target, seeds, out):
    """Returns how many seeds failed."""
    outcomes, seen = Counter(), set()
    for seed in seeds:
        with TemporaryDirectory(prefix="vpp-fuzz-") as scratch:
            try:
                outcomes["taken" if is_taken(target, seed, Path(scratch) / "input") else "refused"] += 1
            except Exception as error:
                outcomes["failed"] += 1
                if (where := traceback.extract_tb(error.__traceback__)[-1][:2]) not in seen:
                    seen.add(where)
                    kept = shutil.copytree(Path(scratch) / "input", out / f"{target}-{seed}", dirs_exist_ok=True)
                    print(f"Seed {seed} of {target}, kept in {kept}:\n{traceback.format_exc()}", flush=True)
    print(f"{target}: {dict(outcomes)}", flush=True)
    return outcomes["failed"]


if __name__ == "__main__":
    sys.exit(main())
