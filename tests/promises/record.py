"""Records what a release offers and stores, by running its own code. docs/compatibility.md says when and how."""

import argparse
import json
import shutil
import sys
import tempfile
from pathlib import Path
from zipfile import ZIP_DEFLATED, ZipFile

from tests.promises import crashes, dashboards, examples, fleet, internals, inventory, releases, survey
from tests.promises.stage import NOON, Stage

_TOURS = 3  # what one tour shows by chance, such as a passing alarm, is no promise


def record(checkout, release, scratch):
    _record_examples(checkout, release, scratch / "examples")
    queries = dashboards.queries_in(checkout / "deploy" / "grafana" / "dashboards")
    (release.folder / "grafana-queries.txt").write_text("".join(f"{query}\n" for query in queries))
    for kind, take in survey.DECLARED.items():
        _write_inventory(release, kind, take())
    _record_tours(release, scratch)
    _record_crash(release, "service", crashes.crash_service, fleet.FILES, scratch)
    _record_crash(release, "gateway", crashes.crash_gateway, ["gateway.yaml"], scratch)


def _record_examples(checkout, release, folder):
    for name in examples.FILES:
        (release.examples / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(checkout / name, release.examples / name)
    examples.run_commands(release.examples, folder)
    _write_inventory(release, "files", examples.written_files(folder))
    summary = examples.plan_summary(folder)
    _write_values(release, "examples", {"understood": examples.understood(release.examples), "plan": summary})


def _record_tours(release, scratch):
    tours = []
    for number in range(_TOURS):
        with survey.toured(scratch / f"tour-{number}") as (inventories, influx):
            if unanswered := dashboards.unanswered(influx, release.grafana_queries()):
                sys.exit(f"The tour gives these queries nothing to show. Extend it first: {unanswered}")
            tours.append(inventories)
    for kind in survey.SHOWN:
        subjects = set.intersection(*(set(tour[kind]) for tour in tours))
        always = {subject: set.intersection(*(tour[kind][subject] for tour in tours)) for subject in subjects}
        _write_inventory(release, kind, always)


def _record_crash(release, name, crash, files, scratch):
    with survey.broker_in(scratch / f"{name}-broker") as broker, Stage(scratch / name, broker, NOON) as stage:
        _write_values(release, name, crash(stage))
    with ZipFile(release.folder / f"{name}.zip", "w", ZIP_DEFLATED) as archive:
        for path in [*(stage.folder / file for file in files), *sorted(stage.state_dir.rglob("*"))]:
            archive.write(path, path.relative_to(stage.folder))


def _write_inventory(release, kind, found):
    release.inventory_file(kind).parent.mkdir(exist_ok=True)
    release.inventory_file(kind).write_text(inventory.text_of(found))


def _write_values(release, name, values):
    (release.folder / f"{name}.json").write_text(json.dumps(values, indent=1) + "\n")


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.promises.record", description=__doc__)
    parser.add_argument("checkout", type=Path, help="a folder with the release's files")
    parser.add_argument("name", help="the release's tag or commit")
    arguments = parser.parse_args()
    checkout = arguments.checkout.resolve()
    folder = releases.FOLDER / arguments.name
    if folder.exists():
        parser.error(f"{folder} exists, and a promise is not rewritten")
    sys.path[:0] = roots = [str(checkout), str(checkout / "drivers")]
    if list(map(str, internals.import_roots())) != roots:
        parser.error(f"{checkout} does not hold vpp and drivers/vpp_drivers")
    with tempfile.TemporaryDirectory() as scratch:
        draft = Path(scratch) / "release"
        record(checkout, releases.Release(draft), Path(scratch))
        shutil.copytree(draft, folder)
    print(f"Recorded {folder}")


if __name__ == "__main__":
    main()
