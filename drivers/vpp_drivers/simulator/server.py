"""A Modbus TCP server that can misbehave.

pymodbus's server can neither refuse a second connection nor drop one, and a client tested against its own library's
server would share that library's mistakes.
"""

import asyncio
import struct
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple, Protocol

from vpp_drivers.driver import Clock
from vpp_drivers.simulator.faults import AWAY, Faults
from vpp_drivers.simulator.registers import (
    DEVICE_FAILURE,
    ILLEGAL_FUNCTION,
    ILLEGAL_VALUE,
    NO_SUCH_UNIT,
    READ_HOLDING,
    READ_INPUT,
    WRITE_MANY,
    WRITE_ONE,
    ExceptionReplyError,
)

_HEADER = struct.Struct(">HHHB")  # transaction, protocol, length, unit
_LONGEST_FRAME, _MOST_READ, _MOST_WRITTEN = 254, 125, 123
_HANDOVER_S = 0.2  # a client that reconnects may arrive before the end of its last connection does


class Write(NamedTuple):
    """A write that a client sent. On MQTT it has only a time, a topic and a payload."""

    time: float
    unit: int = 0
    function: int = 0
    address: int = 0
    words: tuple[int, ...] = ()
    topic: str = ""
    payload: bytes = b""


class ModbusUnit(Protocol):
    def read(self, function: int, address: int, count: int) -> list[int]: ...

    def write(self, function: int, address: int, words: Sequence[int]) -> None: ...


class ModbusServer:
    """Serves the units behind one host and port. `faults` has those of each unit."""

    def __init__(
        self,
        host: str,
        port: int,
        units: Mapping[int, ModbusUnit],
        clock: Clock,
        faults: Mapping[int, Faults],
        one_connection: bool,
    ) -> None:
        self.host, self.port = host, port
        self.writes: list[Write] = []
        self.connections = self.hang_ups = 0
        self._units = units
        self._clock = clock
        self._faults = faults
        self._one_connection = one_connection
        self._clients: dict[asyncio.Task[None], asyncio.StreamWriter] = {}
        self._server: asyncio.Server | None = None

    @property
    def unreachable(self) -> bool:
        """The host is away only while all its units are."""
        return all(faults.unreachable for faults in self._faults.values())

    def serves_only(self, faults: Faults) -> bool:
        """Returns whether every unit belongs to the device that has these faults."""
        return all(own is faults for own in self._faults.values())

    async def start(self) -> None:
        """Raises OSError if the port is not to be had."""
        try:
            self._server = await asyncio.start_server(self._accept, self.host, self.port)
        except (OSError, UnicodeError):
            raise OSError(f"cannot listen on {self.host}:{self.port}") from None
        self.port = self._server.sockets[0].getsockname()[1]

    async def close(self) -> None:
        if self._server is not None:
            self._server.close()
            self.hang_up()
            await asyncio.gather(*self._clients, return_exceptions=True)

    def hang_up(self) -> None:
        self.hang_ups += 1
        for writer in self._clients.values():
            writer.transport.abort()

    def _accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self.connections += 1
        task = asyncio.create_task(self._serve(reader, writer, earlier=list(self._clients)))
        self._clients[task] = writer
        task.add_done_callback(self._clients.pop)

    async def _serve(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, earlier: list[asyncio.Task[None]]
    ) -> None:
        try:
            if self._one_connection and earlier and (await asyncio.wait(earlier, timeout=_HANDOVER_S))[1]:
                return
            with suppress(asyncio.IncompleteReadError, OSError):
                while not self.unreachable:
                    transaction, protocol, length, unit = _HEADER.unpack(await reader.readexactly(_HEADER.size))
                    if protocol or not 2 <= length <= _LONGEST_FRAME:
                        return
                    if reply := self.reply(unit, await reader.readexactly(length - 1)):
                        writer.write(_HEADER.pack(transaction, protocol, len(reply) + 1, unit) + reply)
                        await writer.drain()
        finally:
            writer.close()

    def reply(self, unit: int, request: bytes) -> bytes | None:
        """Returns the answer to a request, both without their headers, or None if the unit keeps silent."""
        function = request[0]
        faults = self._faults.get(unit) or next(iter(self._faults.values()))
        try:
            address, count, words = _parse(function, request[1:])
            if words:
                self.writes.append(Write(self._clock(), unit, function, address, words))
            if faults.has("silence", *AWAY):
                return None
            if faults.has("exception"):
                raise ExceptionReplyError(DEVICE_FAILURE)
            if unit not in self._units:
                raise ExceptionReplyError(NO_SUCH_UNIT)
            if not words:
                values = self._units[unit].read(function, address, count)
                return struct.pack(f">BB{count}H", function, 2 * count, *values)
            if not faults.has("ignore-writes"):
                self._units[unit].write(function, address, words)
            return request[:5]
        except ExceptionReplyError as refusal:
            return bytes([function | 0x80, refusal.code])


@lru_cache(maxsize=1024)  # a client repeats its reads at every cycle
def _parse(function: int, data: bytes) -> tuple[int, int, tuple[int, ...]]:
    """A request's address, count, and words if it writes."""
    if function not in (READ_HOLDING, READ_INPUT, WRITE_ONE, WRITE_MANY):
        raise ExceptionReplyError(ILLEGAL_FUNCTION)
    with suppress(struct.error):
        address, count = struct.unpack(">HH", data[:4])
        if function == WRITE_ONE:
            return address, 1, struct.unpack(">H", data[2:])
        if function == WRITE_MANY and 1 <= count <= _MOST_WRITTEN:
            return address, count, struct.unpack(f">{count}H", data[5:])
        if function != WRITE_MANY and 1 <= count <= _MOST_READ:
            return address, count, ()
    raise ExceptionReplyError(ILLEGAL_VALUE)
