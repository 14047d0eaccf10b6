"""Iterated racing, after irace (López-Ibáñez et al., 2016), in steps that are each one batch of runs.

A block is one run on one problem. All candidates meet the same blocks in the same order. A run is ranked within its
problem, among the runs of the whole space. Ranks among the survivors alone would forget how far behind a loser is, and
so favour whichever problem most of them happen to be good at.
"""

import dataclasses
import math
from collections.abc import Callable, Mapping

import numpy as np

from jqpso._analysis.statistics import behind_the_best
from jqpso._sweep.spec.space import Candidate, Space

FEWEST_CANDIDATES = 6
_STEPS = 3  # of a round; each doubles the blocks
_ELITES = 4  # candidates that go on to the next round
_FINAL = 0.3  # of the budget, for the finalists
_FINALISTS = (8, 4, 2)
_SPREAD, _NARROWING = 0.2, 0.6  # of new candidates about the elites, as a share of an interval
_LATER = 0.05  # the weight in a rank of a candidate that was drawn about the elites, and so is no fair sample

# Gives the values of some candidates on their first so many blocks.
Evaluate = Callable[[Mapping[Candidate, int]], dict[Candidate, np.ndarray]]


def first_blocks(problems: int) -> int:
    """Return the blocks before the first test: three or more, and each problem equally often if they are few."""
    return min(problems * math.ceil(3 / problems), 6)


def least_budget(problems: int) -> int:
    """Return the runs that the smallest race takes."""
    return 2 * FEWEST_CANDIDATES * first_blocks(problems)


def most_budget(problems: int, cells: int) -> int:
    """Return the runs up to which a race makes no more than so many cells."""
    first = first_blocks(problems)
    return int(cells / min(problems, first * 2 ** (_STEPS - 1)) * 2 * first / (1 - _FINAL))


@dataclasses.dataclass
class Race:
    """The candidates so far, each with its values by block."""

    space: Space
    evaluate: Evaluate
    rng: np.random.Generator
    values: dict[Candidate, np.ndarray] = dataclasses.field(default_factory=dict)
    _evenly_drawn: int = 0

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
            self._evenly_drawn = self._evenly_drawn or len(new)
            elites = self._raced([*elites, *new], first, self.spent + allowance, _STEPS)[:_ELITES]
        # The finalists are those that lasted longest. They share what is left, and then the better half does.
        scores = self.scores()
        alive = list(dict.fromkeys([*elites, *sorted(scores, key=lambda c: (-len(self.values[c]), scores[c]))]))
        for stage, size in enumerate(_FINALISTS):
            alive, allowance = alive[:size], (budget - self.spent) // (len(_FINALISTS) - stage)
            blocks = min(len(self.values[candidate]) for candidate in alive)
            while len(alive) > 1 and self._cost(alive, blocks + 1) <= allowance:
                blocks += 1
            alive = self._raced(alive, blocks, budget, 1)
        return alive[0]

    def _cost(self, candidates: list[Candidate], blocks: int) -> int:
        return sum(max(blocks - len(self.values.get(candidate, ())), 0) for candidate in candidates)

    def _raced(self, alive: list[Candidate], blocks: int, limit: int, steps: int) -> list[Candidate]:
        """Return the survivors, best first. Those that have met more blocks than the rest are not dropped yet."""
        for left in range(steps - 1, -1, -1):
            self.values |= self.evaluate({c: blocks for c in alive if self._cost([c], blocks)})
            ranks = self._ranks()
            behind = behind_the_best(np.transpose([ranks[c][:blocks] for c in alive]))
            order = np.argsort([self._score(ranks[c]) for c in alive], stable=True)
            alive = [alive[i] for i in order if not behind[i] or len(self.values[alive[i]]) > blocks]
            # Where the budget cannot carry all that are level with the best, the last of them go too.
            kept, blocks = list(alive), 2 * blocks
            while left and self._cost(kept, blocks) > (limit - self.spent) // left:
                kept.remove(next(c for c in reversed(kept) if self._cost([c], blocks)))
            if len(kept) < 2 or alive[0] not in kept:
                break
            alive = kept
        return alive

    def _ranks(self) -> dict[Candidate, np.ndarray]:
        """Return for each run the share of its problem's runs that did better."""
        lengths = np.array(list(map(len, self.values.values())))
        values, problem = np.concatenate(list(self.values.values())), np.concatenate(list(map(np.arange, lengths)))
        weights = np.repeat(np.where(np.arange(len(lengths)) < self._evenly_drawn, 1, _LATER) / lengths, lengths)
        problem, ranks = problem % len(self.space.problems), np.zeros(len(values))
        for own in (problem == number for number in np.unique(problem)):
            level = np.unique(values[own], return_inverse=True)[1]
            shares = np.bincount(level, weights[own]) / weights[own].sum()
            ranks[own] = (shares.cumsum() - shares / 2)[level]
        return dict(zip(self.values, np.split(ranks, lengths.cumsum()[:-1]), strict=True))

    def _score(self, ranks: np.ndarray) -> float:
        """Each problem counts alike, also where a candidate has met one more often."""
        problem = np.arange(len(ranks)) % len(self.space.problems)
        return float(np.mean(np.bincount(problem, ranks) / np.bincount(problem)))

    def scores(self) -> dict[Candidate, float]:
        """Return each candidate's mean rank, from 0 for the best to 1."""
        return {candidate: self._score(ranks) for candidate, ranks in self._ranks().items()}
