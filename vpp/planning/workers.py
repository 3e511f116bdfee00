"""Runs the sweep's shards side by side on this machine's cores."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Protocol, TypeVar

R = TypeVar("R")
Job = Callable[[], R]


class Workers(Protocol):
    @property
    def count(self) -> int:
        """How many jobs run at once."""

    def run(self, makers: Sequence[Callable[[], Job[R]]]) -> Iterator[tuple[int, R]]:
        """Make each job when it is wanted, run it, and yield its index and result. A job can be pickled."""


class Threads:
    """Compiled code releases the interpreter's lock, so threads use every core and share the problem's memory."""

    def __init__(self, count: int | None = None) -> None:
        self.count = count or (
            len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        )

    def run(self, makers: Sequence[Callable[[], Job[R]]]) -> Iterator[tuple[int, R]]:
        def make_and_run(maker: Callable[[], Job[Any]]) -> Any:
            return maker()()

        if len(makers) == 1:
            yield 0, make_and_run(makers[0])
            return
        with ThreadPoolExecutor(self.count) as pool:
            yield from enumerate(pool.map(make_and_run, makers))
