"""What the service asks of a driver, and what a driver tells the service."""

from collections.abc import Callable, Mapping
from typing import Literal, Protocol

from vpp_drivers.messages import Command, Reading, Signal

Clock = Callable[[], float]
FaultKind = Literal[
    "malformed_reading", "unknown_site", "flooding_site", "broker_error", "device_error", "disobedient_device"
]


class Listener(Protocol):
    def on_reading(self, site: str, reading: Reading) -> None: ...

    def on_online(self, site: str) -> None: ...

    def on_offline(self, site: str) -> None: ...

    def on_fault(self, kind: FaultKind, site: str | None, detail: str) -> None: ...


class Driver(Protocol):
    """Speaks one protocol to many sites, on the running event loop."""

    def start(self) -> None:
        """Begin connecting, and keep reconnecting until closed."""

    def dispatch(self, commands: Mapping[str, Command], signal: Signal) -> None:
        """Take one control step's new commands, of which some may be for other drivers' sites. Never waits."""

    async def drain(self) -> None:
        """Wait until all that was dispatched has been delivered or has failed."""

    async def close(self) -> None: ...
