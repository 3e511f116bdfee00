"""Scores how well a response followed a market's signal. docs/markets.md gives the source of each rule."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from vpp.model.products import Method

STEP_S = 10
_WINDOW = 30  # steps: five minutes, which is also the longest delay
_FLAT = 1e-3  # a signal that varies less than this share of the award has no correlation to speak of
_SILENT = 1e-6


@dataclass(frozen=True)
class Score:
    accuracy: float | None
    delay: float | None
    precision: float

    @property
    def total(self) -> float:
        return float(np.mean([part for part in (self.accuracy, self.delay, self.precision) if part is not None]))


def score(signal: np.ndarray, response: np.ndarray, method: Method = "three-part") -> Score:
    """Both are shares of the award, every 10 s. Under ten minutes of them are scored on precision alone."""
    error, size = float(np.abs(response - signal).mean()), float(np.abs(signal).mean())
    precision = max(1 - error / size, 0.0) if size > _SILENT else max(1 - error, 0.0)
    if method == "precision" or len(signal) < 2 * _WINDOW:
        return Score(None, None, precision)

    asked = sliding_window_view(signal[:-_WINDOW], _WINDOW)[:, None, :]  # [start, 1, step]
    given = sliding_window_view(sliding_window_view(response, _WINDOW), _WINDOW + 1, axis=0).transpose(0, 2, 1)
    accuracy = _agreement(asked, given)  # [start, shift]
    allowed_s = STEP_S if method == "three-part" else 0
    delay = np.minimum(1 - (STEP_S * np.arange(_WINDOW + 1) - allowed_s) / (STEP_S * _WINDOW), 1) * (accuracy > 0)
    merit = accuracy + delay if method == "three-part" else accuracy.round(9)
    best = np.arange(len(merit)), merit.argmax(axis=1)
    return Score(float(accuracy[best].mean()), float(delay[best].mean()), precision)


def _agreement(asked: np.ndarray, given: np.ndarray) -> np.ndarray:
    """Correlation; for a flat signal, 1 less the difference of the slopes over the window. No response earns 0."""
    asked_about, given_about = (values - values.mean(axis=-1, keepdims=True) for values in (asked, given))
    spread = np.sqrt((asked_about**2).sum(axis=-1) * (given_about**2).sum(axis=-1))
    correlation = (asked_about * given_about).sum(axis=-1) / np.maximum(spread, 1e-12)
    ramp = np.linspace(-0.5, 0.5, _WINDOW)
    by_slope = 1 - np.abs((asked_about - given_about) @ ramp / (ramp @ ramp))
    absent = (np.abs(given).max(axis=-1) < _SILENT) & (np.abs(asked).max(axis=-1) > _SILENT)
    return np.clip(np.where(asked.std(axis=-1) < _FLAT, by_slope, correlation), 0, 1) * ~absent
