"""The model of record: one mixed-integer program for the whole fleet, in cvxpy on HiGHS."""

from vpp.planning.milp.search import solve

__all__ = ["solve"]
