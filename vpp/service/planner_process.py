"""Runs the planner in a process that can be killed, because a solver can overrun its own time limit."""

import asyncio
import logging
import logging.handlers
import multiprocessing
import os
import signal
import threading
import time
from multiprocessing.connection import Connection

from vpp.planning.plan import Plan, PlanningError
from vpp.planning.problem import COMPILING, FleetPrices, Problem, SolverName

log = logging.getLogger("vpp")

_CONTEXT = multiprocessing.get_context("spawn")  # a fork would copy the daemon's sockets and locks
_COMPILE_WITHIN_S = 600.0


class PlannerProcess:
    """It starts at once, so that the solver is loaded by the time the first plan is wanted."""

    def __init__(self, solver: SolverName, cluster: str | None, grace_s: float = 15.0) -> None:
        self._options = solver, cluster
        self._grace_s = grace_s
        self._start()

    async def plan(self, problem: Problem, time_limit_s: float, last_prices: FleetPrices | None = None) -> Plan:
        if not self._process.is_alive():
            self._restart()
        allowed_s = 1.25 * time_limit_s + self._grace_s
        try:
            async with asyncio.timeout(allowed_s) as limit:
                await asyncio.to_thread(self._pipe.send, (problem, time_limit_s, last_prices))
                return await self._answer(limit)
        except TimeoutError:
            self._restart()
            raise PlanningError(f"the planner gave no answer in {allowed_s:.0f} s and was restarted") from None
        except (EOFError, OSError):
            self._restart()
            raise PlanningError("the planner's process died and was restarted") from None

    def close(self) -> None:
        self._process.kill()
        self._process.join()

    async def _answer(self, limit: asyncio.Timeout) -> Plan:
        """The clock stops while the kernel compiles, or a first plan with a short limit could never be made."""
        now, paused_with_s = asyncio.get_running_loop().time, None
        while True:
            match await asyncio.to_thread(self._pipe.recv):
                case Plan() as plan:
                    return plan
                case PlanningError() as error:
                    raise error
                case logging.LogRecord() as record:
                    log.handle(record)
                case stage if stage == COMPILING:
                    paused_with_s = (limit.when() or 0) - now()
                    limit.reschedule(now() + _COMPILE_WITHIN_S)
                case _ if paused_with_s is not None:
                    limit.reschedule(now() + paused_with_s)
                    paused_with_s = None

    def _start(self) -> None:
        self._pipe, theirs = _CONTEXT.Pipe()
        self._process = _CONTEXT.Process(target=_serve, args=(theirs, *self._options), name="vpp-planner", daemon=True)
        self._process.start()
        theirs.close()

    def _restart(self) -> None:
        self.close()
        self._start()


class _Relay(logging.handlers.QueueHandler):
    def enqueue(self, record: logging.LogRecord) -> None:
        self.queue.send(record)  # type: ignore[attr-defined]


def _serve(pipe: Connection, solver: SolverName, cluster: str | None) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the daemon, which then ends this process
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    os.nice(5)
    log.addHandler(_Relay(pipe))  # type: ignore[arg-type]
    pipe.send(COMPILING)  # loading the solvers is not a hang either, however slow the machine
    from vpp.connectors.cluster import workers_for
    from vpp.planning.planner import Planner  # only this process needs the solvers

    pipe.send("Ready")
    while True:
        try:
            problem, time_limit_s, last_prices = pipe.recv()
        except EOFError:
            return
        planner = Planner(time_limit_s, time.monotonic, solver, workers_for(cluster), lambda stage, _: pipe.send(stage))
        try:
            pipe.send(planner.plan(problem, last_prices))
        except Exception as error:
            pipe.send(error if isinstance(error, PlanningError) else PlanningError(f"the planner failed: {error!r}"))


def _exit_with_parent() -> None:
    if (parent := multiprocessing.parent_process()) is not None:
        parent.join()
        os._exit(0)
