"""Gives each blocking job a thread of its own, so that none waits behind another."""

import asyncio
import socket
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import Any


def give_each_job_a_thread() -> None:
    """Python's own pool has a few threads, which homes that do not answer would take from the planner and the store."""
    asyncio.get_running_loop().set_default_executor(_ThreadForEachJob())


class _ThreadForEachJob(ThreadPoolExecutor):
    """Each caller waits for its job before it starts another, which bounds the threads. No job holds up an exit.

    Only a name's look-up may be given up and tried again while it runs, so the next try joins it.
    """

    def __init__(self) -> None:
        super().__init__()
        self._look_ups: dict[tuple[Any, ...], Future[Any]] = {}

    def submit(self, job: Callable[..., Any], /, *args: Any, **options: Any) -> Future[Any]:
        if job is not socket.getaddrinfo:
            return _started(partial(job, *args, **options))
        if args not in self._look_ups or self._look_ups[args].done():
            self._look_ups[args] = _started(partial(job, *args))
        return self._look_ups[args]


def _started(job: Callable[[], Any]) -> Future[Any]:
    outcome = Future[Any]()
    outcome.set_running_or_notify_cancel()

    def run() -> None:
        try:
            outcome.set_result(job())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=run, name="job", daemon=True).start()
    return outcome
