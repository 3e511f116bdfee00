"""Adds up the channels of a meter file, as NEM12 and Green Button have them, to each site's imports and exports."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa

from vpp.series.files.cells import Table
from vpp.series.files.stacking import stack_steps
from vpp.series.files.units import unit_in
from vpp_drivers.errors import InputError

# The sign by which a channel counts toward each flow. In NEM12, E is taken from the grid and B is fed into it.
_FLOWS = {
    "imported_kwh": {r"E\w|delivered|net": 1},
    "exported_kwh": {r"B\w|received": 1, "net": -1},
}


def summed_channels(table: Table) -> Table:
    """One row for each site and interval. A flow with no channel is zero, and one that lacks a reading is missing."""
    readings = _readings(table)
    flows, notes = {}, list(table.notes)
    for flow, signs in _FLOWS.items():
        sign = {c: s for c in set(readings["channel"]) for pattern, s in signs.items() if re.fullmatch(pattern, c)}
        own = readings[readings["channel"].isin(sign)]
        kwh = own["kwh"] * own["channel"].map(sign).astype(float)
        own = own.assign(kwh=kwh.mask((own["channel"] == "net") & (kwh < 0), 0))
        sums = own.groupby(["site", "start", "end"])["kwh"].agg(["sum", "count"])
        expected = own.groupby("site")["channel"].nunique().reindex(sums.index.get_level_values("site")).to_numpy()
        flows[flow] = sums["sum"].where(sums["count"] == expected)
    frame = pd.DataFrame(flows).reset_index()
    if frame.empty:
        raise InputError(table.name, "no channel is of energy taken from the grid or fed into it", "Export those.")
    for flow, kwh in flows.items():
        if (lacking := ~frame["site"].isin(kwh.index.get_level_values("site"))).any():
            frame.loc[lacking, flow] = 0.0
            sites = ", ".join(frame["site"][lacking].unique()[:5])
            notes.append(f"The meter file has no channel of {flow} for {sites}, so that counts as zero.")
    times = [pa.array(frame[edge].to_numpy(np.int64), pa.timestamp("ms", "UTC")) for edge in ("start", "end")]
    columns = [*times, pa.array(frame["site"].tolist()), *(pa.array(frame[flow].to_numpy(float)) for flow in _FLOWS)]
    summed = Table.of(table.name, table.format, ["start", "end", "site", *_FLOWS], columns)
    return replace(summed, choice=table.choice, row_word="interval", notes=tuple(notes))


def _readings(table: Table) -> pd.DataFrame:
    """In kWh, without reactive channels, and without a net channel where the site has gross ones."""
    rows = pd.DataFrame({key: table.texts(key) for key in ("site", "channel", "unit")})
    series, channels = rows.groupby(list(rows), sort=False).ngroup().to_numpy(), rows.drop_duplicates()
    (steps,), _ = stack_steps(table, ["value"], series, len(channels), 0)
    channel, units = np.repeat(np.arange(len(channels)), np.diff(steps.first)), list(map(unit_in, channels["unit"]))
    factor = np.array([unit.factor if unit else 0 for unit in units])[channel]
    is_power = np.array([unit is not None and unit.kind == "power" for unit in units])[channel]
    kwh = steps.value * factor * np.where(is_power, (steps.end_ms - steps.start_ms) / 3_600_000, 1)
    readings = channels.iloc[channel].reset_index().assign(start=steps.start_ms, end=steps.end_ms, kwh=kwh)[factor > 0]
    has_gross = readings["site"].isin(readings["site"][readings["channel"] == "delivered"])
    return readings[~(has_gross & (readings["channel"] == "net"))]
