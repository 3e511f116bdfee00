"""Replays a schedule against the physics, and prices it. It shares no code with the solvers."""

from vpp.planning.replay.fleet import replay
from vpp.planning.replay.outcome import TOLERANCE, Outcome, Shortfall

__all__ = ["TOLERANCE", "Outcome", "Shortfall", "replay"]
