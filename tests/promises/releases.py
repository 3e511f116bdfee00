"""Finds what was recorded of each release. `record.py` writes it, and docs/compatibility.md describes it."""

import json
from dataclasses import dataclass
from pathlib import Path
from zipfile import ZipFile

FOLDER = Path(__file__).parent / "recorded"


@dataclass(frozen=True)
class Release:
    """The folder of one release's recordings."""

    folder: Path

    @property
    def examples(self):
        return self.folder / "examples"

    def inventory_file(self, kind):
        return self.folder / "inventory" / f"{kind}.txt"

    def values(self, name):
        return json.loads((self.folder / f"{name}.json").read_text())

    def unpack(self, name, folder):
        with ZipFile(self.folder / f"{name}.zip") as archive:
            archive.extractall(folder)

    def grafana_queries(self):
        return (self.folder / "grafana-queries.txt").read_text().splitlines()


def recorded():
    found = [Release(folder) for folder in sorted(FOLDER.iterdir()) if folder.is_dir()]
    assert found, f"no release is recorded in {FOLDER}"
    return found
