"""The values that a function has returned since the last whole iteration."""

import collections
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np


class Entry(NamedTuple):
    """One call: the run that it was for, the point, and the function's value or values there."""

    lane: int
    x: np.ndarray
    value: Any


class Journal:
    """An iteration that is done again asks for the same points, and gets their values from here without a call.

    Attributes:
        entries: It only grows, so another thread may copy it at any time.
    """

    def __init__(self, entries: Iterable[Entry] = ()) -> None:
        self.entries: list[Entry] = []
        self._unused: dict[tuple[int, bytes], list[Entry]] = collections.defaultdict(list)
        self.offer(list(entries))

    @classmethod
    def of(cls, columns: Sequence[np.ndarray]) -> "Journal":
        """Undo `columns`."""
        return cls(Entry(int(lane), x, value) for lane, x, value in zip(*columns, strict=True))

    def columns(self) -> tuple[np.ndarray, ...]:
        """Return the entries as three arrays for a checkpoint, or no arrays if there is no entry."""
        return tuple(map(np.array, zip(*list(self.entries), strict=True)))

    def offer(self, entries: list[Entry]) -> None:
        """Add values that the iteration has yet to ask for."""
        self.entries += entries
        for entry in entries:
            self._unused[entry.lane, entry.x.tobytes()].append(entry)

    @property
    def unused(self) -> list[Entry]:
        """What has been offered, and not taken."""
        return [entry for own in self._unused.values() for entry in own]

    def take(self, lanes: np.ndarray, points: np.ndarray, rows: Iterable[int]) -> dict[int, Any]:
        """Return by row the values that have been offered for some of `points [n, dim]`. Each is given out once."""
        found = {}
        for row in rows if self._unused else ():
            if own := self._unused.get(key := (lanes[row], points[row].tobytes())):
                found[row] = own.pop(0).value
                if not own:
                    del self._unused[key]
        return found
