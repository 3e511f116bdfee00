"""What the markets ask of the fleet at a moment, and what it gives."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Obligations:
    regulation_kw: float = 0.0  # awarded
    reserve_kw: float = 0.0
    signal: float = 0.0  # from -1 to 1
    call: float = 0.0  # from 0 to 1
    regulation_backing_h: float = 0.0
    reserve_backing_h: float = 0.0
    balancing_kw: float = 0.0  # activated

    @property
    def any(self) -> bool:
        return self.regulation_kw > 0 or self.reserve_kw > 0 or self.balancing_kw > 0


@dataclass(frozen=True)
class Delivery:
    """Responses are measured, over the sites that are being heard. Bands are as commanded."""

    regulation_kw: float = 0.0
    reserve_kw: float = 0.0
    regulation_band_kw: float = 0.0
    reserve_band_kw: float = 0.0
    balancing_kw: float = 0.0
