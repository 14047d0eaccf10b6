"""Iterated racing, after irace (López-Ibáñez et al., 2016), in steps that are each one batch of runs.

A block is one run on one problem. All candidates meet the same blocks in the same order, and are ranked within each.
"""

import dataclasses
import math
from collections.abc import Callable, Mapping

import numpy as np

from jqpso._analysis.statistics import behind_the_best, midranks
from jqpso._sweep.spec.space import Candidate, Space

FEWEST_CANDIDATES = 6
_STEPS = 3  # of a round; each doubles the blocks
_ELITES = 4  # candidates that go on to the next round
_FINAL = 0.15  # of the budget, for the last round's elites
_SPREAD, _NARROWING = 0.2, 0.6  # of new candidates about the elites, as a share of an interval

# Gives the values of some candidates on their first so many blocks.
Evaluate = Callable[[Mapping[Candidate, int]], dict[Candidate, np.ndarray]]


def first_blocks(problems: int) -> int:
    """Return the blocks before the first test: three or more, and each problem equally often if they are few."""
    return min(problems * math.ceil(3 / problems), 6)


def least_budget(problems: int) -> int:
    """Return the runs that the smallest race takes."""
    return 2 * FEWEST_CANDIDATES * first_blocks(problems)


@dataclasses.dataclass
class Race:
    """The candidates so far, each with its values by block."""

    space: Space
    evaluate: Evaluate
    rng: np.random.Generator
    values: dict[Candidate, np.ndarray] = dataclasses.field(default_factory=dict)

    @property
    def spent(self) -> int:
        """The runs so far."""
        return sum(map(len, self.values.values()))

    def winner(self, budget: int) -> Candidate:
        """Race within a budget of runs."""
        first, elites = first_blocks(len(self.space.problems)), list[Candidate]()
        rounds = int(np.clip(budget // (30 * first), 1, 3 + math.log2(len(self.space.options))))
        for number in range(rounds):
            allowance = int((1 - _FINAL) * budget - self.spent) // (rounds - number)
            spread = _SPREAD * _NARROWING ** (number - 1)
            new = self.space.draw(
                max(allowance // (2 * first), FEWEST_CANDIDATES), self.rng, elites, spread, self.values
            )
            elites = self._raced([*elites, *new], first, self.spent + allowance, _STEPS)[:_ELITES]
        blocks = max(len(self.values[candidate]) for candidate in elites)
        for candidates in (_ELITES, 2):  # the last two get what the others leave
            if len(elites := elites[:candidates]) > 1:
                limit = budget - (budget - self.spent) // 2 * (candidates > 2)
                while self._cost(elites, blocks + 1) <= limit - self.spent:
                    blocks += 1
                if self._cost(elites, blocks) <= budget - self.spent:
                    elites = self._raced(elites, blocks, budget, 1)
        return elites[0]

    def _cost(self, candidates: list[Candidate], blocks: int) -> int:
        return sum(max(blocks - len(self.values.get(candidate, ())), 0) for candidate in candidates)

    def _raced(self, alive: list[Candidate], blocks: int, limit: int, steps: int) -> list[Candidate]:
        """Return the survivors, best first. Those that have met more blocks than the rest are not dropped yet."""
        for left in range(steps - 1, -1, -1):
            self.values |= self.evaluate({c: blocks for c in alive if self._cost([c], blocks)})
            ranks = np.array([midranks(row) for row in np.transpose([self.values[c][:blocks] for c in alive])])
            behind, order = behind_the_best(ranks), ranks.mean(0).argsort(stable=True)
            alive = [alive[i] for i in order if not behind[i] or len(self.values[alive[i]]) > blocks]
            # Where the budget cannot carry all that are level with the best, the last of them go too.
            kept, blocks = list(alive), 2 * blocks
            while left and self._cost(kept, blocks) > (limit - self.spent) // left:
                kept.remove(next(c for c in reversed(kept) if self._cost([c], blocks)))
            if len(kept) < 2 or alive[0] not in kept:
                break
            alive = kept
        return alive

    def scores(self) -> dict[Candidate, float]:
        """Return each candidate's mean rank on the blocks that all have met, from 0 for the best to 1."""
        blocks = min(map(len, self.values.values()))
        ranks = np.mean([midranks(row) for row in np.transpose([own[:blocks] for own in self.values.values()])], 0)
        return dict(zip(self.values, ((ranks - 1) / max(len(ranks) - 1, 1)).tolist(), strict=True))
