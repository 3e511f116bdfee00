"""Each format's trap, in a small file of our own making."""

import gzip
import io
import json
import random
import zipfile
from datetime import datetime, time
from zoneinfo import ZoneInfo

import numpy as np
import openpyxl
import pandas as pd
import pytest

from vpp.series.files.reading import Choice, NoDataError, read_one
from vpp.series.slots import stamp
from vpp_drivers.errors import InputError

UTC, BERLIN = ZoneInfo("UTC"), ZoneInfo("Europe/Berlin")


def a44(*series):
    return f'<Publication_MarketDocument xmlns="urn:x">{"".join(series)}</Publication_MarketDocument>'


def auction(sequence, prices):
    points = "".join(
        f"<Point><position>{n}</position><price.amount>{p}</price.amount></Point>" for n, p in prices.items()
    )
    tag = "classificationSequence_AttributeInstanceComponent.position"
    return (
        f"<TimeSeries><currency_Unit.name>EUR</currency_Unit.name><{tag}>{sequence}</{tag}><curveType>A03</curveType>"
        "<Period><timeInterval><start>2030-01-07T00:00Z</start><end>2030-01-07T01:00Z</end></timeInterval>"
        f"<resolution>PT15M</resolution>{points}</Period></TimeSeries>"
    )


def workbook(*sheets):
    book, file = openpyxl.Workbook(write_only=True), io.BytesIO()
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


def zipped(content):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("p.csv", content)
    return file.getvalue()


def rows(header, *lines):
    return "\n".join([header, *lines]) + "\n"


PLAIN = rows("time,price", "2030-01-07T00:00Z,1", "2030-01-07T01:00Z,2")
FRAME = pd.DataFrame({"time": pd.date_range("2030-01-07", periods=2, freq="h", tz="UTC"), "price": [1, 2]})
DAY = datetime.fromisoformat("2030-01-07")
GREEN_BUTTON = (
    "<feed><entry><content><ReadingType><powerOfTenMultiplier>-1</powerOfTenMultiplier><uom>72</uom></ReadingType>"
    "</content></entry><entry><content><IntervalBlock><IntervalReading><timePeriod><duration>900</duration>"
    "<start>1893974400</start></timePeriod><value>10</value></IntervalReading></IntervalBlock></content></entry></feed>"
)
NEM12 = rows("100,NEM12,203001080000,A,B", "200,NMI0000001,E1,E1,E1,N1,M,kWh,720,", "300,20300107,1,2,A,,,,", "900")
ERCOT = "DeliveryDate,HourEnding,SettlementPoint,SettlementPointPrice,DSTFlag"
NYISO = "Time Stamp,Name,PTID,LBMP ($/MWHr)"
ONE_HOUR = {"deliveryStart": "2030-01-07T00:00:00Z", "deliveryEnd": "2030-01-07T01:00:00Z"}
OCTOPUS = [{"value_inc_vat": n, "valid_from": f"2030-01-07T0{n - 1}:00:00Z", "valid_to": None} for n in (2, 1)]

# The content, the options, the first start in UTC, the step in minutes, and the values.
CASES = {
    "entsoe points left out": (a44(auction(2, {1: 9}), auction(1, {1: 1, 3: 2})), {}, "01-07T00:00", 15, [1, 1, 2, 2]),
    "entsoe autumn": (
        rows("MTU (CET/CEST),Price [EUR/MWh],BZN|PL", *(f"27.10.2030 02:00 - 27.10.2030 03:00,{n}" for n in (1, 2))),
        *({}, "10-27T00:00", 60, [1, 2]),
    ),
    "entsoe named offsets": (
        rows(
            "MTU (CET/CEST),Sequence,Price (EUR/MWh)",
            "27/10/2030 02:45:00 (CEST) - 27/10/2030 02:00:00 (CET),Sequence 1,1",
            "27/10/2030 02:00:00 (CET) - 27/10/2030 02:15:00 (CET),Sequence 1,2",
            "27/10/2030 02:00:00 (CET) - 27/10/2030 02:15:00 (CET),Sequence 2,9",
        ),
        *({}, "10-27T00:45", 15, [1, 2]),
    ),
    "smard": (
        rows("Datum von;Datum bis;A [€/MWh];B [€/MWh]", "07.01.2030 01:00;07.01.2030 02:00;1.234,5;-"),
        *({"column": "A"}, "01-07T00:00", 60, [1234.5]),
    ),
    "elspot spring": (
        rows(
            "Elspot Prices in EUR/MWh,,",
            ",Hours,FI",
            *(f"31-03-2030,0{h}\xa0-\xa00{h + 1},{v}" for h, v in ((1, '"1,5"'), (2, ""), (3, 2))),
        ),
        *({}, "03-31T00:00", 60, [1.5, 2]),
    ),
    "nord pool": (
        json.dumps({"multiAreaEntries": [ONE_HOUR | {"entryPerArea": {"SE3": 1, "FI": 2}}], "currency": "EUR"}),
        *({"column": "fi"}, "01-07T00:00", 60, [2]),
    ),
    "awattar": ('{"data": [{"start_timestamp": 1893974400000, "marketprice": 1}]}', {}, "01-07T00:00", 60, [1]),
    "octopus": (json.dumps({"results": OCTOPUS}), {}, "01-07T00:00", 60, [1, 2]),
    "pjm reply": (
        json.dumps(
            {
                "links": [{}],
                "items": [{"datetime_beginning_utc": "2030-01-07T00:00:00", "total_lmp_da": 1, "pnode_id": 5}],
            }
        ),
        *({"zone": BERLIN}, "01-07T00:00", 60, [1]),
    ),
    "pjm clock": (
        rows("datetime_beginning_utc,mcp", "1/7/2030 12:00:00 AM,1", "1/7/2030 1:00:00 AM,2"),
        *({}, "01-07T00:00", 60, [1, 2]),
    ),
    "aemo": (
        rows("REGION,SETTLEMENTDATE,TOTALDEMAND,RRP", "X,2030/01/07 10:05:00,9,1", "X,2030/01/07 10:10:00,9,2"),
        *({"default_zone": BERLIN}, "01-07T00:00", 5, [1, 2]),
    ),
    "ercot autumn": (rows(ERCOT, "11/03/2030,02:00,H,2,Y", "11/03/2030,02:00,H,1,N"), {}, "11-03T06:00", 60, [1, 2]),
    "ercot spring": (rows(ERCOT, "03/10/2030,02:00,H,1,N", "03/10/2030,04:00,H,2,N"), {}, "03-10T07:00", 60, [1, 2]),
    "ercot quarters": (
        rows("DeliveryDate,DeliveryHour,DeliveryInterval,SettlementPointPrice", "01/07/2030,1,4,1", "01/07/2030,2,1,2"),
        *({}, "01-07T06:45", 15, [1, 2]),
    ),
    "caiso": (
        rows(
            "INTERVALSTARTTIME_GMT,OPR_DT,OPR_HR,LMP_TYPE,MW",
            *(f"2030-01-07T00:00:00-00:00,2030-01-06,17,{r}" for r in ("MCC,9", "LMP,1")),
        ),
        *({"where": (("lmp_type", "LMP"),)}, "01-07T00:00", 60, [1]),
    ),
    "nyiso day ahead": (rows(NYISO, "01/07/2030 00:00,A,1,1", "01/07/2030 01:00,A,1,2"), {}, "01-07T05:00", 60, [1, 2]),
    "nyiso real time": (rows(NYISO, "01/07/2030 00:05,A,1,1", "01/07/2030 00:10,A,1,2"), {}, "01-07T05:00", 5, [1, 2]),
    "nem12": (NEM12, {}, "01-06T14:00", 720, [1, 2]),
    "green button": (GREEN_BUTTON, {}, "01-07T00:00", 15, [1]),
    "a zone in the title": (
        "Time zone: CET\ntime,p\n2030-01-07 01:00,1",
        {"default_zone": UTC},
        "01-07T00:00",
        60,
        [1],
    ),
    "25 hours": (
        rows("date,hour,price", *(f"2030-10-27,{n},{n}" for n in range(1, 26))),
        *({"zone": BERLIN}, "10-26T22:00", 60, list(range(1, 26))),
    ),
    "up to 24:00": (
        rows("date,time,price", *(f"7 Jan 2030,{n}:00,{n}" for n in range(1, 25))),
        *({"zone": UTC}, "01-07T00:00", 60, list(range(1, 25))),
    ),
    **{
        name: (content, {"zone": UTC}, "01-07T00:00", 60, [1, 2])
        for name, content in {
            "titles and footers": "Prices\nExported: today\n\n" + PLAIN + "\nTotal,3\nSource: our desk\n",
            "a row of units": PLAIN.replace("price\n", "price\nUTC,$\n"),
            "danish date": PLAIN.replace("time", "Dato"),
            "a zone in the header": rows("Time (Asia/Tokyo),p", "2030-01-07 09:00,1", "2030-01-07 10:00,2"),
            "an offset in the header": rows("Time (UTC+01:00),p", "2030-01-07 01:00,1", "2030-01-07 02:00,2"),
            "utf-16 with no mark": PLAIN.encode("utf-16-le"),
            "windows-1252": PLAIN.replace("price", "Preis (€/MWh)").encode("cp1252"),
            "joined files": PLAIN + PLAIN,
            "gzip": gzip.compress(PLAIN.encode()),
            "zip": zipped(PLAIN),
            "parquet": FRAME.to_parquet(),
            "workbook": workbook([["Prices"], [], ["Date", "Time", "Price"], [DAY, time(0), 1], [DAY, time(1), 2]]),
            **{
                f"json {o}": FRAME.to_json(orient=o, date_format="iso")
                for o in ("records", "columns", "split", "table")
            },
        }.items()
    },
}


def read(content, **options):
    return read_one(content if isinstance(content, bytes) else content.encode(), "file", Choice(**options), 3600)


@pytest.mark.parametrize("case", CASES)
def test_a_format_is_read(case):
    content, options, start, step_min, values = CASES[case]
    steps = read(content, **options).steps
    assert (stamp(steps.start_ms[0] / 1000), steps.value.tolist()) == (f"2030-{start}:00Z", values)
    assert set(steps.end_ms - steps.start_ms) | set(np.diff(steps.start_ms)) == {60_000 * step_min}


@pytest.mark.parametrize(
    ("content", "message", "options"),
    [
        (rows("time,price", "01/02/2030 00:00Z,1"), "swapped.*--date-order", {"date_order": "dmy"}),
        (rows("time,price", "2030-01-07 00:00,1"), "zone is unknown.*--timezone", {"zone": UTC}),
        (rows("time,a,b", "2030-01-07T00:00Z,1,2"), "several columns.*a, b.*--column", {"column": "b"}),
        (rows("time,node,p", "1893974400,a,1", "1893974400,b,2"), "--where node=a", {"where": (("node", "a"),)}),
        (rows("time;price", "2030-01-07T00:00Z;1.234"), "thousands mark.*--decimal", {"decimal": "comma"}),
        (rows("date,hour (UTC),price", "2030-01-07,1,1"), "from 0.*--stamps", {"stamps": "end"}),
        (rows("time,price", "01/13 00:00Z,1"), "no year.*--year", {"year": 2030}),
        (PLAIN.replace("price", "цена").encode("cp1251"), "--encoding", {"encoding": "cp1251"}),
        (workbook(*[[["time", "p"], [1893974400, 1]]] * 2), "several sheets.*--sheet", {"sheet": "Sheet1"}),
        (a44(auction(2, {1: 9})), "only sequence 2", {"where": (("sequence", "2"),)}),
    ],
    ids=lambda value: value if isinstance(value, str) and "--" in value else "",
)
def test_an_ambiguity_names_the_option_that_settles_it(content, message, options):
    with pytest.raises(InputError, match=message):
        read(content)
    assert len(read(content, **options).steps.value)


def test_a_repeated_hour_in_shuffled_rows_is_not_guessed():
    with pytest.raises(InputError, match="which is which"):
        read(rows("time,p", *(f"2030-10-27 0{h}:00,{n}" for n, h in enumerate([2, 4, 1, 2, 3]))), zone=BERLIN)


@pytest.mark.parametrize(
    ("header", "per_kwh"),
    [
        ("Price (EUR/MWh)", 1e-3),
        ("price_eur_per_kwh", 1),
        ("Rate p/kWh", 0.01),
        ("ct/kWh", 0.01),
        ("price", None),
        ("P (kW)", None),
    ],
)
def test_a_header_states_its_unit(header, per_kwh):
    assert read(PLAIN.replace("price", header)).per_kwh == per_kwh


def test_a_unit_that_contradicts_the_file_is_refused():
    with pytest.raises(InputError, match="in EUR/MWh, which contradicts"):
        read(PLAIN.replace("price", "EUR/MWh"), unit="per_kwh")


@pytest.mark.parametrize("reply", ["[]", '{"items": [], "totalRows": 0}', "<Acknowledgement_MarketDocument/>"])
def test_a_reply_with_nothing_yet_says_so(reply):
    with pytest.raises(NoDataError):
        read(reply)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('<!DOCTYPE a [<!ENTITY b SYSTEM "other.txt">]><a>&b;</a>', "never resolved"),
        ("<a>" * 100, "limit of 64 levels"),
        ("[" * 5000, "limit of 64 levels"),
        ("<!DOCTYPE html><html></html>", "web page"),
        (a44(auction(1, {1: 1}))[:-9], "cut short"),
    ],
    ids=range(5),
)
def test_what_is_no_table_is_refused(content, message):
    with pytest.raises(InputError, match=message):
        read(content)


@pytest.mark.parametrize("pack", [gzip.compress, zipped])
def test_an_archive_is_unpacked_only_up_to_the_limit(monkeypatch, pack):
    monkeypatch.setattr("vpp.series.files.table.MOST_BYTES", 1000)
    with pytest.raises(InputError, match="limit of 1,000 bytes when unpacked"):
        read(pack(PLAIN.encode() * 100))


@pytest.mark.parametrize("case", CASES)
def test_a_damaged_file_is_read_or_refused_cleanly(case):
    content, options, *_ = CASES[case]
    whole, chance = content if isinstance(content, bytes) else content.encode(), random.Random(case)
    for _ in range(30):
        at, other = chance.randrange(len(whole)), chance.randrange(len(whole))
        junk = chance.choice(
            [b"", b"9", b"99999999999", b'"', b"\n", b",", b"-", chance.randbytes(2), whole[other:][:20]]
        )
        try:
            steps = read(whole[:at] + junk + whole[at + chance.choice([0, 1, 5, len(whole)]) :], **options).steps
        except InputError as error:
            assert error.place.startswith("file")  # noqa: PT017
        else:
            assert (steps.end_ms > steps.start_ms).all()
            assert (steps.start_ms[1:] >= steps.end_ms[:-1]).all()


def test_an_entsoe_period_with_a_mistyped_end_is_refused():
    document = a44(auction(1, {1: 50})).replace("<end>2030", "<end>2040")
    with pytest.raises(InputError, match="a period ends at 2040-01-07T01:00Z, over a year after its start"):
        read_one(document.encode(), "reply", Choice(), 900)
