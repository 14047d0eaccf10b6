"""Tells whether a problem is still the one that some stored work was done on, by calling its functions."""

import dataclasses
import itertools
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from jqpso._checks import shown
from jqpso._core.problem import infeasible_from
from jqpso._problem.constraints import UserConstraint
from jqpso._problem.function import UserFunction
from jqpso._problem.problem import UserProblem
from jqpso._problem.samples import SAMPLES

_REPEATS = 4  # calls that tell noise from a change, once a value has differed
_BEYOND_NOISE = 10  # times the largest difference between two calls at one point


class Evidence(NamedTuple):
    """What stored work says of its problem.

    Attributes:
        samples: What `samples_of` gave. Versions before 0.3 stored none.
        x, fun: `[n, dim]` and `[n]`: best points in the swarm's coordinates, and the objective's values there.
        unchanged: The functions that need no call, because their traced programs are the stored ones.
    """

    samples: Mapping[str, Any]
    x: np.ndarray
    fun: np.ndarray
    unchanged: Collection[str] = ()


@dataclasses.dataclass
class Changes:
    """What the calls have shown: how a function has changed, if one has, and what could not be told."""

    change: str | None = None
    doubts: list[str] = dataclasses.field(default_factory=list)


def samples_of(problem: UserProblem) -> dict[str, Any]:
    """Return what stored work keeps of the calls that a problem's functions have had, by `UserProblem.role`."""
    return {problem.role(function): function.samples.chosen() for function in problem.functions}


def changes(problem: UserProblem, evidence: Evidence) -> Changes:
    """Call each function at its stored samples, and at a stored best point. Use it in the precision of the runs.

    The constraints come first, so that the objective is not called at a point that has become infeasible. None of
    these calls is counted.
    """
    found, calls = Changes(), [function.calls for function in problem.functions]
    for function, constraint in [*((own.function, own) for own in problem.constraints), (problem.objective, None)]:
        if function is not None and problem.role(function) not in evidence.unchanged and not found.change:
            try:
                _Comparison(problem, function, constraint, found).run(evidence)
            except (Exception, SystemExit) as error:
                found.doubts.append(
                    f"{function.name} raised {error!r} at a stored point, so jqpso cannot tell whether it has changed"
                )
    for function, count in zip(problem.functions, calls, strict=True):
        function.calls = count
    return found


@dataclasses.dataclass
class _Comparison:
    """Compares one function with what is stored of it, and writes the outcome into `found`."""

    problem: UserProblem
    function: UserFunction
    constraint: UserConstraint | None
    found: Changes

    def run(self, evidence: Evidence) -> None:
        dtype, samples = self.problem.box.lower.dtype, evidence.samples.get(self.problem.role(self.function), [])
        points, stored = [np.array(x, dtype) for x, _ in samples], [np.array(values) for _, values in samples]
        self._scale = np.median(np.abs(stored), 0) if samples else np.ones(1)

        usable = np.flatnonzero(np.abs(evidence.fun) < infeasible_from(dtype) / 2)
        usable = usable[~self.problem.is_known(evidence.x[usable], evidence.fun[usable])]
        ranked = usable[np.argsort(evidence.fun[usable] * (-1 if self.problem.maximize else 1))]
        rows = ranked[np.linspace(0, len(ranked) - 1, min(len(ranked), 1 if samples else SAMPLES)).astype(int)]
        x, fun = evidence.x[rows].astype(dtype), evidence.fun[rows].astype(dtype)
        if self.constraint is not None:  # of which a best point tells only that it was met
            points, stored = points + list(x), stored + [None] * len(x)  # type: ignore[list-item]
        elif self.function.traced is None:
            points, stored = points + list(self.problem.placed(x)), stored + list(fun[:, None])
        self._compare(points, stored)
        # A compiled objective rounds in its own way, which the check of a result allows for.
        is_compiled = self.constraint is None and self.function.traced is not None and len(x)
        if is_compiled and not self.found.change and not self.problem.check_results(x, fun, fun == fun, None).all():
            self.found.change = f"{self.function.name} has changed: it gives a stored best point another value"

    def _compare(self, points: list[np.ndarray], stored: list[Any]) -> None:
        now, name = self._values(points), self.function.name
        stored = [self._nearest_met(new) if old is None else old for old, new in zip(stored, now, strict=True)]
        if not (differing := [i for i, (old, new) in enumerate(zip(stored, now, strict=True)) if self._gap(old, new)]):
            return
        again = list(itertools.islice(itertools.cycle(differing), _REPEATS))
        noise = max(map(self._gap, (now[i] for i in again), self._values([points[i] for i in again])))
        i = max(differing, key=lambda i: self._gap(stored[i], now[i]))
        how = f"at {shown(self.function.scaled(points[i]))} it gave {shown(stored[i])}, and now gives {shown(now[i])}"
        if not noise and not self.function.host.noisy:
            self.found.change = f"{name} has changed: {how} (if it is noisy, say so with jqpso.host(fun, noisy=True))"
        elif sum(self._gap(stored[i], now[i]) > _BEYOND_NOISE * noise for i in differing) >= min(2, len(points)):
            self.found.doubts.append(f"{name} seems to have changed by more than its noise: {how}")
        elif not self.function.host.noisy:
            self.found.doubts.append(
                f"{name} is noisy, so its values can show only a large edit (jqpso.host(fun, noisy=True) silences this)"
            )

    def _values(self, points: list[np.ndarray]) -> list[np.ndarray]:
        if not points:
            return []
        with self.function.host.pool() as map_:
            return [np.ravel(value) for value in self.function.values(np.stack(points), map_)]

    def _nearest_met(self, values: np.ndarray) -> np.ndarray:
        """Return the values that meet the constraint and are nearest to some values, or those if they all but do."""
        assert self.constraint is not None
        met = np.clip(values, *self.constraint.bounds(len(values)))
        return np.where(np.abs(values - met) <= self._eps**0.5 * np.maximum(1, self._scale.max()), values, met)

    def _gap(self, old: np.ndarray, new: np.ndarray) -> float:
        """Return the largest difference between two calls' values, or 0 if rounding can explain it."""
        if old.shape != new.shape or (np.isfinite(old) != np.isfinite(new)).any():
            return np.inf
        with np.errstate(invalid="ignore"):
            gaps = np.abs(new - old)
            return float(gaps[gaps > self._eps**0.5 * np.abs(old) + 64 * self._eps * self._scale].max(initial=0))

    @property
    def _eps(self) -> float:
        return self.function.eps if self.function.traced else float(np.finfo(self.problem.box.lower.dtype).eps)
