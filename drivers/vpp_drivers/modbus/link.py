"""One Modbus TCP connection, shared by all the units behind a host."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass

from pymodbus.client import AsyncModbusTcpClient
from pymodbus.exceptions import ModbusException
from pymodbus.pdu import ModbusPDU

LONGEST_READ = 125
_TIMEOUT_S = 2.0


class DeviceError(Exception):
    """A device is unreachable, or gave an answer that cannot be used."""


class RefusedError(DeviceError):
    """A device answered with a Modbus exception."""


@dataclass(frozen=True)
class Address:
    host: str
    port: int = 502
    unit: int = 1

    def __str__(self) -> str:
        return f"{self.host}:{self.port} unit {self.unit}"


class Link:
    """Connects on demand. pymodbus's own retries are off: they repeat an unanswered write and block for 12 s."""

    def __init__(self, host: str, port: int) -> None:
        self._host = host
        self._port = port
        self._client: AsyncModbusTcpClient | None = None
        self._turn = asyncio.Lock()

    async def read(self, unit: int, address: int, count: int) -> list[int]:
        words: list[int] = []
        while len(words) < count:
            words += await self._read_once(unit, address + len(words), min(count - len(words), LONGEST_READ))
        return words

    async def write(self, unit: int, address: int, words: Sequence[int]) -> None:
        await self._ask(
            unit, f"a write to {address}", lambda client: client.write_registers(address, list(words), device_id=unit)
        )

    def close(self) -> None:
        if self._client is not None:
            self._client.close()
            self._client = None

    async def _read_once(self, unit: int, address: int, count: int) -> list[int]:
        if address + count > 0x10000:
            raise RefusedError(f"{Address(self._host, self._port, unit)} has no register {address + count - 1}")
        reply = await self._ask(
            unit,
            f"a read of {address}",
            lambda client: client.read_holding_registers(address, count=count, device_id=unit),
        )
        if len(reply.registers) != count:
            raise DeviceError(f"{Address(self._host, self._port, unit)} cut a read of {address} short")
        return list(reply.registers)

    async def _ask(
        self, unit: int, what: str, request: Callable[[AsyncModbusTcpClient], Awaitable[ModbusPDU]]
    ) -> ModbusPDU:
        device = Address(self._host, self._port, unit)
        async with self._turn:
            if self._client is None or not self._client.connected:
                self.close()
                self._client = AsyncModbusTcpClient(
                    self._host, port=self._port, timeout=_TIMEOUT_S, retries=0, reconnect_delay=0
                )
                if not await self._client.connect():
                    raise DeviceError(f"{device} does not accept a connection")
            try:
                reply = await request(self._client)
            except (ModbusException, OSError) as error:
                # A silent peer would otherwise count as connected, and its late reply could answer the next request.
                self.close()
                if (task := asyncio.current_task()) is not None and task.cancelling():
                    raise asyncio.CancelledError from error  # pymodbus reports a cancellation as its own error
                raise DeviceError(f"{device} did not answer {what}") from error
        if reply.isError():
            raise RefusedError(f"{device} refused {what} with exception {reply.exception_code}")
        return reply
