"""Something that has gone wrong, as a value."""

from typing import NamedTuple


class Fault(NamedTuple):
    """`docs/operations.md` lists the kinds."""

    kind: str
    subject: str | None  # the site, feeder, market or feed that it is about
    detail: str
