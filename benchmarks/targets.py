"""Prints figures beside their targets."""

import sys
from collections.abc import Sequence
from typing import NoReturn

Target = tuple[str, float, str, float]  # what, the figure, its unit, and the most that it may be


def print_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    print("\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows]), end="\n\n", flush=True)


def conclude(targets: Sequence[Target]) -> NoReturn:
    """Exits 1 if one is missed."""
    print_table(
        ("Measure", "Result", "Target, at most"),
        [
            (what, f"{figure:.3g} {unit}{'' if figure <= most else ' (missed)'}", f"{most:.3g} {unit}")
            for what, figure, unit, most in targets
        ],
    )
    sys.exit(not all(figure <= most for _, figure, _, most in targets))
