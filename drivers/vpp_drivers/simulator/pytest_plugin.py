"""Offers the test bench to any project's tests. pytest loads this in every run, so it imports the bench late."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any

import pytest

if TYPE_CHECKING:
    from vpp_drivers.simulator.bench import Bench
    from vpp_drivers.simulator.catalog import Family


@pytest.fixture
def vpp_bench() -> Iterator[Callable[..., "Bench"]]:
    """Starts simulated batteries, as vpp_bench("sungrow", soc=0.8) or vpp_bench("acme.yaml"), until the test ends."""
    from vpp_drivers.simulator.bench import Bench

    with ExitStack() as benches:

        def start(family: "Family", **options: Any) -> Bench:
            return benches.enter_context(Bench(family, **options))

        yield start
