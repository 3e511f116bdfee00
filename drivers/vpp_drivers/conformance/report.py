"""The verdicts of a conformance test, as text, JSON and JUnit XML."""

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Literal
from xml.etree import ElementTree

CHECKS = ("ready", "sign", "meter", "accuracy", "delay", "revert", "release")


@dataclass(frozen=True)
class Check:
    name: str
    verdict: Literal["passed", "failed", "skipped"]
    detail: str
    measured: float | None = None  # kW for accuracy, else seconds


def passed(checks: Sequence[Check]) -> bool:
    return all(check.verdict == "passed" for check in checks)


def as_text(device: str, checks: Sequence[Check]) -> str:
    rows = [f"{check.name:<9} {check.verdict:<8} {check.detail}" for check in checks]
    return "\n".join([*rows, "", f"{device}: {'PASSED' if passed(checks) else 'FAILED'}"])


def as_json(device: str, checks: Sequence[Check]) -> str:
    return json.dumps({"device": device, "passed": passed(checks), "checks": list(map(asdict, checks))}, indent=2)


def as_junit(device: str, checks: Sequence[Check]) -> bytes:
    """A check that was not reached is an error: a CI server would count a skipped one as no failure."""
    verdicts = [check.verdict for check in checks]
    counts = {"tests": len(checks), "failures": verdicts.count("failed"), "errors": verdicts.count("skipped")}
    root = ElementTree.Element("testsuites")
    suite = ElementTree.SubElement(root, "testsuite", {key: str(count) for key, count in counts.items()}, name=device)
    for check in checks:
        case = ElementTree.SubElement(suite, "testcase", classname="conformance", name=check.name)
        if check.verdict != "passed":
            ElementTree.SubElement(case, "failure" if check.verdict == "failed" else "error", message=check.detail)
        ElementTree.SubElement(case, "system-out").text = check.detail
    ElementTree.indent(root)
    return ElementTree.tostring(root, encoding="utf-8", xml_declaration=True)
