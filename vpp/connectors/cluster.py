"""Runs the sweep's shards on a Dask cluster, and on this machine whatever the cluster does not finish."""

import logging
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any

from vpp.planning.workers import Job, R, Threads, Workers

log = logging.getLogger("vpp")

_ANSWER_WITHIN_S = 5.0
# A worker's first shard waits for the kernel to compile.
_STALLED_AFTER_S = 90.0


def workers_for(address: str | None) -> Workers:
    return Threads() if address is None else Cluster(address)


class Cluster:
    """Dask itself moves a lost worker's jobs to the others. It connects anew for each plan."""

    def __init__(self, address: str) -> None:
        self._address = address
        self._local = Threads()
        self.count = self._local.count

    def run(self, makers: Sequence[Callable[[], Job[R]]]) -> Iterator[tuple[int, R]]:
        left = dict(enumerate(makers))
        try:
            for index, result in self._run_remotely(makers):
                del left[index]
                yield index, result
        except Exception as error:
            log.warning("The cluster at %s failed (%.200r); this machine plans the rest", self._address, error)
        indexes = list(left)
        for place, result in self._local.run(list(left.values())):
            yield indexes[place], result

    def _run_remotely(self, makers: Sequence[Callable[[], Job[R]]]) -> Iterator[tuple[int, R]]:
        from distributed import Client, wait

        warnings.filterwarnings("ignore", "Sending large graph")  # a job carries its data, so that Dask can repeat it
        logging.getLogger("distributed").setLevel(logging.CRITICAL)
        client = Client(self._address, timeout=_ANSWER_WITHIN_S, set_as_default=False)
        running: dict[Any, int] = {}
        submitted, progressed = 0, time.monotonic()
        try:
            while running or submitted < len(makers):
                if not (threads := sum(client.nthreads(callback_timeout=_ANSWER_WITHIN_S).values())):
                    raise ConnectionError("it has no workers")
                # A short queue bounds the memory that waiting shards take.
                while submitted < len(makers) and len(running) < 2 * threads:
                    running[client.submit(_call, makers[submitted](), pure=False)] = submitted
                    submitted += 1
                with suppress(TimeoutError), client.as_current():
                    wait(list(running), timeout=1, return_when="FIRST_COMPLETED")
                for future in [future for future in running if future.done()]:
                    result = future.result(timeout=_STALLED_AFTER_S)
                    progressed = time.monotonic()
                    yield running.pop(future), result
                if time.monotonic() - progressed > _STALLED_AFTER_S:
                    raise TimeoutError(f"no shard came back in {_STALLED_AFTER_S:g} s")
        finally:
            with suppress(Exception):
                client.close(timeout=_ANSWER_WITHIN_S)


def _call(job: Job[R]) -> R:
    return job()
