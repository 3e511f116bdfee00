"""The model of record: one mixed-integer program for the whole fleet, in cvxpy on HiGHS."""

from vpp.planning.milp.search import least_cost, solve

__all__ = ["least_cost", "solve"]
