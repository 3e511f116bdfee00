"""Writes a plan's tables as CSV or Parquet."""

from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from vpp.planning.plan import Plan
from vpp.series.slots import stamp, to_ms

FORMATS = ("csv", "parquet")


def write_tables(plan: Plan, folder: Path, file_format: str) -> None:
    """A table left in the other format by an earlier plan is removed, so that the folder holds one plan."""
    as_text = file_format == "csv"
    for name, build in (("batteries", _batteries), ("sites", _sites), ("offers", _offers)):
        table, path = build(plan, as_text), folder / f"{name}.{file_format}"
        if as_text:
            _write_csv(table, path, quote=any(set(site) & set(',"') for site in plan.problem.fleet.sites.id))
        else:
            pyarrow.parquet.write_table(table, path, store_schema=False)
        for other in set(FORMATS) - {file_format}:
            path.with_suffix(f".{other}").unlink(missing_ok=True)


def _batteries(plan: Plan, as_text: bool) -> pa.Table:
    fleet, slots = plan.problem.fleet, len(plan.problem.slots)
    values = {
        "battery_kw": plan.schedule.battery_kw,
        "soc": plan.soc[:, 1:],
        "regulation_kw": plan.band_kw("regulation"),
        "reserve_kw": plan.band_kw("reserve"),
        "aging_cost": plan.outcome.aging_cost,
    }
    keys = _keys(plan, fleet.batteries.site, as_text) | {"battery": np.tile(fleet.batteries.number, slots)}
    return pa.table(keys | {name: _by_time(column) for name, column in values.items()})


def _sites(plan: Plan, as_text: bool) -> pa.Table:
    values = {"grid_kw": _by_time(plan.outcome.grid_kw), "curtailed_kw": _by_time(plan.schedule.curtailed_kw)}
    return pa.table(_keys(plan, np.arange(len(plan.problem.fleet.sites)), as_text) | values)


def _offers(plan: Plan, as_text: bool) -> pa.Table:
    rows = sorted(
        (start, product.rules.name, offer_kw)
        for product in plan.problem.products
        for start, offer_kw in zip(product.block_start, plan.schedule.offer_kw[product.rules.name], strict=True)
    )
    return pa.table(
        {
            "time": _times(np.array([start for start, _, _ in rows]), as_text),
            "market": pa.array([market for _, market, _ in rows], pa.string()),
            "offer_kw": pa.array([round(offer_kw, 9) for _, _, offer_kw in rows], pa.float64()),
        }
    )


def _keys(plan: Plan, site: np.ndarray, as_text: bool) -> dict[str, pa.Array]:
    slots = plan.problem.slots
    ids = pa.array(plan.problem.fleet.sites.id, pa.string())
    return {
        "time": _times(slots.starts, as_text).take(np.repeat(np.arange(len(slots), dtype=np.int32), len(site))),
        "site": pa.DictionaryArray.from_arrays(np.tile(site.astype(np.int32), len(slots)), ids),
    }


def _times(times: np.ndarray, as_text: bool) -> pa.Array:
    if as_text:
        return pa.array([stamp(time) for time in times], pa.string())
    return pa.array(to_ms(times), pa.timestamp("ms", "UTC"))


def _by_time(values: np.ndarray) -> np.ndarray:
    return values.T.round(9).ravel() + 0.0


def _write_csv(table: pa.Table, path: Path, quote: bool) -> None:
    options = pyarrow.csv.WriteOptions(include_header=False, quoting_style="needed" if quote else "none")
    with path.open("wb") as file:
        file.write(",".join(table.column_names).encode() + b"\n")
        pyarrow.csv.write_csv(table, file, options)
