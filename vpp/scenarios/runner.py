"""Runs a scenario from its two files, and returns what happened."""

import asyncio
import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from vpp.scenarios.doubts import doubts
from vpp.scenarios.expectations import check_expectations, judge
from vpp.scenarios.loop import FastLoop
from vpp.scenarios.memory_network import MemoryNetwork
from vpp.scenarios.process import owned_task
from vpp.scenarios.result import Result
from vpp.scenarios.sandbox import Sandbox
from vpp.scenarios.scenario import Scenario, load_scenario
from vpp.scenarios.socket_network import SocketNetwork
from vpp.scenarios.stage import Player
from vpp.series.slots import stamp
from vpp_drivers.driver import Clock
from vpp_drivers.process import LIBRARY_LOGS, OWN_LOGS

OnSample = Callable[[Player], None]


def run_scenario(config: Path, script: Path, in_memory: bool, on_sample: OnSample = lambda _: None) -> Result:
    """Calls `on_sample` after each control step. Raises `InputError`. No event loop may be running on this thread."""
    started = time.time()
    with TemporaryDirectory(prefix="vpp-scenario-") as scratch:
        sandbox = Sandbox(Path(scratch))
        scenario = load_scenario(config, script, sandbox)
        check_expectations(scenario)
        stage, log = _play(scenario, sandbox, in_memory, on_sample)
    log = [line.replace(scratch, "(scratch)") for line in log]
    judgements = [judge(scenario, stage.trace, number) for number in range(len(scenario.script.expect))]
    notes = [*doubts(scenario, sandbox), *stage.service.notes, *stage.idle_calls()]
    return Result(scenario, stage.trace, judgements, notes, log, in_memory, started, time.time() - started)


def _play(scenario: Scenario, sandbox: Sandbox, in_memory: bool, on_sample: OnSample) -> tuple[Player, list[str]]:
    loop = FastLoop()
    loop.set_task_factory(owned_task)
    with asyncio.Runner(loop_factory=lambda: loop) as runner:
        stage = Player(scenario, sandbox, loop, MemoryNetwork(loop) if in_memory else SocketNetwork())
        with _captured_log(stage.clock) as log:
            runner.run(stage.play(on_sample))
    return stage, log


class _Lines(logging.Handler):
    def __init__(self, clock: Clock) -> None:
        super().__init__()
        self._clock = clock
        self.lines: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        if not record.name.startswith("vpp_drivers.simulator"):
            self.lines.append(f"{stamp(self._clock())} {record.levelname} {self.format(record)}")


@contextmanager
def _captured_log(clock: Clock) -> Iterator[list[str]]:
    """Gives the service's log, dated by the scenario's clock, and keeps it out of the caller's own."""
    handler = _Lines(clock)
    loggers = {name: logging.getLogger(name) for name in (*OWN_LOGS, *LIBRARY_LOGS)}
    before = {name: (logger.level, logger.propagate, logger.handlers) for name, logger in loggers.items()}
    for name, logger in loggers.items():
        logger.setLevel(logging.INFO if name in OWN_LOGS else logging.CRITICAL)
        logger.propagate, logger.handlers = False, [handler]
    try:
        yield handler.lines
    finally:
        for name, logger in loggers.items():
            level, logger.propagate, logger.handlers = before[name]
            logger.setLevel(level)
