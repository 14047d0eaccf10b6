"""The best that a search has found when Ctrl-C or an exception ends it, up to the objective's last value."""

import dataclasses

import jax
import numpy as np

from jqpso._engine.devices import precision
from jqpso._engine.monitor import Status
from jqpso._engine.tile import Tile
from jqpso._runs.result import Result, joined, raw_result
from jqpso._solve.evaluations import Evaluations


@dataclasses.dataclass
class PartialResult:
    """Follows the tiles of one search.

    Attributes:
        tiles: By number, those that have been started, or their raw results.
        evaluations: The calls that Python makes, if it does.
    """

    runs: int
    width: int
    maximize: bool
    tiles: dict[int, Tile | Result] = dataclasses.field(default_factory=dict)
    evaluations: Evaluations | None = None

    def result(self, dim: int) -> Result | None:
        """Return a joined result, in which runs that have seen no value have NaN; or None if all are such."""
        x, fun, maxcv = np.full((self.runs, dim), np.nan), np.full(self.runs, np.nan), np.zeros(self.runs)
        nfev, nit = np.zeros((2, self.runs), int)
        for number, tile in self.tiles.items():
            if (raw := self._so_far(tile)) is not None:
                own = slice(number * self.width, (number + 1) * self.width)
                done = joined([raw], len(fun[own]), None)
                x[own], fun[own], nfev[own], nit[own], maxcv[own] = done.x, done.fun, done.nfev, done.nit, done.maxcv
        sign = -1 if self.maximize else 1
        for run, point, value in () if self.evaluations is None else self.evaluations.pending:
            nfev[run] += 1
            if not np.isnan(value) and not sign * fun[run] <= sign * value:
                x[run], fun[run], maxcv[run] = point, value, 0
        status = np.full(self.runs, Status.INTERRUPTED)
        return None if np.isnan(fun).all() else Result(x, fun, nfev, nit, status, maxcv, None, None)

    def _so_far(self, tile: Tile | Result) -> Result | None:
        if isinstance(tile, Result):
            return tile
        progress = tile.progress if self.evaluations is None else self.evaluations.whole
        with precision(tile.dtype):
            return None if progress is None else raw_result(tile.job, jax.device_get(progress))
