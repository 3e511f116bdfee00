"""Runs a bench or a replay in a terminal, on the real clock, until it is stopped."""

import logging
import math
import time
from collections import deque
from collections.abc import Sequence
from contextlib import AsyncExitStack

from vpp_drivers.errors import InputError
from vpp_drivers.process import pause, stop_event
from vpp_drivers.simulator.bench import Bench, Replay
from vpp_drivers.simulator.script import TimedFault

log = logging.getLogger(__name__)

_TICK_S = 0.1


async def serve(
    device: Bench | Replay, cues: Sequence[TimedFault], duration_s: float, probe: str = "vpp probe"
) -> None:
    """Serves a device and plays its faults. `probe` is the command that the user is told to try on it."""
    stopping = stop_event()
    on_mqtt = isinstance(device, Bench) and device.on_mqtt
    async with AsyncExitStack() as stack:
        try:
            await stack.enter_async_context(device)
        except OSError as error:
            if on_mqtt:
                raise InputError("--broker", str(error), "Start the broker, or correct the URL.") from None
            raise InputError("--listen", str(error), "Give an address of this machine and a free port.") from None
        print(_introduction(device, probe), flush=True)
        started, waiting = time.monotonic(), deque(cues)
        while not stopping.is_set() and (elapsed_s := time.monotonic() - started) < duration_s:
            if isinstance(device, Bench):
                while waiting and waiting[0].at_s <= elapsed_s:
                    _begin(device, waiting.popleft())
                device.step()
            device.writes.clear()  # nobody reads them here, and it may run for days
            await pause(stopping, _TICK_S)


def _begin(bench: Bench, cue: TimedFault) -> None:
    log.info("Fault: %s%s", cue.fault, "" if math.isinf(cue.for_s) else f" for {cue.for_s:g} s")
    bench.fault(cue.fault, cue.for_s)


def _introduction(device: Bench | Replay, probe: str) -> str:
    address, what = device.address, device.family if isinstance(device, Bench) else "the capture"
    socket = f"[{address.host}]:{address.port}" if ":" in address.host else f"{address.host}:{address.port}"
    if isinstance(device, Bench) and device.on_mqtt:
        return f"Serving {what} on the broker at {socket}, with the id {device.name!r}."
    return f"Serving {what} on {socket}, unit {address.unit}. Try:\n  {probe} modbus://{socket} --unit {address.unit}"
