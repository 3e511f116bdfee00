"""The registers of one Modbus unit: typed values at wire addresses, and who may read and write each."""

import math
import struct
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

READ_HOLDING, READ_INPUT, WRITE_ONE, WRITE_MANY = 3, 4, 6, 16
ILLEGAL_FUNCTION, ILLEGAL_ADDRESS, ILLEGAL_VALUE, DEVICE_FAILURE, NO_SUCH_UNIT = 1, 2, 3, 4, 11
U16, S16, U32, S32, U64, F32 = "H", "h", "I", "i", "Q", "f"  # as `struct` spells them

Source = Callable[[], float]
Check = Callable[[float], bool]


class ExceptionReplyError(Exception):
    """The request gets a Modbus exception reply."""

    def __init__(self, code: int) -> None:
        super().__init__(code)
        self.code = code


def one_of(*values: int) -> Check:
    return lambda value: value in values


def between(low: float, high: float) -> Check:
    return lambda value: low <= value <= high


@dataclass
class Register:
    address: int
    kind: str
    value: float = 0
    source: Source | None = None  # what a read shows, if not the value
    read_by: Collection[int] | None = None  # function codes, if not all of the unit's
    accepts: Check | None = None  # None if it is read-only
    power_on_value: float | None = None  # None if a reboot keeps the value

    @cached_property
    def addresses(self) -> range:
        return range(self.address, self.address + struct.calcsize(self.kind) // 2)

    @property
    def fixed(self) -> bool:
        """It is neither measured nor writable."""
        return self.source is None and self.accepts is None

    def decode(self, words: Sequence[int], low_first: bool) -> float:
        data = struct.pack(f">{len(words)}H", *(words[::-1] if low_first else words))
        return struct.unpack(f">{self.kind}", data)[0]


@lru_cache(maxsize=1024)
def _words(kind: str, value: float) -> tuple[int, ...]:
    """Returns a value's words, high first. An integer is held to its range."""
    size = struct.calcsize(kind) // 2
    if kind != F32:
        span = 1 << 16 * size
        lowest = -span // 2 if kind in (S16, S32) else 0
        value = min(max(round(value), lowest), lowest + span - 1)
    return struct.unpack(f">{size}H", struct.pack(f">{kind}", value))


class _Span:
    """The points that one request touches. A client asks for the same few spans at every cycle.

    Most of a SunSpec model is fixed words, which are encoded only once.
    """

    def __init__(self, points: list[Register]) -> None:
        self.points = points
        self.restricted = [point.read_by for point in points if point.read_by is not None]
        self._fixed_words: list[int] = []
        self._changing: list[tuple[Register, slice]] = []
        for point in points:
            size = len(point.addresses)
            if point.fixed and size == 1:  # a longer one follows the word order, which may be a setting
                self._fixed_words += _words(point.kind, point.value)
            else:
                self._changing.append((point, slice(len(self._fixed_words), len(self._fixed_words) + size)))
                self._fixed_words += [0] * size

    def words(self, low_first: Callable[[int], bool]) -> list[int]:
        words = self._fixed_words.copy()
        for point, place in self._changing:
            own = _words(point.kind, point.value if point.source is None else point.source())
            words[place] = own[::-1] if len(own) > 1 and low_first(point.address) else own
        return words


class RegisterBank:
    """Indexing gives the value of the point that starts at an address."""

    def __init__(self, functions: Collection[int] = (READ_HOLDING, WRITE_ONE, WRITE_MANY)) -> None:
        self.low_first: Callable[[int], bool] = lambda _address: False
        self.flash_writes = 0
        self._functions = functions
        self._points: dict[int, Register] = {}
        self._span = lru_cache(maxsize=256)(self._find_span)

    def __contains__(self, address: int) -> bool:
        return address in self._points

    def __getitem__(self, address: int) -> float:
        return self._points[address].value

    def __setitem__(self, address: int, value: float) -> None:
        self._set(self._points[address], value)

    def constant(self, address: int, kind: str, value: float) -> Register:
        return self._add(Register(address, kind, value))

    def reading(self, address: int, kind: str, source: Source) -> Register:
        return self._add(Register(address, kind, source=source))

    def control(self, address: int, kind: str, value: float, accepts: Check = math.isfinite) -> Register:
        """Writable, and held in memory."""
        return self._add(Register(address, kind, value, accepts=accepts, power_on_value=value))

    def setting(self, address: int, kind: str, value: float, accepts: Check = math.isfinite) -> Register:
        """Writable, and stored in flash."""
        return self._add(Register(address, kind, value, accepts=accepts))

    def reset(self) -> None:
        for point in self._points.values():
            if point.power_on_value is not None:
                point.value = point.power_on_value

    def read(self, function: int, address: int, count: int) -> list[int]:
        for functions in self._reach(function, address, count).restricted:
            if function not in functions:
                raise ExceptionReplyError(ILLEGAL_ADDRESS)
        return self.get(address, count)

    def write(self, function: int, address: int, words: Sequence[int]) -> None:
        """All of the request is taken, or none of it."""
        points = self._reach(function, address, len(words)).points
        whole = points[0].address == address and points[-1].addresses.stop == address + len(words)
        if not whole or any(point.accepts is None for point in points):
            raise ExceptionReplyError(ILLEGAL_ADDRESS)
        values = [self._decode(point, [words[at - address] for at in point.addresses]) for point in points]
        if not all(point.accepts and point.accepts(value) for point, value in zip(points, values, strict=True)):
            raise ExceptionReplyError(ILLEGAL_VALUE)
        for point, value in zip(points, values, strict=True):
            point.value = value
        self.flash_writes += any(point.power_on_value is None for point in points)

    def get(self, address: int, count: int) -> list[int]:
        """Read as the owner, who sees write-only points too."""
        span = self._span(address, count)
        skipped = address - span.points[0].address
        return span.words(self.low_first)[skipped : skipped + count]

    def put(self, address: int, words: Sequence[int]) -> None:
        """Write as the owner, whom nothing is refused. A measurement then stays at what was put."""
        given = dict(enumerate(words, address))
        for point in self._span(address, len(words)).points:
            held = self.get(point.address, len(point.addresses))
            if point.accepts is None:
                point.source = None
            self._set(point, self._decode(point, [given.get(at, word) for at, word in enumerate(held, point.address)]))

    def _set(self, point: Register, value: float) -> None:
        point.value = value
        if point.fixed:
            self._span.cache_clear()

    def _add(self, point: Register) -> Register:
        self._points.update(dict.fromkeys(point.addresses, point))
        self._span.cache_clear()
        return point

    def _decode(self, point: Register, words: Sequence[int]) -> float:
        return point.decode(words, self.low_first(point.address))

    def _reach(self, function: int, address: int, count: int) -> _Span:
        if function not in self._functions:
            raise ExceptionReplyError(ILLEGAL_FUNCTION)
        try:
            return self._span(address, count)
        except KeyError:
            raise ExceptionReplyError(ILLEGAL_ADDRESS) from None

    def _find_span(self, address: int, count: int) -> _Span:
        points = {self._points[at].address: self._points[at] for at in range(address, address + count)}
        return _Span(list(points.values()))
