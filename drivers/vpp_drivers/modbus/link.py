"""One Modbus TCP connection, shared by all the units behind a host."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

from pymodbus.client import AsyncModbusTcpClient
from pymodbus.exceptions import ModbusException

from vpp_drivers.driver import Clock
from vpp_drivers.errors import DeviceError, RefusedError

LONGEST_READ = 125
_NOT_THERE = (1, 2, 3)  # an illegal function, address or value; vendors use each for a register that they lack
_EXCEPTIONS = {
    1: "illegal function",
    2: "illegal data address",
    3: "illegal data value",
    4: "device failure",
    6: "device busy",
    10: "gateway path unavailable",
    11: "no such unit behind the gateway",
}
_USUAL_TIMEOUT_S = 2.0
_SILENT_UNIT_RESTS_S = 30.0


class NoSuchRegisterError(RefusedError):
    """A device lacks the address, or the function."""


class UnreachableError(DeviceError):
    """Nothing listens at the host and port."""


@dataclass(frozen=True)
class Address:
    host: str
    port: int = 502
    unit: int = 1

    def __str__(self) -> str:
        return f"{self.host}:{self.port} unit {self.unit}"


class Reply(Protocol):
    """A link needs this part of a pymodbus reply."""

    @property
    def registers(self) -> Sequence[int]: ...

    @property
    def exception_code(self) -> int: ...

    def isError(self) -> bool: ...  # noqa: N802 (pymodbus's name)


class Client(Protocol):
    """A link needs this part of a pymodbus client."""

    @property
    def connected(self) -> bool: ...

    async def connect(self) -> bool: ...

    def close(self) -> None: ...

    def read_holding_registers(self, address: int, *, count: int, device_id: int) -> Awaitable[Reply]: ...

    def read_input_registers(self, address: int, *, count: int, device_id: int) -> Awaitable[Reply]: ...

    def write_register(self, address: int, value: int, *, device_id: int) -> Awaitable[Reply]: ...

    def write_registers(self, address: int, values: list[int], *, device_id: int) -> Awaitable[Reply]: ...


Dial = Callable[[str, int, float], Client]  # from a host, a port and the seconds that a reply may take


def tcp_client(host: str, port: int, timeout_s: float) -> Client:
    """Returns a client with pymodbus's own retries off: they repeat an unanswered write and block for 12 s."""
    return AsyncModbusTcpClient(host, port=port, timeout=timeout_s, retries=0, reconnect_delay=0)


class Link:
    """Sends one request at a time to a host, and connects on demand."""

    def __init__(self, host: str, port: int, clock: Clock = time.time, dial: Dial = tcp_client) -> None:
        self._dial = dial
        self._host = host
        self._port = port
        self._client: Client | None = None
        self._turn = asyncio.Lock()
        self._clock = clock
        self._timeout_s = self._pause_s = 0.0
        self._silences: dict[int, tuple[int, float]] = {}  # for each unit: how many in a row, and when the last ended
        self._answered_since: set[int] = set()  # the silent units since whose silence another has answered

    def allow(self, reply_s: float, pause_after_connecting_s: float) -> None:
        """The link goes at the pace of its slowest device."""
        self._timeout_s, self._pause_s = max(self._timeout_s, reply_s), max(self._pause_s, pause_after_connecting_s)

    async def read(self, unit: int, address: int, count: int, input_table: bool = False) -> list[int]:
        words: list[int] = []
        for skipped in range(0, count, LONGEST_READ):
            words += await self._read_once(unit, address + skipped, min(count - skipped, LONGEST_READ), input_table)
        return words

    async def write(self, unit: int, address: int, words: Sequence[int], single: bool = False) -> None:
        """With function 16, or 6 if `single`."""

        def request(client: Client) -> Awaitable[Reply]:
            if single:
                return client.write_register(address, words[0], device_id=unit)
            return client.write_registers(address, list(words), device_id=unit)

        await self._ask(unit, f"a write to {address}", request)

    def close(self) -> None:
        if self._client is not None:
            self._client.close()
            self._client = None

    async def _read_once(self, unit: int, address: int, count: int, input_table: bool) -> Sequence[int]:
        if address + count > 0x10000:
            raise NoSuchRegisterError(f"{self._device(unit)} has no register {address + count - 1}")

        def request(client: Client) -> Awaitable[Reply]:
            read = client.read_input_registers if input_table else client.read_holding_registers
            return read(address, count=count, device_id=unit)

        reply = await self._ask(unit, f"a read of {address}", request)
        if len(reply.registers) != count:
            raise DeviceError(f"{self._device(unit)} cut a read of {address} short")
        return reply.registers

    async def _ask(self, unit: int, what: str, request: Callable[[Client], Awaitable[Reply]]) -> Reply:
        silences, last = self._silences.get(unit, (0, 0.0))
        # Requests go one at a time, so each wait for a dead unit would hold up the live ones on its host.
        if silences > 1 and unit in self._answered_since and 0 <= self._clock() - last < _SILENT_UNIT_RESTS_S:
            raise DeviceError(f"{self._device(unit)} does not answer")
        async with self._turn:
            try:
                reply = await request(await self._connected(unit))
            except (ModbusException, OSError) as error:
                # A silent peer would otherwise count as connected, and its late reply could answer the next request.
                self.close()
                if (task := asyncio.current_task()) is not None and task.cancelling():
                    raise asyncio.CancelledError from error  # pymodbus reports a cancellation as its own error
                self._silences[unit] = silences + 1, self._clock()
                self._answered_since.discard(unit)
                raise DeviceError(f"{self._device(unit)} did not answer {what}") from error
        self._silences.pop(unit, None)
        self._answered_since = set(self._silences)
        if reply.isError():
            kind = NoSuchRegisterError if reply.exception_code in _NOT_THERE else RefusedError
            meaning = f" ({_EXCEPTIONS[reply.exception_code]})" if reply.exception_code in _EXCEPTIONS else ""
            raise kind(f"{self._device(unit)} refused {what} with exception {reply.exception_code}{meaning}")
        return reply

    async def _connected(self, unit: int) -> Client:
        if self._client is None or not self._client.connected:
            self.close()
            self._client = self._dial(self._host, self._port, self._timeout_s or _USUAL_TIMEOUT_S)
            if not await self._client.connect():
                raise UnreachableError(f"{self._device(unit)} does not accept a connection")
            await asyncio.sleep(self._pause_s)
        return self._client

    def _device(self, unit: int) -> Address:
        return Address(self._host, self._port, unit)
