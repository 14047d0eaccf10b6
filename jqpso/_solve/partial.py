"""The best that a search has found when Ctrl-C ends it, up to the last value that the objective returned."""

import dataclasses

import jax
import numpy as np

from jqpso._engine.devices import precision
from jqpso._engine.monitor import Status
from jqpso._engine.tile import Tile
from jqpso._runs.result import Result, joined, raw_result


@dataclasses.dataclass
class PartialResult:
    """Follows the tiles of one search.

    Attributes:
        tiles: By number, those that have been started, or their raw results.
    """

    runs: int
    width: int
    maximize: bool
    tiles: dict[int, Tile | Result] = dataclasses.field(default_factory=dict)
    _batches: list[tuple[object, np.ndarray, np.ndarray, list[float]]] = dataclasses.field(default_factory=list)

    def values_of(self, points: np.ndarray, lanes: np.ndarray) -> list[float]:
        """Return the list in which to gather a host objective's values. It is kept until their iteration is over."""
        tile = self.tiles[0]
        assert isinstance(tile, Tile)
        if self._batches and self._batches[0][0] is not tile.progress:
            self._batches.clear()
        self._batches.append((tile.progress, points, lanes, []))
        return self._batches[-1][-1]

    def result(self, dim: int) -> Result | None:
        """Return a joined result, in which runs that have seen no value have NaN; or None if all are such."""
        x, fun, maxcv = np.full((self.runs, dim), np.nan), np.full(self.runs, np.nan), np.zeros(self.runs)
        nfev, nit = np.zeros((2, self.runs), int)
        for number, tile in self.tiles.items():
            if (raw := _so_far(tile)) is not None:
                own = slice(number * self.width, (number + 1) * self.width)
                done = joined([raw], len(fun[own]), None)
                x[own], fun[own], nfev[own], nit[own], maxcv[own] = done.x, done.fun, done.nfev, done.nit, done.maxcv
        sign = -1 if self.maximize else 1
        for before, points, lanes, values in self._batches:
            for point, run, value in zip(points, lanes, values, strict=False):
                nfev[run] += before is getattr(self.tiles[0], "progress", self)
                if not np.isnan(value) and not sign * fun[run] <= sign * value:
                    x[run], fun[run], maxcv[run] = point, value, 0
        status = np.full(self.runs, Status.INTERRUPTED)
        return None if np.isnan(fun).all() else Result(x, fun, nfev, nit, status, maxcv, None, None)


def _so_far(tile: Tile | Result) -> Result | None:
    if isinstance(tile, Result):
        return tile
    with precision(tile.dtype):
        return None if tile.progress is None else raw_result(tile.job, jax.device_get(tile.progress))
