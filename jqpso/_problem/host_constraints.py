"""Constraints that are marked with `host`. Like the objective they may be simulations, so every call counts."""

import contextlib
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from jqpso._core.box import Box
from jqpso._core.problem import Screened
from jqpso._problem.constraints import UserConstraint
from jqpso._problem.hosting import Mapper, serially
from jqpso._problem.journal import Entry, Journal
from jqpso._problem.merit import Constraints

_STEPS = 12  # towards the equalities, before a point is given up
_ONE_IN = 8  # of the points that are far from the equalities, the nearest of so many is moved onto them
_NEAR = 1e-5  # share of the box: a point this near is always moved, which takes one call
_SLOW = 0.5  # a step that leaves more than this share of the residual shows that the slopes are out of date

Screen = Callable[[np.ndarray], Screened]  # rounds points, and holds them against the other constraints


class HostConstraints:
    """Evaluates some constraints on their workers. Use it within `pools`.

    Args:
        box: The user's bounds.
        integer: `[dim]` Which variables are integers, or None.
        probe: A point at which they are called at once, to find out how many values they return.

    Attributes:
        journals: One for each function.
    """

    def __init__(
        self, constraints: Sequence[UserConstraint], box: Box, integer: np.ndarray | None, probe: np.ndarray
    ) -> None:
        self._functions = [constraint.function for constraint in constraints if constraint.function]
        self._maps: list[Mapper] = [serially] * len(constraints)
        self._box, self._scale = box, np.asarray(box.width if integer is None else np.where(integer, 0, box.width))
        self._sizes = sizes = [function.values(probe[None])[0].size for function in self._functions]
        self.journals = [Journal() for _ in constraints]
        lower, upper = np.concatenate([own.bounds(size) for own, size in zip(constraints, sizes, strict=True)], axis=1)
        self.limits = Constraints((), lower, upper, tuple(np.flatnonzero(lower == upper).tolist()))
        self._least: dict[int, tuple[float, np.ndarray, float]] = {}  # by run: a violation, its point, and its excess
        self._slopes: dict[int, np.ndarray] = {}  # by run, `[equality, dim]` in units of the box

    @property
    def workers(self) -> int:
        """How many points can be evaluated at once."""
        return max(function.host.width or 1 for function in self._functions)

    @contextlib.contextmanager
    def pools(self, check: Callable[[], None] | None = None) -> Iterator[None]:
        """Start the workers. See `Host.pool`."""
        with contextlib.ExitStack() as stack:
            self._maps = [stack.enter_context(function.host.pool(check)) for function in self._functions]
            try:
                yield
            finally:
                self._maps = [serially] * len(self._maps)

    def end_iteration(self) -> None:
        """Drop the slopes, so that an iteration depends on nothing but the state that a checkpoint holds."""
        self.journals, self._slopes = [Journal() for _ in self.journals], {}

    def rewind(self) -> None:
        """Get ready for the iteration to be done again."""
        self.journals, self._slopes = [Journal(journal.entries) for journal in self.journals], {}

    def outputs(self, points: np.ndarray) -> np.ndarray:
        """Return `[n, output]` for `points [n, dim]`."""
        outputs, rows = [], range(len(points))
        for function, map_, journal, size in zip(self._functions, self._maps, self.journals, self._sizes, strict=True):
            found = journal.take(np.zeros(len(points), int), points, rows)
            missing = [row for row in rows if row not in found]
            for i, values in function.evaluate(points[missing], map_) if missing else ():
                if len(values) != size:
                    name = function.name.capitalize()
                    raise ValueError(f"{name} must always return as many values, not {sorted([size, len(values)])}.")
                journal.entries.append(Entry(0, points[missing[i]].copy(), values))
                found[missing[i]] = values
            outputs.append(np.stack([found[row] for row in rows]))
        return np.concatenate(outputs, 1).astype(points.dtype)

    def screened(
        self, points: np.ndarray, lanes: np.ndarray, left: np.ndarray, screen: Screen
    ) -> tuple[Screened, np.ndarray]:
        """Evaluate some points, and move the most promising onto the equalities by Broyden's method.

        Args:
            left: `[lane]` How many calls each run can afford.

        Returns:
            The points with their whole violations and their outputs before any move, and the calls that each took.
        """
        before, costs, points = self.outputs(points), np.ones(len(points), int), points.copy()
        outputs = before.copy()
        for lane in np.unique(lanes).tolist() if self.limits.equalities else ():
            own = np.flatnonzero(lanes == lane)
            x, at_x = points[own], outputs[own]
            costs[own[0]] += self._project(lane, x, at_x, int(left[lane]) - len(own), screen)
            points[own], outputs[own] = x, at_x
        others = screen(points).violation
        violation = self.limits.violation(outputs) + (0 if others is None else others)
        for lane, x, total, own in zip(lanes.tolist(), points, violation, outputs, strict=True):
            if total < self._least.get(lane, (np.inf,))[0]:
                self._least[lane] = total, x, max(self.limits.excess_of(own).max(), total - self.limits.violation(own))
        return Screened(points, violation, before), costs  # type: ignore[arg-type]

    def maxcv(self, x: np.ndarray, otherwise: float) -> float:
        """Return the largest violation at a run's least infeasible point, if this process has evaluated it."""
        return next((excess for _, point, excess in self._least.values() if np.array_equal(point, x)), otherwise)

    def _project(self, lane: int, x: np.ndarray, outputs: np.ndarray, spare: int, screen: Screen) -> int:
        """Move one run's points, in place, with up to `spare` calls. Return the calls that were made."""
        rows, free = list(self.limits.equalities), np.flatnonzero(self._scale)
        aim, tolerance = np.asarray(self.limits.lower)[rows], self.limits.precision(x.dtype)[rows]
        unit, calls = np.where(self._scale > 0, self._scale, 1), 0

        def unmet(among: np.ndarray) -> np.ndarray:
            off = np.abs(outputs[among][:, rows] - aim)
            return among[(off > tolerance).any(1) & np.isfinite(off).all(1)]

        def measure(i: int) -> bool:
            """Take differences at a point, if that leaves a call to use them."""
            nonlocal calls
            if not len(free) or calls + len(free) >= spare:
                return False
            h = np.finfo(x.dtype).eps ** 0.5 * np.where(x[i] > self._box.lower + self._box.width / 2, -1, 1)
            near = (x[i] + (np.eye(len(h)) * h * self._scale)[free]).astype(x.dtype)
            self._slopes[lane], calls = np.zeros((len(rows), len(h))), calls + len(free)
            self._slopes[lane][:, free] = np.nan_to_num(self.outputs(near)[:, rows] - outputs[i, rows]).T / h[free]
            return True

        def step(slopes: np.ndarray, i: int) -> np.ndarray:
            """Return the shortest step that the slopes expect to suffice, and that presses against no wall."""
            move = np.linalg.lstsq(slopes, aim - outputs[i, rows])[0]
            is_held = ((x[i] <= self._box.lower) & (move < 0)) | ((x[i] >= self._box.upper) & (move > 0))
            return np.linalg.lstsq(slopes * ~is_held, aim - outputs[i, rows])[0] if is_held.any() else move

        going = unmet(np.argsort(self.limits.violation(outputs), kind="stable"))
        is_fresh = lane not in self._slopes
        if not len(going) or (is_fresh and not measure(going[0])):
            return calls
        is_near = np.array([np.abs(step(self._slopes[lane], i)).max() < _NEAR for i in going])
        going = going[is_near | (np.cumsum(~is_near) <= 1 + len(going) // _ONE_IN)]
        slopes = {i: self._slopes[lane].copy() for i in going}
        for number in range(_STEPS):
            if not len(going := going[: max(spare - calls, 0)]):
                break
            moves = np.nan_to_num([step(slopes[i], i) for i in going]) * self._scale
            moved = np.clip(x[going] + moves, self._box.lower, self._box.upper).astype(x.dtype)
            moved = np.asarray(screen(moved).points)
            found, calls, slow = self.outputs(moved), calls + len(going), []
            for i, point, new in zip(going, moved, found, strict=True):
                s, y = (point - x[i]) / unit, new[rows] - outputs[i, rows]
                if s @ s > 0 and np.isfinite(y).all():
                    slopes[i] += np.outer(y - slopes[i] @ s, s / (s @ s))
                was, now = (np.abs(one[rows] - aim).sum() for one in (outputs[i], new))
                if now < was:
                    x[i], outputs[i] = point, new
                slow += [] if now < _SLOW * was else [i]
            if slow and not is_fresh and (is_fresh := measure(slow[0])):
                slopes |= {i: self._slopes[lane].copy() for i in slow}
            elif number > 2:
                going = np.setdiff1d(going, slow)
            going = unmet(going)
        return calls
