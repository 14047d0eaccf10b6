"""The points of a problem whose variables are all integers or choices, and which of them have been seen."""

import itertools
import math

import numpy as np

from jqpso._problem.problem import UserProblem

_CANDIDATES = 64  # that are drawn for each unseen point that is wanted


class Seen:
    """What is known of the points that have been evaluated, and which of them each run has been to.

    Attributes:
        rows: By a point's key: its value, and with `host` constraints its violation and their outputs.
    """

    def __init__(self, problem: UserProblem, runs: int) -> None:
        self._layout, self._dtype = problem.layout, problem.box.lower.dtype
        self._lower, self._upper = np.rint(self._outward(np.stack([problem.box.lower, problem.box.upper])))
        self._size = math.prod(int(high - low) + 1 for low, high in zip(self._lower, self._upper, strict=True))
        self.rows: dict[bytes, np.ndarray] = {}
        self._by_run: list[set[bytes]] = [set() for _ in range(runs)]
        self._recent: set[tuple[int, bytes]] = set()  # visits of the iteration under way

    @staticmethod
    def suits(problem: UserProblem) -> bool:
        """Whether a problem has only so many points, and an objective that gives each of them one value."""
        objective, integer, box = problem.objective, problem.layout.integer, problem.box
        is_repeatable = objective is not None and objective.trace is None and not objective.host.noisy
        return is_repeatable and bool(((box.width == 0) | (False if integer is None else integer)).all())

    def _outward(self, points: np.ndarray) -> np.ndarray:
        scales = self._layout.scales
        return np.asarray(points if scales is None else scales.outward(points), float)

    def keys(self, points: np.ndarray) -> list[bytes]:
        """Return for each of `points [n, dim]` what it is known by."""
        return [row.tobytes() for row in np.rint(self._outward(points)) + 0.0]

    def visit(self, run: int, key: bytes) -> bool:
        """Note that a run has been to a point, and return whether that is new."""
        if is_new := key not in self._by_run[run]:
            self._by_run[run].add(key)
            self._recent.add((run, key))
        return is_new

    def end_iteration(self) -> None:
        """Let the visits so far count in a checkpoint. Later ones will be made again when it carries on."""
        self._recent.clear()

    def is_exhausted(self, run: int) -> bool:
        """Whether a run has been to every point."""
        return len(self._by_run[run]) >= self._size

    def unseen(self, run: int, best: np.ndarray, count: int) -> np.ndarray:
        """Return up to `count` points to which a run has not been, as near to `best [dim]` as are found."""
        seen, centre = self._by_run[run], np.rint(self._outward(best[None])[0])
        if self._size <= _CANDIDATES * count + 2 * len(seen):
            ranges = (np.arange(low, high + 1) for low, high in zip(self._lower, self._upper, strict=True))
            whole = np.array(list(itertools.product(*ranges)))
        else:
            random, shape = np.random.default_rng([run, len(seen)]), (_CANDIDATES * count, len(centre))
            reach = (self._upper - self._lower + 1) ** random.random((shape[0], 1))
            is_moved = random.random(shape) < random.random((shape[0], 1))
            whole = np.clip(np.rint(centre + is_moved * reach * random.uniform(-1, 1, shape)), self._lower, self._upper)
        whole = whole[np.argsort(((whole - centre) ** 2).sum(1), kind="stable")] + 0.0
        new = dict.fromkeys(key for key in map(np.ndarray.tobytes, whole) if key not in seen)
        whole = np.frombuffer(b"".join(itertools.islice(new, count))).reshape(-1, len(centre))
        points = whole if self._layout.scales is None else self._layout.scales.inward(whole)
        return np.where(self._layout.integer, points, best).astype(self._dtype)  # type: ignore[arg-type]

    def saved(self) -> dict[str, np.ndarray]:
        """Return all that it knows, for a checkpoint."""
        keys, runs = list(self.rows), enumerate(self._by_run)
        return {
            "points": np.frombuffer(b"".join(keys)).reshape(len(keys), len(self._lower)),
            "rows": np.array(list(self.rows.values())),
            "visited": np.array([[k in own and (run, k) not in self._recent for k in keys] for run, own in runs], bool),
        }

    def restore(self, saved: dict[str, np.ndarray]) -> None:
        """Undo `saved`."""
        keys = [point.tobytes() for point in saved["points"]]
        self.rows = dict(zip(keys, saved["rows"], strict=True))
        self._by_run = [set(itertools.compress(keys, own)) for own in saved["visited"]]
