"""Parses XML with no entities and no outside references, and hands it to the reader of its kind."""

import io
import re
from xml.etree.ElementTree import Element, ParseError
from xml.parsers import expat

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import iterparse

from vpp.series.files.cells import Table
from vpp.series.files.formats.entsoe import read_entsoe
from vpp.series.files.formats.green_button import read_green_button
from vpp.series.files.limits import DEEPEST, MOST_TREE_BYTES, check_limit
from vpp_drivers.errors import InputError

_SLOW_BYTES = 1_000_000  # to parse, so what can be checked quickly is checked first


def read_markup(data: bytes, name: str) -> Table:
    check_limit(name, len(data), MOST_TREE_BYTES, "bytes of XML")
    if re.search(rb"<(!doctype html|html|body|table)\b", data[:2000], re.IGNORECASE):
        raise InputError(name, "it is a web page, not a table", "Give the data itself, as CSV, xlsx, JSON or XML.")
    first = re.search(rb"<([^?!\s>/][^\s>/]*)", data)
    if first and len(data) > _SLOW_BYTES and b"_MarketDocument" not in data and b"IntervalBlock" not in data:
        raise _unknown_kind(first[1].decode().rpartition(":")[2], name)
    root = _parsed(data, name)
    try:
        if root.tag.endswith("_MarketDocument"):
            return read_entsoe(root, name)
        if root.find(".//IntervalBlock") is not None:
            return read_green_button(root, name)
    except (ValueError, OverflowError) as error:
        raise InputError(name, f"a value is missing or damaged ({str(error)[:100]})", "Export it again.") from None
    raise _unknown_kind(root.tag, name)


def _unknown_kind(tag: str, name: str) -> InputError:
    problem = f"XML of the kind {tag!r:.60} is not known"
    return InputError(name, problem, "Give ENTSO-E prices or Green Button readings, or a table as CSV.")


def _parsed(data: bytes, name: str) -> Element:
    """With no namespaces, which change with each version of a format."""
    undeclared = re.sub(rb"^\s*<\?xml [^>]*>", b"", data)  # it is UTF-8 by now, whatever it says
    depth = 0
    try:
        if len(data) > _SLOW_BYTES and b"<!DOCTYPE" not in data:
            expat.ParserCreate().Parse(undeclared, True)  # finds damage at once, since it builds nothing
        for event, element in iterparse(io.BytesIO(undeclared), ("start", "end"), forbid_dtd=True):
            depth += 1 if event == "start" else -1
            check_limit(name, depth, DEEPEST, "levels")
            element.tag = element.tag.rpartition("}")[2]
    except DefusedXmlException:
        raise InputError(name, "the XML has a DOCTYPE or entities, which are never resolved", "Remove them.") from None
    except (ParseError, expat.ExpatError, ValueError, LookupError) as error:
        raise InputError(name, f"the XML is damaged or cut short ({error})", "Export it again.") from None
    return element
