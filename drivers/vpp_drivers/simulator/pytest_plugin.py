"""Offers the test bench to any project's tests. pytest loads this in every run, so it imports the bench late."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any

import pytest

if TYPE_CHECKING:
    from vpp_drivers.simulator.bench import Bench


@pytest.fixture
def vpp_bench() -> Iterator[Callable[..., "Bench"]]:
    """Starts simulated batteries, such as vpp_bench("sungrow", soc=0.8), and stops them when the test ends."""
    from vpp_drivers.simulator.bench import Bench

    with ExitStack() as benches:

        def start(family: str, **options: Any) -> Bench:
            return benches.enter_context(Bench(family, **options))

        yield start
