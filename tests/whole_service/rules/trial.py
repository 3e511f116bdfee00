"""Defines what a rule yields: one trial for each time that it was really put to the test."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Trial:
    moment: object
    held: bool
    seen: str  # says what was wrong, if it did not hold


def ever(moments, states, site=None):
    """Returns whether any of these states was so at any of the moments, of one site or else of the service."""
    return any(not (moment.sites[site] if site else moment).state.isdisjoint(states) for moment in moments)
