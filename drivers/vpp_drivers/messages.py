"""The values that pass between the service and a site.

Times are POSIX seconds. Battery power is on the AC side and positive when discharging; grid power is positive when
importing. SOC is a fraction. `None` means that a value is not known, or that a limit does not exist.
"""

from dataclasses import dataclass

SIGNAL_LIFE_S = 10.0
PRODUCTS = ("regulation", "reserve")  # those for which a command has a band, and the signal a share


@dataclass(frozen=True, slots=True)
class BatteryReading:
    soc: float
    battery_kw: float
    base_kw: float | None = None
    available_charge_kw: float | None = None
    available_discharge_kw: float | None = None
    charged_kwh: float | None = None
    discharged_kwh: float | None = None
    reserve_soc: float | None = None  # a backup reserve that the owner set on the device itself


@dataclass(frozen=True, slots=True)
class LoadReading:
    id: str
    kw: float
    needed_kwh: float | None = None  # by the end of its present or next window


@dataclass(frozen=True, slots=True)
class Reading:
    """What a site measured at one moment."""

    time: float
    grid_kw: float
    pv_kw: float | None
    batteries: tuple[BatteryReading, ...]
    on_grid: bool = True
    epoch: int | None = None
    seq: int | None = None
    imported_kwh: float | None = None
    exported_kwh: float | None = None
    can_regulate: bool = True
    loads: tuple[LoadReading, ...] = ()


@dataclass(frozen=True, slots=True)
class BatteryCommand:
    min_kw: float
    max_kw: float
    regulation_kw: float
    reserve_kw: float
    min_soc: float
    max_soc: float

    @property
    def product_kw(self) -> dict[str, float]:
        """The band of each product, by its name."""
        return {"regulation": self.regulation_kw, "reserve": self.reserve_kw}


@dataclass(frozen=True, slots=True)
class LoadCommand:
    id: str
    kw: float


@dataclass(frozen=True, slots=True)
class Command:
    """The bands within which a site follows its meter until `expires`."""

    epoch: int
    seq: int
    expires: float
    batteries: tuple[BatteryCommand, ...]
    grid_target_kw: float = 0.0
    import_limit_kw: float | None = None
    export_limit_kw: float | None = None
    pv_limit_kw: float | None = None
    loads: tuple[LoadCommand, ...] = ()  # one that is left out runs by itself

    def live(self, now: float) -> bool:
        return now < self.expires

    def replaces(self, held: "Command | None", now: float) -> bool:
        """A site that holds a live command ignores an older one."""
        return held is None or not held.live(now) or (self.epoch, self.seq) >= (held.epoch, held.seq)


@dataclass(frozen=True, slots=True)
class Signal:
    """The fleet's broadcast, which each battery scales by its own bands."""

    time: float
    regulation: float = 0.0
    reserve: float = 0.0

    @property
    def shares(self) -> dict[str, float]:
        """The share of its band that each product asks for, by its name."""
        return {"regulation": self.regulation, "reserve": self.reserve}

    def at(self, now: float) -> "Signal":
        """The signal in force: zero once it is stale."""
        return self if abs(now - self.time) <= SIGNAL_LIFE_S else Signal(now)
