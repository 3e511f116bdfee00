"""Reads JSON that holds records or columns, as price APIs and data frames write it."""

import json
from dataclasses import replace
from typing import Any

import pyarrow as pa

from vpp.series.files import stamps
from vpp.series.files.cells import NoDataError, Table
from vpp.series.files.limits import DEEPEST, MOST_TREE_BYTES, MOST_TREE_CELLS, check_limit
from vpp.series.files.publishers import Publisher
from vpp_drivers.errors import InputError

Record = dict[str, Any]
_LISTS = ("multiAreaEntries", "results", "items", "data", "records", "rows", "prices", "values")
_NESTING = {dict, list}
_NO_TABLE = 'Give a list of records, such as [{"time": "2030-01-31T16:00:00Z", "price": 0.21}].'


def read_json(data: bytes, name: str) -> Table:
    check_limit(name, len(data), MOST_TREE_BYTES, "bytes of JSON")
    document = _loaded(data, name)
    about: Record = document if isinstance(document, dict) else {}
    records = [_flat(record, name) for record in _records(document, name, 0)]
    if not records:
        raise NoDataError(name, "it holds no values yet", "Try again once they are published.")
    table = table_of(records, name, "JSON")
    if "multiAreaEntries" in about:
        return replace(table, publisher=Publisher("Nord Pool"), unit_text=f"{about.get('currency', '')}/MWh")
    notes = ("It is one page of a longer reply.",) if about.get("next") else ()
    return replace(table, unit_text=str(about.get("unit", "")), notes=notes)


def table_of(records: list[Record], name: str, format: str) -> Table:
    headers = list({key: None for record in records for key in record})
    check_limit(name, len(headers) * len(records), MOST_TREE_CELLS, "cells")
    columns = [_column([record.get(header) for record in records]) for header in headers]
    return replace(Table.of(name, format, headers, columns), row_word="record")


def _loaded(data: bytes, name: str) -> Any:
    try:
        try:
            return json.loads(data)
        except json.JSONDecodeError as error:
            if error.msg != "Extra data":
                raise
            return [json.loads(line) for line in data.splitlines() if line.strip()]  # a record a line
    except RecursionError:
        check_limit(name, DEEPEST + 1, DEEPEST, "levels")
    except ValueError as error:
        raise InputError(name, f"the JSON is damaged or cut short ({error})", "Export it again.") from None


def _records(value: Any, name: str, depth: int) -> list[Record]:
    check_limit(name, depth, DEEPEST, "levels")
    if isinstance(value, list) and all(isinstance(item, dict) for item in value):
        return value
    if isinstance(value, list) and all(isinstance(item, list) for item in value):
        named = all(isinstance(cell, str) and not cell[:1].isdigit() for cell in value[0])
        return _zipped(value[0] if named else ["time", "value"], value[named:], name)
    if not isinstance(value, dict) or not value:
        raise InputError(name, "the JSON holds no table", _NO_TABLE)
    if isinstance(value.get("columns"), list) and isinstance(value.get("data"), list):
        return _zipped(value["columns"], value["data"], name)
    if all(stamps.has_date(stamps.tidy(key)) or stamps.is_count(key) for key in value):
        return [{"time": key} | (item if isinstance(item, dict) else {"value": item}) for key, item in value.items()]
    lists = {key: item for key, item in value.items() if isinstance(item, list)}
    plain = {key: item for key, item in lists.items() if item and not isinstance(item[0], dict | list)}
    if len(plain) == len(lists) > 1 and len({len(item) for item in plain.values()}) == 1:
        return _zipped(list(plain), [list(row) for row in zip(*plain.values(), strict=True)], name)
    nested = [key for key, item in value.items() if isinstance(item, dict)]
    if len(nested) == len(value) > 1 and len({tuple(item) for item in value.values()}) == 1:  # each column by its index
        by_time = not all(index.isdigit() and len(index) < 9 for index in value[nested[0]])
        return [({"time": i} if by_time else {}) | {key: value[key][i] for key in value} for i in value[nested[0]]]
    keys = [key for key in _LISTS if key in lists][:1] or [key for key in lists if key not in plain] or nested
    if len(keys) != 1 or keys[0] in ("error", "errors"):
        raise InputError(name, f"the JSON holds no one table; its keys are {', '.join(value)[:200]!r}", _NO_TABLE)
    return _records(value[keys[0]], name, depth + 1)


def _zipped(headers: list[Any], rows: list[Any], name: str) -> list[Record]:
    for number, row in enumerate(rows, 1):
        if not isinstance(row, list) or len(row) != len(headers):
            raise InputError(f"{name}, record {number}", f"it is not a list of {len(headers)} values", _NO_TABLE)
    return [dict(zip(map(str, headers), row, strict=True)) for row in rows]


def _flat(record: Record, name: str, depth: int = 0) -> Record:
    """A nested value goes by its own key, as Nord Pool's areas do, unless that is taken."""
    if _NESTING.isdisjoint(map(type, record.values())):
        return record
    check_limit(name, depth + 1, DEEPEST, "levels")
    flat = {key: value for key, value in record.items() if not isinstance(value, dict | list)}
    for outer, value in record.items():
        if isinstance(value, dict):
            flat |= {
                f"{outer} {key}" if key in flat else key: cell for key, cell in _flat(value, name, depth + 1).items()
            }
    return flat


def _column(cells: list[Any]) -> pa.Array:
    if all(cell is None or type(cell) is float or (type(cell) is int and abs(cell) < 2**53) for cell in cells):
        return pa.array(cells, pa.float64() if any(type(cell) is float for cell in cells) else pa.int64())
    return pa.array([None if cell in (None, "") else str(cell) for cell in cells], pa.string())
