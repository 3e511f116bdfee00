"""Writes the verdicts of a test as JUnit XML, which CI servers read."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from importlib.metadata import PackageNotFoundError, version
from typing import Literal
from xml.etree import ElementTree

_DISTRIBUTIONS = ("vpp-dispatch", "vpp-drivers")
_NOT_IN_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_ELEMENTS = {"failed": "failure", "error": "error"}


@dataclass(frozen=True)
class JUnitCase:
    """One check has a name, a verdict, a sentence that explains it, and a duration."""

    name: str
    verdict: Literal["passed", "failed", "error"]
    detail: str
    seconds: float = 0.0


def product_version() -> str:
    """Returns the version of the main package or of the device side, whichever is installed, or else "unknown"."""
    for distribution in _DISTRIBUTIONS:
        with suppress(PackageNotFoundError):
            return version(distribution)
    return "unknown"


def timestamp(time: float) -> str:
    """Returns POSIX seconds as an ISO 8601 time in UTC."""
    return datetime.fromtimestamp(time, UTC).isoformat(timespec="seconds")


def junit_xml(
    suite: str, classname: str, cases: Sequence[JUnitCase], started: float, properties: Mapping[str, str]
) -> bytes:
    """Returns a file with one suite, which `started` at POSIX seconds. It adds the property `vpp_version`."""
    verdicts = [case.verdict for case in cases]
    root = ElementTree.Element("testsuites")
    suite_element = _add(
        root,
        "testsuite",
        name=suite,
        tests=str(len(cases)),
        failures=str(verdicts.count("failed")),
        errors=str(verdicts.count("error")),
        timestamp=timestamp(started),
        time=f"{sum(case.seconds for case in cases):.3f}",
    )
    properties_element = _add(suite_element, "properties")
    for name, value in {**properties, "vpp_version": product_version()}.items():
        _add(properties_element, "property", name=name, value=value)
    for case in cases:
        case_element = _add(suite_element, "testcase", classname=classname, name=case.name, time=f"{case.seconds:.3f}")
        if case.verdict != "passed":
            _add(case_element, _ELEMENTS[case.verdict], message=case.detail)
        _add(case_element, "system-out").text = _escaped(case.detail)
    ElementTree.indent(root)
    return ElementTree.tostring(root, encoding="utf-8", xml_declaration=True)


def _add(parent: ElementTree.Element, tag: str, **attributes: str) -> ElementTree.Element:
    return ElementTree.SubElement(parent, tag, {name: _escaped(text) for name, text in attributes.items()})


def _escaped(text: str) -> str:
    """Spells out as backslash escapes the characters that XML cannot hold at all."""
    return _NOT_IN_XML.sub(lambda match: match[0].encode("unicode_escape").decode(), text)
