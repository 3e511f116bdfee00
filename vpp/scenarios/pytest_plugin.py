"""Offers scenarios to any project's tests. pytest loads this in every run, so it imports the runner late."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TYPE_CHECKING

import pytest

if TYPE_CHECKING:
    from vpp.scenarios.result import Result


@pytest.fixture
def vpp_scenario() -> Callable[..., "Result"]:
    """Runs the whole service through a script, such as vpp_scenario("vpp.yaml", "storm.yaml", in_memory=True)."""
    from vpp.scenarios.result import clear
    from vpp.scenarios.runner import run_scenario

    def run(config: Path | str, script: Path | str, out: Path | str | None = None, in_memory: bool = False) -> "Result":
        if out is not None:
            clear(Path(out))
        with ThreadPoolExecutor(1) as thread:  # an asynchronous test has an event loop of its own on this one
            result = thread.submit(run_scenario, Path(config), Path(script), in_memory).result()
        if out is not None:
            result.write(out)
        return result

    return run
