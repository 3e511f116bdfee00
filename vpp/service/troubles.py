"""Counts what goes wrong, and logs it without flooding the log."""

import logging
import threading
import time
from collections import Counter
from collections.abc import Collection

log = logging.getLogger("vpp")

KINDS = (
    "malformed_reading",
    "stale_reading",
    "unknown_site",
    "silent_site",
    "broker_error",
    "device_error",
    "disobedient_device",
    "missing_prices",
    "feed_error",
    "stale_feed",
    "shortfall",
    "missed_award",
    "stale_signal",
    "refused_message",
    "failed_plan",
    "failed_control",
    "influxdb_error",
    "influxdb_overflow",
    "store_error",
)
_QUIET_S = 60.0


class Troubles:
    """Each kind is logged at most once a minute for each site. Any thread may report."""

    def __init__(self, quiet: Collection[str] = ()) -> None:
        self._quiet = quiet
        self._counts = Counter(dict.fromkeys(KINDS, 0))
        self._logged: dict[tuple[str, str | None], float] = {}
        self._turn = threading.Lock()

    def report(self, kind: str, site: str | None, detail: str) -> None:
        now = time.monotonic()
        with self._turn:
            self._counts[kind] += 1
            count = self._counts[kind]
            if kind in self._quiet or now - self._logged.get((kind, site), -_QUIET_S) < _QUIET_S:
                return
            self._logged[kind, site] = now
        log.warning("%s%s: %s (%d so far)", kind.replace("_", " "), f" ({site})" if site else "", detail, count)

    def counts(self) -> dict[str, int]:
        with self._turn:
            return dict(self._counts)
