"""Runs an algorithm of evosax in jqpso's loop. evosax itself is imported only by whoever names one of its classes."""

import dataclasses
import inspect
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jqpso._algorithms.reflection import Reflection
from jqpso._core.algorithm import DEFAULT_SWARM_SIZE, Algorithm, Guide, Move, Rule, Sizing
from jqpso._core.box import Box
from jqpso._core.node import static
from jqpso._core.numerics.elementary import compressed
from jqpso._core.numerics.random import Random
from jqpso._core.region import Region
from jqpso._core.state import Block, State
from jqpso._core.types import Numeric, PyTree

# evosax sees the start range as this wide, about zero. Its usual first deviation, 1, is then a fifth of the range.
_WIDTH = 5.0
_SUPPLIED = ("population_size", "solution", "sampling_fn")
_SIZES_TRIED = 12  # from the usual population upwards: some algorithms need an even one, or a multiple of their groups
_SAMPLE_DIM = 10


class Generation(NamedTuple):
    """evosax's state, and the points `[particle, dim]` that it has asked for: as it sees them, and in the box."""

    state: PyTree
    asked: Array
    points: Array


class Evosax(Move):
    """Each iteration is one `ask` and one `tell`. The swarm's first points are the population, or give the mean.

    Attributes:
        arguments: Of the class's constructor.
        params: In the place of its default parameters.
    """

    kind: Any = static()
    arguments: tuple[tuple[str, object], ...] = static()
    params: dict[str, Numeric]

    @property
    def reads_position_fun(self) -> bool:
        return True

    def sizing(self, dim: int) -> Sizing:
        usual = DEFAULT_SWARM_SIZE if self._has_population else 4 + int(3 * math.log(dim))  # as in CMA-ES
        return Sizing(next((n for n in range(usual, usual + _SIZES_TRIED) if not self._fault(n, dim)), usual))

    def check(self, swarm_size: int, dim: int) -> None:
        if fault := self._fault(swarm_size, dim):
            raise ValueError(f"evosax's {self.kind.__name__} refuses {swarm_size} members in {dim} dimensions: {fault}")

    def init(self, state: State, box: Box) -> Generation:
        """Return zeros, of the types that the state has once it has been told something."""
        (strategy, params), key = self._strategy(*state.position.shape), jax.random.key(0)

        def first_generation(x: Array, funs: Array) -> PyTree:
            asked, own = strategy.ask(key, self._started(strategy, params, key, x, funs), params)
            return strategy.tell(key, asked, funs, own, params)[0]

        shapes = jax.eval_shape(first_generation, state.position, state.personal_best_fun)
        zeros = jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), shapes)
        return Generation(zeros, state.position, state.position)

    def prepare(self, state: State, memory: Generation, region: Region, random: Random) -> tuple[State, Generation]:
        (strategy, params), walls = self._strategy(*state.position.shape), Reflection.about(region)
        tell_key, ask_key = jax.random.split(jax.random.wrap_key_data(jnp.stack(random.words()), impl="threefry2x32"))
        centre, unit = region.start.at(jnp.full(state.dim, 0.5)), region.start.width / _WIDTH
        funs = compressed(jnp.asarray(state.position_fun))  # several algorithms square them

        def typed(own: PyTree) -> PyTree:
            return jax.tree.map(lambda a, like: jnp.broadcast_to(a, like.shape).astype(like.dtype), own, memory.state)

        def started() -> PyTree:
            x = (walls.unfold(state.position) - centre) / jnp.where(unit > 0, unit, 1)
            return typed(self._started(strategy, params, tell_key, x, funs))

        def told() -> PyTree:
            return typed(strategy.tell(tell_key, memory.asked, funs, memory.state, params)[0])

        asked, own = strategy.ask(ask_key, lax.cond(state.iteration == 1, started, told), params)
        asked = asked.astype(centre.dtype)
        return state, Generation(typed(own), asked, walls.fold(centre + unit * asked))

    def move(self, block: Block, guide: Guide, state: State, box: Box, random: Random) -> Block:
        return block.replace(position=guide.memory.points)

    @property
    def _has_population(self) -> bool:
        return "population" in inspect.signature(self.kind.init).parameters

    def _started(self, strategy: Any, params: PyTree, key: Array, x: Array, funs: Array) -> PyTree:
        return strategy.init(key, *((x, funs) if self._has_population else (x[funs.argmin()],)), params)

    def _strategy(self, size: int, dim: int) -> tuple[Any, PyTree]:
        arguments = dict(self.arguments)
        if "sampling_fn" in inspect.signature(self.kind).parameters:
            arguments["sampling_fn"] = lambda key: _WIDTH * (jax.random.uniform(key, (dim,)) - 0.5)
        with jax.ensure_compile_time_eval():
            strategy = self.kind(population_size=size, solution=jnp.zeros(dim), **arguments)
            defaults = strategy.default_params
        return strategy, defaults.replace(**self.params)

    def _fault(self, size: int, dim: int) -> str | None:
        try:
            self._strategy(size, dim)
        except (AssertionError, ValueError) as error:
            return str(error)
        return None


def is_evosax(given: object) -> bool:
    """Whether it is one of evosax's algorithms, or a subclass of one."""
    return isinstance(given, type) and any(base.__module__ == "evosax.algorithms.base" for base in given.__mro__)


def evosax_options(kind: type) -> list[str]:
    """Return the numbers that can be set: of the constructor, and of the parameters. Refuse a class that cannot run."""
    parameters = [p for p in inspect.signature(kind).parameters.values() if p.name not in _SUPPLIED]
    if needed := [p.name for p in parameters if p.default is p.empty and p.kind is p.POSITIONAL_OR_KEYWORD]:
        raise ValueError(
            f"evosax's {kind.__name__} cannot run here: it needs {', '.join(needed)}, and jqpso supplies only the size "
            "of one population."
        )
    part = Evosax(kind, (), {})
    params = part._strategy(part.sizing(_SAMPLE_DIM).usual, _SAMPLE_DIM)[1]
    values = {field.name: getattr(params, field.name) for field in dataclasses.fields(params)}
    numbers = [name for name, value in values.items() if isinstance(value, float | jax.Array) and not np.ndim(value)]
    return [p.name for p in parameters if isinstance(p.default, int | float)] + numbers


def from_evosax(kind: type, **options: Numeric) -> Algorithm:
    """Return the algorithm that runs an evosax class, with some of its `evosax_options`."""
    names = inspect.signature(kind).parameters
    arguments = tuple((name, value) for name, value in options.items() if name in names)
    params = {name: value for name, value in options.items() if name not in names}
    return Algorithm(Rule(), (Evosax(kind, arguments, params),), None, "synchronous", "clip")
