"""Serves a capture of a real device's registers."""

import re
import time
from pathlib import Path

from vpp_drivers.config.text import as_utf8, read_bytes
from vpp_drivers.errors import InputError
from vpp_drivers.modbus.link import Address
from vpp_drivers.simulator.faults import Faults
from vpp_drivers.simulator.registers import READ_HOLDING, READ_INPUT, U16, WRITE_MANY, WRITE_ONE, RegisterBank
from vpp_drivers.simulator.server import ModbusServer
from vpp_drivers.simulator.serving import Serving

_UNIT = 1
_LINE = re.compile(r"\[([0-9]{1,5})\]:\s*0[xX]([0-9a-fA-F]{1,4})")
_MEND = "Write each register as `[40000]: 0x5375`, with an address up to 65535, and start comments with #."


class Replay(Serving):
    """The registers never change: a write is logged and refused."""

    def __init__(self, path: Path | str, host: str = "127.0.0.1", port: int = 0) -> None:
        registers = RegisterBank((READ_HOLDING, READ_INPUT, WRITE_ONE, WRITE_MANY))
        for address, word in read_capture(Path(path)).items():
            registers.constant(address, U16, word)
        faults = {_UNIT: Faults(time.time)}
        self._server = ModbusServer(host, port, {_UNIT: registers}, time.time, faults, one_connection=False)
        self.writes = self._server.writes

    @property
    def address(self) -> Address:
        return Address(self._server.host, self._server.port, _UNIT)

    async def _start(self) -> None:
        await self._server.start()

    async def _stop(self) -> None:
        await self._server.close()


def read_capture(path: Path) -> dict[int, int]:
    """Words by their wire address."""
    words: dict[int, int] = {}
    for number, line in enumerate(as_utf8(read_bytes(path), path).decode().split("\n"), 1):
        if not (text := line.partition("#")[0].strip()):
            continue
        if not (match := _LINE.fullmatch(text)) or int(match[1]) > 0xFFFF:
            raise InputError(f"{path}, line {number}", f"{text[:40]!r} is not a register", _MEND)
        address, word = int(match[1]), int(match[2], 16)
        if words.setdefault(address, word) != word:
            raise InputError(f"{path}, line {number}", f"register {address} has two values", "Keep one of them.")
    if not words:
        raise InputError(str(path), "it holds no registers", _MEND)
    return words
