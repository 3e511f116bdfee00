"""The verdicts of a conformance test, as text, JSON and JUnit XML."""

import json
import time
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Literal

from vpp_drivers.junit import JUnitCase, junit_xml

CHECKS = ("ready", "sign", "meter", "accuracy", "delay", "revert", "release")


@dataclass(frozen=True)
class Check:
    name: str
    verdict: Literal["passed", "failed", "skipped"]
    detail: str
    measured: float | None = None  # kW for accuracy, else seconds
    seconds: float = 0.0  # from the verdict before it, so that they add up to the length of the test


def passed(checks: Sequence[Check]) -> bool:
    return all(check.verdict == "passed" for check in checks)


def as_text(device: str, checks: Sequence[Check]) -> str:
    rows = [f"{check.name:<9} {check.verdict:<8} {check.detail}" for check in checks]
    return "\n".join([*rows, "", f"{device}: {'PASSED' if passed(checks) else 'FAILED'}"])


def as_json(device: str, checks: Sequence[Check]) -> str:
    return json.dumps({"device": device, "passed": passed(checks), "checks": list(map(asdict, checks))}, indent=2)


def as_junit(
    device: str, checks: Sequence[Check], started: float | None = None, properties: Mapping[str, str] | None = None
) -> bytes:
    """Returns the report of a test that `started` at POSIX seconds, by default so that it ends now.

    A check that was not reached is an error: a CI server would count a skipped one as no failure.
    """
    cases = [
        JUnitCase(check.name, "error" if check.verdict == "skipped" else check.verdict, check.detail, check.seconds)
        for check in checks
    ]
    if started is None:
        started = time.time() - sum(check.seconds for check in checks)
    return junit_xml(device, "conformance", cases, started, {"firmware": "unknown", **(properties or {})})
