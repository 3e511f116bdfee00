"""What each publisher's tables take for granted, and the headers by which they are known."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

from vpp.series.files.choice import DateOrder, Edge
from vpp.series.files.headers import squashed


@dataclass(frozen=True)
class Publisher:
    """Patterns match headers in lower case, with only their letters and digits."""

    name: str
    marks: tuple[str, ...] = ()  # each matches some header or title
    zone: str | None = None
    date_order: DateOrder | None = None
    stamps: Edge | None = None
    units: tuple[tuple[str, str], ...] = ()  # a pattern, and the unit of such columns
    values: str | None = None  # the columns that can be meant when none is named
    usual_rows: tuple[tuple[str, str], ...] = ()  # a column, and the cells to keep unless `where` names it
    short_steps_end: bool = False  # rows less than an hour apart are stamped at their end
    always_24_hours: bool = False  # a made-up hour in spring, and one row for two hours in autumn


NOBODY = Publisher("")
_CENTRAL_EUROPE, _NEW_YORK = "Europe/Brussels", "America/New_York"
_COUPLED_AUCTION = ("sequence", r"(sequence)?1|withoutsequence|")
ENTSOE_DOCUMENT = Publisher("ENTSO-E", values="price", usual_rows=(("contract", "a01|"), _COUPLED_AUCTION))
NEM12, GREEN_BUTTON = Publisher("NEM12", values="value"), Publisher("Green Button", values="value")
_PUBLISHERS = (
    Publisher("ENTSO-E", (r"mtu(utc|[cew]et.*)",), date_order="dmy", usual_rows=(_COUPLED_AUCTION,)),
    Publisher("SMARD", (r".*(originalauflösung|berechneteauflösung).*",), _CENTRAL_EUROPE, "dmy"),
    Publisher("SMARD", (r".*(original|calculated)resolutions?",), _CENTRAL_EUROPE),
    Publisher("SMARD", ("datum(von)?", "datumbis|anfang", ".*mwh.*"), _CENTRAL_EUROPE, "dmy"),
    Publisher("Nord Pool", ("hours", r"elspot.*|.*pricesin\w{3}mwh|sys|se[1-4]|dk[12]"), _CENTRAL_EUROPE, "dmy"),
    Publisher(
        "Nord Pool",
        ("deliverystartcet", "deliveryendcet"),
        date_order="dmy",
        units=tuple((f".*price{code.lower()}", f"{code}/MWh") for code in ("EUR", "NOK", "SEK", "DKK", "PLN", "GBP")),
    ),
    Publisher("aWATTar", ("starttimestamp", "marketprice"), values="marketprice"),
    Publisher("Octopus", ("validfrom", "value(inc|exc)vat"), units=(("value...vat", "p/kWh"),)),
    Publisher(
        "AEMO",
        ("settlementdate", "region(id)?|rrp"),
        *("Etc/GMT-10", "dmy", "end"),
        units=((".*rrp", "AUD/MWh"), ("totaldemand", "MW")),
        values="rrp",
    ),
    Publisher(
        "ERCOT",
        ("deliverydate", "repeatedhourflag|dstflag|settlementpoint.*"),
        *("America/Chicago", "mdy", "end"),
        units=(("settlementpointprice|lmp|mcpc|reg(up|dn)|rrs|nspin|ecrs", "USD/MWh"),),
        values="settlementpointprice|lmp|mcpc",
    ),
    Publisher(
        "CAISO OASIS",
        ("intervalstarttimegmt", "lmptype|anctype"),
        date_order="mdy",
        units=(("mw|prc|value", "USD/MWh"),),
        values="mw|prc|value",
    ),
    Publisher("NYISO", ("timestamp", "ptid"), _NEW_YORK, "mdy", values="lbmp.*", short_steps_end=True),
    Publisher(
        "PJM Data Miner",
        ("datetimebeginning(utc|ept)",),
        date_order="mdy",
        units=((r".*(lmp|price)(da|rt)|mcp(capped)?|reg[cp]cp|rm[cp]cp", "USD/MWh"),),
        values="totallmp(da|rt)",
        usual_rows=(("row_is_current", "true|1|"),),
    ),
    Publisher(
        "ISO New England",
        ("hrend", "(da|rt)(lmp|demand)"),
        *(_NEW_YORK, "mdy"),
        units=(("(da|rt)(lmp|ec|cc|mlc)", "USD/MWh"),),
        always_24_hours=True,
    ),
    Publisher("EnergyPlus", ("datetime", ".*facility.*(hourly|timestep)"), date_order="mdy", stamps="end"),
)


def recognise(headers: Iterable[str]) -> Publisher:
    words = [squashed(header) for header in headers]
    fitting = (p for p in _PUBLISHERS if all(any(re.fullmatch(mark, word) for word in words) for mark in p.marks))
    return next(fitting, NOBODY)
