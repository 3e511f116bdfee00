"""Runs the planner in a process that can be killed, because a solver can overrun its own time limit."""

import asyncio
import multiprocessing
import os
import signal
import threading
import time
from multiprocessing.connection import Connection

from vpp.planning.plan import Plan, PlanningError
from vpp.planning.problem import Problem

_CONTEXT = multiprocessing.get_context("spawn")  # a fork would copy the daemon's sockets and locks


class PlannerProcess:
    """It starts at once, so that the solver is loaded by the time the first plan is wanted."""

    def __init__(self, grace_s: float = 15.0) -> None:
        self._grace_s = grace_s
        self._start()

    async def plan(self, problem: Problem, time_limit_s: float) -> Plan:
        if not self._process.is_alive():
            self._restart()
        deadline_s = 1.25 * time_limit_s + self._grace_s
        try:
            answer = await asyncio.wait_for(asyncio.to_thread(_ask, self._pipe, problem, time_limit_s), deadline_s)
        except TimeoutError:
            self._restart()
            raise PlanningError(f"the planner gave no answer in {deadline_s:.0f} s and was restarted") from None
        except (EOFError, OSError):
            self._restart()
            raise PlanningError("the planner's process died and was restarted") from None
        if isinstance(answer, PlanningError):
            raise answer
        return answer

    def close(self) -> None:
        self._process.kill()
        self._process.join()

    def _start(self) -> None:
        self._pipe, theirs = _CONTEXT.Pipe()
        self._process = _CONTEXT.Process(target=_serve, args=(theirs,), name="vpp-planner", daemon=True)
        self._process.start()
        theirs.close()

    def _restart(self) -> None:
        self.close()
        self._start()


def _ask(pipe: Connection, problem: Problem, time_limit_s: float) -> Plan | PlanningError:
    pipe.send((problem, time_limit_s))
    return pipe.recv()


def _serve(pipe: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the daemon, which then ends this process
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    os.nice(5)
    from vpp.planning.planner import make_plan  # only this process needs the solvers

    while True:
        try:
            problem, time_limit_s = pipe.recv()
        except EOFError:
            return
        try:
            pipe.send(make_plan(problem, time_limit_s, time.monotonic))
        except Exception as error:
            pipe.send(error if isinstance(error, PlanningError) else PlanningError(f"the planner failed: {error!r}"))


def _exit_with_parent() -> None:
    if (parent := multiprocessing.parent_process()) is not None:
        parent.join()
        os._exit(0)
