"""Counts the points that will never be stored."""

import threading
from typing import Literal, get_args

from vpp.storage.point import OnFault

Cause = Literal["refused", "overflow", "damaged"]


class Losses:
    """Each loss is also reported as a fault. Any thread may add one."""

    def __init__(self, on_fault: OnFault) -> None:
        self._on_fault = on_fault
        self._points: dict[str, int] = dict.fromkeys(get_args(Cause), 0)
        self._turn = threading.Lock()

    @property
    def points(self) -> dict[str, int]:
        """How many were lost to each cause since the start."""
        return dict(self._points)

    def add(self, cause: Cause, points: int, why: str) -> None:
        if not points:
            return
        with self._turn:
            self._points[cause] += points
        lost = "1 point is" if points == 1 else f"{points} points are"
        self._on_fault("influxdb_overflow", None, f"{lost} lost, because {why}")
