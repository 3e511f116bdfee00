"""Runs the points of a sweep on every core, and tells how far it is."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from typing import TypeVar

from vpp.planning.problem import Progress
from vpp.planning.workers import Threads

R = TypeVar("R")


class Cores:
    """The jobs are mostly Python, so each core gets a process. They start when first needed, and stay until `close`."""

    def __init__(self, progress: Progress = lambda _stage, _done: None, count: int | None = None) -> None:
        self.progress = progress
        self.count = count or Threads().count
        self._pool: ProcessPoolExecutor | None = None

    def run(self, stage: str, jobs: Sequence[Callable[[], R]]) -> list[R]:
        """The results, in the order of the jobs. A job must be one that can be pickled."""
        self.progress(stage, 0)
        results = []
        if min(self.count, len(jobs)) <= 1:
            for job in jobs:
                results.append(job())
                self.progress(stage, len(results) / len(jobs))
            return results
        if self._pool is None:  # a fork would copy the locks of the threads that draw progress and read files
            self._pool = ProcessPoolExecutor(self.count, multiprocessing.get_context("spawn"), _end_with_parent)
        futures = [self._pool.submit(job) for job in jobs]
        for done, future in enumerate(as_completed(futures), start=1):
            future.result()
            self.progress(stage, done / len(jobs))
        return [future.result() for future in futures]

    def close(self) -> None:
        if self._pool is not None:
            self._pool.shutdown(cancel_futures=True)


def _end_with_parent() -> None:
    def watch() -> None:
        if (parent := multiprocessing.parent_process()) is not None:
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_DFL)
    threading.Thread(target=watch, daemon=True).start()
