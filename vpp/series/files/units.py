"""Reads units of price, power and energy, as headers and options spell them."""

import re
from dataclasses import dataclass
from typing import Literal

from vpp.series.files.choice import option
from vpp.series.files.headers import without_brackets
from vpp_drivers.errors import InputError

_KILO = {"": 1e-3, "k": 1.0, "m": 1e3, "g": 1e6}
_CODES = "eur|usd|gbp|aud|nzd|cad|chf|nok|sek|dkk|pln|czk|huf|ron|bgn|jpy|inr|zar"
_SIGNS = {"€": "EUR", "euro": "EUR", "euros": "EUR", "£": "GBP"}
_HUNDREDTHS = "p|pence|c|ct|cts|cent|cents|¢|öre|øre|ore|snt|rp|gr|eurocents?|eurct"
_MONEY = re.compile(rf"(?<![^\W\d_])({_CODES}|euros?|kr|dollars?|{_HUNDREDTHS})(?![^\W\d_])|([€£$¢])")
_WATTS = re.compile(r"(?<![^\W\d_])([kmg]?)w(?:[ _·*-]?(h)r?)?(?![^\W\d_])")
_CAMEL_UNIT = re.compile(r"(?<=[a-z]{2})(?=(?:[kKM]W|Kw|Mw)[hH]?$)")
_PER = re.compile(r"(?:/|per|pro)[ _]*$")
_PRICE_WORD = re.compile(r"price|preis|pris|prix|cost|tariff|lmp|(?<![a-z])rate")
UNIT_NAMES = "per_kwh, per_mwh, per_kw_h or per_mw_h for a price, and W, kW, Wh or kWh for a profile"


@dataclass(frozen=True)
class Unit:
    text: str
    kind: Literal["price", "power", "energy", "percent"]
    kilo: float = 1.0  # the kW or kWh in it
    money: float = 1.0  # the whole currency in it
    currency: str | None = None

    @property
    def factor(self) -> float:
        """To kW, kWh, a fraction, or whole currency per kWh."""
        return self.money / self.kilo if self.kind == "price" else self.kilo


def unit_in(header: str) -> Unit | None:
    text = _CAMEL_UNIT.sub(" ", header).lower()
    if "%" in text:
        return Unit("%", "percent", 0.01)
    if not (found := list(_WATTS.finditer(text))):
        return None
    watts = found[-1]
    before, kilo = text[: watts.start()], _KILO[watts[1]]
    name = watts[1].upper().replace("K", "k") + "W" + (watts[2] or "")
    # A lone letter is money only right before the unit: `p/kWh`, but not `P (kW)`.
    per = _PER.search(before)
    monies = [
        m[1] or m[2] for m in _MONEY.finditer(text) if len(m[1] or "..") > 1 or (per and m.end() >= per.start() - 1)
    ]
    if not (per or _PRICE_WORD.search(before) or (monies and watts[2])):
        return Unit(name, "energy" if watts[2] else "power", kilo)
    if not watts[1]:
        return None  # nobody prices a watt; this is `Price zone W`
    small = next((money for money in monies if re.fullmatch(_HUNDREDTHS, money)), None)
    currency = next((_SIGNS.get(m, m.upper()) for m in monies if m in _SIGNS or re.fullmatch(_CODES, m)), None)
    currency = "GBP" if small in ("p", "pence") else currency
    shown = small or currency or "".join(monies[:1])
    return Unit(f"{shown}/{name}" if shown else f"per {name}", "price", kilo, 0.01 if small else 1.0, currency)


def is_only_unit(text: str) -> bool:
    return unit_in(text) is not None and not re.sub(r"per|[\W_]", "", _MONEY.sub("", _WATTS.sub("", text.lower())))


def without_unit(header: str) -> str:
    return _WATTS.sub(" ", without_brackets(header).lower())


def settled_unit(stated: Unit | None, given: str | None, place: str) -> Unit | None:
    """The file's own unit, else the one that was given. They must not disagree."""
    if given is None:
        return stated
    if (unit := unit_in(given)) is None or not is_only_unit(given):
        raise InputError(place, f"the unit {given!r} is unknown", f"Use {UNIT_NAMES}.")
    if stated is None:
        return unit
    if stated.kilo == unit.kilo and (unit.kind, stated.kind) == ("price", "energy"):
        return unit  # a header such as `import_kwh`, over prices
    # `per_kwh` leaves the money open, so it agrees with pence per kWh.
    if (stated.kind, stated.kilo) != (unit.kind, unit.kilo) or unit.money < stated.money:
        problem = f"the file says that it is in {stated.text}, which contradicts {option('unit', given)}"
        raise InputError(place, problem, "Remove the unit, or correct it.")
    return stated
