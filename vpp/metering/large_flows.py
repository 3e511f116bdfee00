"""Tells a site that is really large from a home that sends its grid power in watts."""

from collections.abc import Mapping

import numpy as np

from vpp.metering.batch import Batch, SiteValues
from vpp.metering.counters import COUNTER_STEP_KWH
from vpp.model.fault import Fault
from vpp.model.rows import RowState, per_site

_UNUSED_AFTER_S = 120.0  # counters that still read zero after this long of a large flow are not in use
_SUSPECT_FOR_S = 24 * 3600.0  # a home's power stays low for a night, and in watts that passes for a large site's


class LargeFlows(RowState):
    """Believes a flow beyond `Fleet.usual_flow_kw` unless there is evidence against it.

    The evidence is counters that have never shown such a flow, or a recent value that was plainly in the wrong unit.
    """

    _shown: np.ndarray = per_site(False)
    _began: np.ndarray = per_site(np.nan, 2)  # the time and the counters' sum when the present large flow began
    _absurd_at: np.ndarray = per_site(-np.inf)

    def refusals(self, batch: Batch, refused: Mapping[int, Fault]) -> dict[int, Fault]:
        """Returns the faults by their place in the batch. `refused` are those that the other checks found in it."""
        absurd = [reading for reading, fault in refused.items() if fault.kind == "malformed_reading"]
        self._absurd_at[batch.site[absurd]] = batch.arrived[absurd]
        values, usual_kw = SiteValues(*batch.sites), self.fleet.usual_flow_kw[batch.site]
        large = np.abs(values.grid_kw) > usual_kw
        if not large.any():
            self._began[:, batch.site] = np.nan
            return {}

        counted_kwh = np.nansum([values.imported_kwh, values.exported_kwh], axis=0)
        began = np.fmin(self._began[:, batch.site], [values.time, counted_kwh])
        self._began[:, batch.site] = np.where(large, began, np.nan)
        least_kwh = COUNTER_STEP_KWH + usual_kw / 2 * (values.time - began[0]) / 3600
        self._shown[batch.site] |= large & (counted_kwh - began[1] > least_kwh)

        suspect = np.abs(batch.arrived - self._absurd_at[batch.site]) < _SUSPECT_FOR_S
        unused = (counted_kwh == 0) & (values.time - began[0] > _UNUSED_AFTER_S)
        counting = ~(np.isnan(values.imported_kwh) & np.isnan(values.exported_kwh)) & ~unused
        doubted = large & (suspect | (counting & ~self._shown[batch.site]))
        names = self.fleet.sites.id[batch.site]
        return {n: _doubt(names[n], values.grid_kw[n]) for n in doubted.nonzero()[0].tolist()}


def _doubt(site: str, kw: float) -> Fault:
    mend = "If it is true, give the site its import_limit_kw or export_limit_kw"
    return Fault("malformed_reading", site, f"grid_kw is {kw:g}, too much for a home; is it in watts? {mend}")
