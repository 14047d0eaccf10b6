"""A few points at which a function has been called, with its values there. Stored work keeps them."""

from typing import Any

import numpy as np

SAMPLES = 4
_FIRST, _GROWTH = 32, 1.2  # the first calls are all candidates, and after them ever fewer are


class Samples:
    """Watches the calls of one function. It makes none of its own."""

    def __init__(self) -> None:
        self._candidates: list[tuple[np.ndarray, np.ndarray]] = []
        self._calls, self._next = 0, 0.0

    def add(self, x: np.ndarray, value: Any) -> None:
        """Take note of a call. A value that is not finite may come of a passing failure, and is left out."""
        self._calls += 1
        if self._calls > self._next and np.isfinite(value).all():
            self._candidates.append((np.array(x), np.array(value, float).ravel()))
            self._next = self._calls * _GROWTH if len(self._candidates) >= _FIRST else 0

    def chosen(self) -> list[list[list[float]]]:
        """Return pairs of a point and its values, as JSON holds them. Each point is the farthest from those before."""
        if not (candidates := list(self._candidates)):
            return []
        points = np.array([x for x, _ in candidates], float)
        points = (points - points.min(0)) / np.where((spread := np.ptp(points, axis=0)) > 0, spread, 1)
        rows, distances = [0], np.full(len(points), np.inf)
        while len(rows) < SAMPLES:
            distances = np.minimum(distances, np.abs(points - points[rows[-1]]).sum(1))
            if not distances.any():
                break
            rows.append(int(distances.argmax()))
        return [[array.tolist() for array in candidates[row]] for row in rows]
