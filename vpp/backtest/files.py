"""Writes a backtest's tables."""

from pathlib import Path

import pyarrow as pa
import pyarrow.parquet

from vpp.backtest.record import Record
from vpp.config.settings import Settings
from vpp.reports.tables import TableRows, write_tables
from vpp.series.slots import to_ms


def write_files(record: Record, settings: Settings, folder: Path, file_format: str) -> None:
    fleet, step_h = record.problem.fleet, record.problem.slots.step_h
    meters = {"imported_kwh": step_h * record.import_kw, "exported_kwh": step_h * (record.import_kw - record.grid_kw)}
    rows = TableRows(
        fleet,
        record.problem.slots,
        batteries={
            "battery_kw": record.battery_kw,
            "soc": record.energy_kwh[:, 1:] / fleet.batteries.capacity_kwh[:, None],
            **{f"{name}_kw": band_kw for name, band_kw in record.band_kw.items()},
            "aging_cost": record.aging_cost,
        },
        sites={"grid_kw": record.grid_kw, "curtailed_kw": record.curtailed_kw},
        offers=[(offer.start, offer.market, offer.offer_kw) for offer in record.offers],
        awards=record.offers,
        meters=meters if settings.portfolio.instant_netting.any() else None,
        loads=record.loads,
    )
    write_tables(rows, folder, file_format)
    trace = folder / "regulation.parquet"
    if any(market.rules.follows_signal and market.recorded is not None for market in settings.portfolio.markets):
        columns = {
            "time": pa.array(to_ms(record.steps.starts), pa.timestamp("ms", "UTC")),
            "requested_kw": record.requested_kw[:, 0],
            "delivered_kw": record.delivered_kw[:, 0],
        }
        pyarrow.parquet.write_table(pa.table(columns), trace)
    else:
        trace.unlink(missing_ok=True)
