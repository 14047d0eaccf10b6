"""Remembers the points at which an expensive objective has been called, so that it is not called there again."""

import itertools
import math
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from jqpso._core.algorithm import Search
from jqpso._engine.job import Job
from jqpso._problem.journal import Entry
from jqpso._problem.problem import UserProblem

_CANDIDATES = 64  # that are drawn for each unseen point that is wanted
_MOST_POINTS, _MOST_NUMBERS = 20_000, 1_000_000  # that are remembered of a problem with real variables


class Seen:
    """The last points of each run. Those of the iteration under way stand apart, since that may be done again.

    A point's row holds its value or values, and with `host` constraints its violation and their outputs.
    """

    def __init__(self, problem: UserProblem) -> None:
        self._dim = problem.box.dim
        self._rows: dict[Any, np.ndarray] = {}
        self.new: dict[Hashable, np.ndarray] = {}

    @staticmethod
    def of(problem: UserProblem, job: Job, runs: int) -> "Seen | None":
        """Return what suits a problem whose objective Python evaluates, or None if every point is to be evaluated."""
        objective, integer = problem.objective, problem.layout.integer
        if objective is not None and (objective.trace is not None or objective.host.noisy):
            return None
        if objective is not None and ((problem.box.width == 0) | (False if integer is None else integer)).all():
            return SeenIntegers(problem, runs)
        # A swarm hardly ever repeats a point, but a local search does. A `host` equality moves points unrepeatably.
        has_equalities = problem.hosted is not None and problem.hosted.limits.equalities
        return Seen(problem) if job.algorithm.has(Search) and not has_equalities else None

    def keys(self, lanes: np.ndarray, points: np.ndarray) -> Sequence[Hashable]:
        """Return for each of `points [n, dim]` what it is known by."""
        return list(zip(lanes.tolist(), map(np.ndarray.tobytes, points.astype(float) + 0.0), strict=True))

    def row(self, key: Hashable) -> np.ndarray | None:
        """Return what is known of a point, if anything."""
        return self._rows.get(key, self.new.get(key))

    def costs(self, lanes: np.ndarray, keys: Sequence[Hashable], calls: np.ndarray) -> np.ndarray:
        """Return the evaluations that some points count as, given the `calls [n]` that they have taken."""
        return calls

    def add(self, entries: list[Entry]) -> None:
        """Take in values that no question has asked for."""
        lanes, points, values = map(np.array, zip(*entries, strict=True))
        self.new.update(zip(keys := self.keys(lanes, points), values.reshape(len(lanes), -1), strict=True))
        self.costs(lanes, keys, np.ones(len(lanes), int))

    def rewind(self) -> None:
        """Forget the iteration under way."""
        self.new = {}

    def end_iteration(self) -> None:
        """Keep the points of the iteration, in the place of the oldest."""
        self._rows |= self.new
        for key in list(itertools.islice(self._rows, max(len(self._rows) - self._room, 0))):
            del self._rows[key]
        self.rewind()

    @property
    def _room(self) -> int:
        return min(_MOST_POINTS, _MOST_NUMBERS // self._dim)

    def saved(self) -> dict[str, np.ndarray]:
        """Return what it knew at the end of the last iteration, for a checkpoint."""
        points = np.frombuffer(b"".join(x for _, x in self._rows)).reshape(-1, self._dim)
        return {
            "points": points,
            "rows": np.array([*self._rows.values()]),
            "lanes": np.array([n for n, _ in self._rows]),
        }

    def restore(self, saved: dict[str, np.ndarray]) -> None:
        """Undo `saved`."""
        self._rows = dict(zip(self.keys(saved["lanes"], saved["points"]), saved["rows"], strict=True))


class SeenIntegers(Seen):
    """All points so far of a problem whose variables are all integers or choices. The runs share their calls."""

    def __init__(self, problem: UserProblem, runs: int) -> None:
        super().__init__(problem)
        self._layout, self._dtype = problem.layout, problem.box.lower.dtype
        self._lower, self._upper = np.rint(self._outward(np.stack([problem.box.lower, problem.box.upper])))
        self._size = math.prod(int(high - low) + 1 for low, high in zip(self._lower, self._upper, strict=True))
        self._visited: list[set[Hashable]] = [set() for _ in range(runs)]
        self.rewind()

    def _outward(self, points: np.ndarray) -> np.ndarray:
        scales = self._layout.scales
        return np.asarray(points if scales is None else scales.outward(points), float)

    def keys(self, lanes: np.ndarray, points: np.ndarray) -> Sequence[Hashable]:
        return [row.tobytes() for row in np.rint(self._outward(points)) + 0.0]

    def costs(self, lanes: np.ndarray, keys: Sequence[Hashable], calls: np.ndarray) -> np.ndarray:
        """A point counts once for each run that comes to it."""
        costs = np.zeros(len(keys), int)
        for i, (run, key) in enumerate(zip(lanes, keys, strict=True)):
            if not self._has_visited(run, key):
                self._visiting[run].add(key)
                costs[i] = 1
        return costs

    def _has_visited(self, run: int, key: Hashable) -> bool:
        return key in self._visited[run] or key in self._visiting[run]

    def _visits(self, run: int) -> int:
        return len(self._visited[run]) + len(self._visiting[run])

    def rewind(self) -> None:
        self.new = {}
        self._visiting: list[set[Hashable]] = [set() for _ in self._visited]

    def end_iteration(self) -> None:
        for visited, visiting in zip(self._visited, self._visiting, strict=True):
            visited |= visiting
        super().end_iteration()

    @property
    def _room(self) -> int:
        return self._size

    def is_exhausted(self, run: int) -> bool:
        """Whether a run has been to every point."""
        return self._visits(run) >= self._size

    def unseen(self, run: int, best: np.ndarray, count: int) -> np.ndarray:
        """Return up to `count` points to which a run has not been, as near to `best [dim]` as are found."""
        visits, centre = self._visits(run), np.rint(self._outward(best[None])[0])
        if self._size <= _CANDIDATES * count + 2 * visits:
            ranges = (np.arange(low, high + 1) for low, high in zip(self._lower, self._upper, strict=True))
            whole = np.array(list(itertools.product(*ranges)))
        else:
            random, shape = np.random.default_rng([run, visits]), (_CANDIDATES * count, len(centre))
            reach = (self._upper - self._lower + 1) ** random.random((shape[0], 1))
            is_moved = random.random(shape) < random.random((shape[0], 1))
            whole = np.clip(np.rint(centre + is_moved * reach * random.uniform(-1, 1, shape)), self._lower, self._upper)
        whole = whole[np.argsort(((whole - centre) ** 2).sum(1), kind="stable")] + 0.0
        new = dict.fromkeys(key for key in map(np.ndarray.tobytes, whole) if not self._has_visited(run, key))
        whole = np.frombuffer(b"".join(itertools.islice(new, count))).reshape(-1, len(centre))
        points = whole if self._layout.scales is None else self._layout.scales.inward(whole)
        return np.where(self._layout.integer, points, best).astype(self._dtype)  # type: ignore[arg-type]

    def saved(self) -> dict[str, np.ndarray]:
        return {
            "points": np.frombuffer(b"".join(self._rows)).reshape(-1, self._dim),
            "rows": np.array([*self._rows.values()]),
            "visited": np.array([[key in own for key in self._rows] for own in self._visited], bool),
        }

    def restore(self, saved: dict[str, np.ndarray]) -> None:
        keys = [point.tobytes() for point in saved["points"]]
        self._visited = [set(itertools.compress(keys, own)) for own in saved["visited"]]
        # Format 2 also holds the points of the iteration under way, which no run has visited yet.
        self._rows = dict(itertools.compress(zip(keys, saved["rows"], strict=True), np.ravel(saved["visited"].any(0))))
