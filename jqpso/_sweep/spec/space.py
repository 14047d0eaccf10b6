"""Reads a spec for tuning: the problems to be good at, and the options to search. It makes the cells of a race."""

import contextlib
import dataclasses
import json
from collections.abc import Container, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from jqpso._checks import unknown
from jqpso._core.types import DType
from jqpso._sweep.spec.axes import TOGETHER, Grid, respelt, validate
from jqpso._sweep.spec.cells import SETTINGS, Cell
from jqpso._sweep.spec.expand import Maker, Spec, SpecLike, read_grid, read_header
from jqpso._sweep.spec.intervals import Choices, Interval
from jqpso._sweep.store.results import Settings

Candidate = tuple[object, ...]  # a value for each option that is tuned
_TRIES = 30  # draws for each candidate that is wanted


class Space:
    """A checked spec for tuning.

    Attributes:
        options: What is tuned.
        method: The algorithm with its options that are fixed.
        problems: The settings of each, in the order in which a race meets them.
        defaults: The values that the tuned options have by default; the middle of its range for one that has none.
    """

    def __init__(self, spec: SpecLike, dtype: DType | None) -> None:
        header, folders = read_header(spec, dtype)
        if len(header.grid) > 1:
            raise ValueError("Tuning takes one [[grid]]. For several problems, write problem = [{ ... }, { ... }].")
        self.header = header.model_copy(update={"history": False, "diversity": False, "study": None, "control": None})
        self._maker = Maker(Spec(self.header, [], {}), folders)
        table = _with_its_method(header.grid[0])
        known = self._maker.known_in(table)
        table = respelt(table, (*known, *TOGETHER, "args"))
        builder = self._maker.builder(table["algorithm"])
        own = [
            key for key in table if key in ("swarm_size", *builder.options) or (key in known and key not in SETTINGS)
        ]
        for key in own if not builder.takes_any else ():
            if key not in (usual := ("swarm_size", *builder.options)):
                raise ValueError(unknown(f"option of {builder.name}", key, usual))
        self.options: dict[str, Interval | Choices] = {}
        self.method: Settings = {key: table.pop(key) for key in ("algorithm", "label") if key in table}
        for key in own:
            self._add(key, table.pop(key), key in ("swarm_size", "order") or type(builder.options.get(key)) is int)
        for key in table.keys() & SETTINGS:
            if isinstance(table[key], Mapping) and "low" in table[key]:
                raise ValueError(f"{key} is part of the problem, so it cannot be an interval: only options are tuned.")
        problems = list(read_grid(table, known))
        if not self.options:
            raise ValueError(
                f"There is nothing to tune: give an option of {builder.name} an interval such as {{ low = 0.2, high = "
                f"1.6 }}, or a list of choices. Its options are {', '.join(['swarm_size', *builder.options])}."
            )
        self.defaults = {key: option.at(0.5) for key, option in self.options.items() if builder.requires(key)}
        self._name = builder.name
        self._find_problems(problems)

    def _add(self, key: str, given: object, is_whole: bool) -> None:
        if isinstance(given, Mapping) and not {"start", "stop", "count"} & set(given):
            interval = validate(Interval, respelt(given, Interval.model_fields), f"In the interval of {key}: ")
            self.options[key] = interval.checked(
                key, (is_whole and interval.low % 1 == interval.high % 1 == 0) or key == "swarm_size"
            )
        elif len(values := list(dict.fromkeys(one[key] for one in Grid({key: given}, [key])))) > 1:
            self.options[key] = Choices(values)
        else:
            self.method[key] = values[0]

    def _find_problems(self, problems: list[Settings]) -> None:
        """Check them, and the ends of every option. Problems that stand twice count once."""
        if sizes := self.options.get("swarm_size"):
            if not all("max_evaluations" in problem for problem in problems):
                raise ValueError(
                    "To tune swarm_size, give max_evaluations: else a larger swarm just gets more of them."
                )
            most = sizes.high if isinstance(sizes, Interval) else max(sizes.values)  # type: ignore[type-var]
            problems = [{"capacity": most} | problem for problem in problems]  # so that the sizes share a compilation
        self.problems, rng = problems, np.random.default_rng(self.header.seed)
        for key, option in self.options.items():
            for value in (option.at(0), option.at(1)) if isinstance(option, Interval) else option.values:
                shares = [*rng.random((_TRIES, len(self.options))), *np.outer([0, 1], np.ones(len(self.options)))]
                others = [self.settings(self._at(share)) for share in shares]
                sound = next((one for one in others if self._is_sound(one | {key: value})), others[0])
                cells = [self.cell(sound | {key: value}, problem, 1) for problem in problems]  # or say what is wrong
        distinct = list({cell.id: problem for cell, problem in zip(cells, problems, strict=True)}.values())
        self.problems, self.sample = [distinct[i] for i in rng.permutation(len(distinct))], sound | {key: value}

    def _at(self, shares: Sequence[float] | np.ndarray) -> Candidate:
        return tuple(option.at(float(share)) for option, share in zip(self.options.values(), shares, strict=True))

    def settings(self, candidate: Candidate) -> Settings:
        """Return a candidate's values by name."""
        return dict(zip(self.options, candidate, strict=True))

    def _is_sound(self, options: Settings) -> bool:
        with contextlib.suppress(ValueError):
            return bool([self.cell(options, problem, 1) for problem in self.problems])
        return False

    def cell(self, options: Settings, problem: Settings, runs: int) -> Cell:
        """Make the cell of the method with some options. A swarm larger than the problem's `capacity` goes without."""
        if "swarm_size" in self.options and "swarm_size" not in options:
            problem = {key: value for key, value in problem.items() if key != "capacity"}
        try:
            return self._maker.cell(problem | self.method | options | {"runs": runs})
        except TypeError as error:
            raise ValueError(str(error)) from error

    def cells(self, options: Settings, blocks: int) -> list[Cell]:
        """Return the cells of the first so many blocks. Block b is run b // P of problem b % P."""
        runs = (len(range(i, blocks, len(self.problems))) for i in range(len(self.problems)))
        cells = [self.cell(options, problem, n) for problem, n in zip(self.problems, runs, strict=True) if n]
        # The race and the confirmation take all blocks for independent, so no two problems share a stream.
        return (
            [dataclasses.replace(c, stream=f"problem {i}") for i, c in enumerate(cells)] if self.problems[1:] else cells
        )

    def spec(self, cells: list[Cell], tuning: Settings | None, **header: object) -> Spec:
        """Return the spec of some cells, with changes to its header."""
        own = {cell.id: self._maker.spec.own[cell.id] for cell in cells if cell.id in self._maker.spec.own}
        header_ = self.header.model_copy(update=header)
        return dataclasses.replace(self._maker.spec, header=header_, cells=cells, own=own, tuning=tuning)

    def draw(
        self, count: int, rng: np.random.Generator, elites: list[Candidate], spread: float, known: Container[Candidate]
    ) -> list[Candidate]:
        """Return up to `count` new candidates that the algorithm accepts: about the elites, or else evenly."""
        found: dict[Candidate, None] = {}
        for _ in range(_TRIES):
            for candidate in self._about(count, rng, elites, spread) if elites else self._evenly(count, rng):
                if candidate not in known and candidate not in found and self._is_sound(self.settings(candidate)):
                    found[candidate] = None
                if len(found) == count:
                    return list(found)
        return list(found)

    def _evenly(self, count: int, rng: np.random.Generator) -> Iterator[Candidate]:
        """A Latin hypercube."""
        strata = rng.permuted(np.tile(np.arange(count), (len(self.options), 1)), axis=1).T
        return map(self._at, (strata + rng.random(strata.shape)) / count)

    def _about(
        self, count: int, rng: np.random.Generator, elites: list[Candidate], spread: float
    ) -> Iterator[Candidate]:
        def changed(option: Interval | Choices, value: Any) -> object:
            if isinstance(option, Interval):
                return option.at(
                    1 - abs((option.share_of(value) + spread * rng.normal()) % 2 - 1)
                )  # mirrored at the ends
            return option.at(rng.random()) if rng.random() < 2 * spread else value

        weights = np.arange(len(elites), 0, -1)
        for parent in rng.choice(len(elites), count, p=weights / weights.sum()):
            yield tuple(map(changed, self.options.values(), elites[parent]))

    def entry(self, options: Settings) -> str:
        """Write the method with some options as a line of a spec."""
        pairs = self.method | {"algorithm": self._name} | options
        values = (
            f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in pairs.items() if value is not None
        )
        return f"method = [{{ {', '.join(values)} }}]"


def _with_its_method(table: Settings) -> Settings:
    """Return a grid with the keys of its one `method` among its own, and one algorithm."""
    table = respelt(table, ("algorithm", "method"))
    methods = table.pop("method", {})
    methods = methods if isinstance(methods, list | tuple) else [methods]
    table |= respelt(methods[0], ["algorithm"]) if methods and isinstance(methods[0], Mapping) else {}
    if "algorithm" not in table:
        raise ValueError("The key 'algorithm' is missing." + " A solver cannot be tuned." * ("solver" in table))
    algorithms = table["algorithm"] if isinstance(table["algorithm"], list | tuple) else [table["algorithm"]]
    if len(algorithms) != 1 or len(methods) != 1:
        raise ValueError("Tuning takes one algorithm. Tune each by itself, and then compare them in a sweep.")
    return table | {"algorithm": algorithms[0]}
