"""Keeps, in a file beside the state store, the columns from which control goes on after a restart."""

import logging
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from vpp.model.fleet import Fleet
from vpp.model.rows import RowMap

log = logging.getLogger("vpp")

_FILE = "handover.npz"


def keep_handover(state_dir: Path, fleet: Fleet, arrays: Mapping[str, np.ndarray]) -> None:
    """It is not synced: after a power cut the commands have expired, and a start does without it."""
    loads = np.array(list(fleet.load_row_of), dtype=str).reshape(-1, 2)
    ids = {"sites": fleet.sites.id.astype(str), "battery_site": fleet.batteries.site, "loads": loads}
    draft = state_dir / f".{_FILE}.new"
    with draft.open("wb") as file:
        np.savez(file, allow_pickle=False, **ids, **arrays)
    draft.replace(state_dir / _FILE)


def drop_handover(state_dir: Path) -> None:
    (state_dir / _FILE).unlink(missing_ok=True)


def read_handover(state_dir: Path, fleet: Fleet) -> tuple[dict[str, np.ndarray], RowMap] | None:
    """Returns the arrays, with where this fleet's rows are in them, or None if they are missing or damaged."""
    try:
        with (state_dir / _FILE).open("rb") as file:
            arrays = dict(np.load(file))
        row_of = {site: row for row, site in enumerate(arrays["sites"].tolist())}
        load_row_of = {(site, load): row for row, (site, load) in enumerate(arrays["loads"].tolist())}
        return arrays, RowMap.from_rows(row_of, arrays["battery_site"], load_row_of, fleet)
    except FileNotFoundError:
        return None
    except Exception:  # NumPy and zipfile have many kinds for a damaged file
        log.warning("%s is damaged, so control starts from a new plan", state_dir / _FILE)
        return None
