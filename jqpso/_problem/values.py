"""Reads what a user's function returned, as SciPy would: any kind of real number, in any container."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jqpso._core.problem import SEVERAL

Reader = Callable[[object], float | np.ndarray]  # makes numbers of what a function returned for one point


def real_numbers(returned: object) -> np.ndarray:
    """Return a float64 array of the same shape. A masked value is NaN."""
    if isinstance(returned, list | tuple) and not all(isinstance(item, float) for item in returned):
        items = [real_numbers(item) for item in returned]
        alike = len({item.shape for item in items}) == 1
        return np.stack(items) if alike else np.concatenate([item.ravel() for item in items])
    array = np.asarray(returned)
    if array.dtype.kind == "c":
        raise ValueError(f"Expected real numbers, but got {array.dtype}: return their abs() or their .real.")
    try:
        if array.dtype.kind in "SUmM":
            raise TypeError
        values = np.vectorize(_real, [float])(array) if array.dtype.hasobject else array.astype(float)
    except (TypeError, ValueError):
        raise ValueError(f"Expected real numbers, but the function returned {type(returned).__name__}.") from None
    return np.where(np.ma.getmask(returned), np.nan, values) if np.ma.isMaskedArray(returned) else values


def _real(number: Any) -> float:
    try:
        return math.nan if number is np.ma.masked else float(number)
    except OverflowError:
        return math.inf if number > 0 else -math.inf


def one_value(returned: object) -> float:
    """Return an objective's value at one point."""
    if isinstance(returned, float):
        return returned
    values = real_numbers(returned)
    if values.size != 1:
        raise ValueError(
            f"The objective must return one real scalar for one point, but it returned {type(returned).__name__} "
            f"of shape {values.shape}. Is a sum missing? {SEVERAL}"
        )
    return values.item()


@dataclasses.dataclass
class SeveralValues:
    """The `Reader` of a function with several objectives. The first call says how many, unless `count` does."""

    count: int | None

    def __call__(self, returned: object) -> np.ndarray:
        values = real_numbers(returned).ravel()
        if values.size == 1 and not np.isfinite(values[0]):  # which says that the call has failed
            if self.count is None:
                raise ValueError(
                    f"The function returned a single {values[0]} at its first point, so the number of objectives is "
                    "not known. Give it, as in objectives=2."
                )
            return np.full(self.count, np.nan)
        self.expect(values.size)
        return values

    def expect(self, count: int) -> None:
        """Take note of the number of values at a point."""
        if self.count not in (None, count):
            raise ValueError(
                f"The function returned {count} value{'s' * (count != 1)}, but there are {self.count} objectives. It "
                "must return as many at every point, with NaN for one that does not exist there."
            )
        if count < 2:
            raise ValueError("A front needs two or more objectives, but the function has one: use jqpso.minimize.")
        self.count = count


def one_each(returned: object, points: int) -> np.ndarray:
    """Return one value for each of so many points."""
    values = real_numbers(returned)
    if values.size != points or values.squeeze().ndim > 1:
        raise ValueError(
            f"Expected one real value for each of {points} points (the rows), but got shape {values.shape}. "
            + SEVERAL * (values.shape[:1] == (points,))
        )
    return values.reshape(points)


def by_point(returned: object, points: int, read: Reader) -> list[Any]:
    """Return what `read` would have given for each of so many points, had the function been called on one at a time."""
    if read is one_value:
        return one_each(returned, points).tolist()
    if (values := real_numbers(returned)).shape[:1] != (points,):
        raise ValueError(f"Expected a row of values for each of {points} points, but got shape {values.shape}.")
    return list(map(read, values))
