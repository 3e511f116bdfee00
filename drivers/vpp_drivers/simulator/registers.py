"""The register maps of simulated SunSpec devices.

Offsets are written out here, not taken from the driver's definitions, so that a mistake in the driver fails a test.
"""

from collections.abc import Mapping

from vpp_drivers.simulator.home import Battery, Home

BASE = 40000
_ABSENT = 0xFFFF


class RegisterMap:
    """A SunSpec chain. Points are addressed by model and by offset from the model's ID register."""

    def __init__(self, product: str, lengths: Mapping[int, int]) -> None:
        self.words = [0x5375, 0x6E53]
        self._start: dict[int, int] = {}
        for model, length in {1: 66, **lengths}.items():
            self._start[model] = len(self.words)
            self.words += [model, length] + [_ABSENT] * length
        self.words += [0xFFFF, 0]
        self.put_text(1, 2, "vpp", 16)
        self.put_text(1, 18, product, 48)

    def index(self, model: int, offset: int) -> int:
        return self._start[model] + offset

    def put(self, model: int, offset: int, value: float, size: int = 1) -> None:
        self._put_bytes(model, offset, (round(value) % (1 << 16 * size)).to_bytes(2 * size))

    def put_all(self, model: int, values: Mapping[int, float]) -> None:
        for offset, value in values.items():
            self.put(model, offset, value)

    def put_scaled(self, model: int, offset: int, scale_offset: int, value: float) -> None:
        """Store a 16-bit value with the smallest scale factor that fits it, as real inverters do."""
        exponent = 0
        while abs(value) / 10**exponent > 32_000:
            exponent += 1
        self.put_all(model, {offset: value / 10**exponent, scale_offset: exponent})

    def put_text(self, model: int, offset: int, text: str, size: int) -> None:
        self._put_bytes(model, offset, text.encode().ljust(2 * size, b"\0"))

    def get(self, model: int, offset: int, size: int = 1, signed: bool = False) -> int:
        start = self.index(model, offset)
        return int.from_bytes(b"".join(word.to_bytes(2) for word in self.words[start : start + size]), signed=signed)

    def _put_bytes(self, model: int, offset: int, data: bytes) -> None:
        start = self.index(model, offset)
        self.words[start : start + len(data) // 2] = [int.from_bytes(data[i : i + 2]) for i in range(0, len(data), 2)]


class MeterRegisters:
    """Model 203."""

    def __init__(self, home: Home, import_is_positive: bool) -> None:
        self.map = RegisterMap("Simulated meter", {203: 105})
        self._home = home
        self._sign = 1 if import_is_positive else -1

    def refresh(self) -> None:
        self.map.put_scaled(203, 18, 22, self._sign * 1000 * self._home.grid_kw)
        self.map.put(203, 38, 1000 * self._home.exported_kwh, size=2)
        self.map.put(203, 46, 1000 * self._home.imported_kwh, size=2)
        self.map.put(203, 54, 0)


class StorageRegisters:
    """A hybrid inverter with model 124, whose PV and battery power are modules of model 160."""

    def __init__(self, battery: Battery, home: Home, has_pv: bool) -> None:
        self.map = RegisterMap("Simulated hybrid inverter", {103: 50, 160: 68, 124: 24})
        self.battery = battery
        self._home = home
        self._has_pv = has_pv
        self._rating_w = 1000 * max(battery.max_charge_kw, battery.max_discharge_kw)
        self.map.put_scaled(124, 2, 18, self._rating_w)
        self.map.put_all(124, {5: 0, 7: 10_000 * battery.min_soc, 12: 10_000, 13: 10_000, 15: 0, 17: 0})
        self.map.put_all(124, {21: -2, 22: -2, 25: -2})
        for number, name in enumerate(("MPPT 1", "StCha 2", "StDisCha 3")):
            self.map.put_text(160, 11 + 20 * number, name, 8)
        self.map.put(160, 8, 3)
        self.restarts_timer = {self.map.index(124, offset) for offset in (5, 12, 13)}
        self.writable = self.restarts_timer | {self.map.index(124, offset) for offset in (7, 15, 17)}

    @property
    def timer_s(self) -> int:
        return self.map.get(124, 15)

    @property
    def min_soc(self) -> float:
        return self.map.get(124, 7) / 10_000

    def window_kw(self) -> tuple[float, float] | None:
        if not (mode := self.map.get(124, 5)):
            return None
        out_kw, in_kw = (self.map.get(124, offset, signed=True) * self._rating_w / 1e7 for offset in (12, 13))
        low_kw = -in_kw if mode & 1 else -self._rating_w / 1000
        high_kw = out_kw if mode & 2 else self._rating_w / 1000
        if low_kw > high_kw:
            return None
        if not self.map.get(124, 17):  # it may charge from PV alone
            return max(low_kw, -self._pv_kw), max(high_kw, -self._pv_kw)
        return low_kw, high_kw

    def revert(self) -> None:
        self.map.put(124, 5, 0)

    def refresh(self) -> None:
        power_w, pv_w = 1000 * self.battery.power_kw, 1000 * self._pv_kw
        self.map.put_scaled(103, 14, 15, power_w + pv_w)
        self.map.put_scaled(160, 21, 4, max(pv_w, abs(power_w)))
        scale = 10 ** self.map.get(160, 4)
        self.map.put_all(160, {21: pv_w / scale, 41: max(-power_w, 0) / scale, 61: max(power_w, 0) / scale})
        self.map.put(124, 8, 10_000 * self.battery.soc)

    @property
    def _pv_kw(self) -> float:
        return max(self._home.pv_kw, 0) if self._has_pv else 0.0


class SetpointRegisters:
    """A battery inverter with models 701, 702, 704 and 713."""

    def __init__(self, battery: Battery, home: Home) -> None:
        self.map = RegisterMap("Simulated battery inverter", {701: 153, 702: 50, 704: 65, 713: 7})
        self.battery = battery
        self.min_soc = battery.min_soc
        self._home = home
        self._rating_w = 1000 * max(battery.max_charge_kw, battery.max_discharge_kw)
        self.map.put_scaled(702, 2, 45, self._rating_w)
        self.map.put_all(704, dict.fromkeys(range(22, 35), 0) | {55: 0, 56: -1})
        self.map.put(713, 8, -2)
        self.restarts_timer = {self.map.index(704, offset) for offset in (22, 24, 25, 28)}
        self.writable = {self.map.index(704, offset) for offset in range(22, 33)}

    @property
    def timer_s(self) -> int:
        return self.map.get(704, 31, size=2)

    def window_kw(self) -> tuple[float, float] | None:
        if self.map.get(704, 22) != 1:
            return None
        if self.map.get(704, 23) == 1:
            power_w = float(self.map.get(704, 24, size=2, signed=True))
        else:
            power_w = self.map.get(704, 28, signed=True) * self._rating_w / 1000
        return power_w / 1000, power_w / 1000

    def revert(self) -> None:
        """The "Rvrt" values take over."""
        self.map.put_all(704, {22: self.map.get(704, 30), 28: self.map.get(704, 29)})
        self.map.put(704, 24, self.map.get(704, 26, size=2), size=2)

    def refresh(self) -> None:
        self.map.put(701, 5, self._home.on_grid)
        self.map.put_scaled(701, 10, 116, 1000 * self.battery.power_kw)
        self.map.put(701, 19, 10_000 * self.battery.discharged_kwh, size=4)
        self.map.put(701, 23, 10_000 * self.battery.charged_kwh, size=4)
        self.map.put(701, 120, -1)
        self.map.put(713, 4, 10_000 * self.battery.soc)
