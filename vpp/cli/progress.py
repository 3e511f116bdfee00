"""Shows a long run's progress on standard error: a bar in a terminal, and otherwise a line now and then."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

_LINE_EVERY_S = 5.0


@contextmanager
def progress() -> Iterator[Callable[[str, float], None]]:
    """Gives a function to call with what is being done, and the share of it that is."""
    if not sys.stderr.isatty():
        with _lines() as report:
            yield report
        return
    columns = TextColumn("{task.description}"), BarColumn(), TimeElapsedColumn()
    with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("", total=None)
        # A task that is not quite complete keeps its clock running.
        yield lambda stage, done: bar.update(task, description=stage, total=1.001, completed=done)


@contextmanager
def _lines() -> Iterator[Callable[[str, float], None]]:
    started, finished, text = time.monotonic(), threading.Event(), ""

    def report(stage: str, done: float) -> None:
        nonlocal text
        text = f"{stage}, {done:.0%}" if done else stage

    def tell() -> None:
        while not finished.wait(_LINE_EVERY_S):
            print(f"{time.monotonic() - started:4.0f} s  {text}", file=sys.stderr)

    threading.Thread(target=tell, daemon=True).start()
    try:
        yield report
    finally:
        finished.set()
