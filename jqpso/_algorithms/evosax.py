"""Runs an algorithm of evosax in jqpso's loop. evosax itself is imported only by whoever names one of its classes."""

import dataclasses
import functools
import importlib
import inspect
import math
import re
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jqpso._checks import count, flag, resolve
from jqpso._core.algorithm import DEFAULT_SWARM_SIZE, Algorithm, Guide, Move, Rule, Sizing
from jqpso._core.box import Box
from jqpso._core.node import check_number, static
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
_ATTRIBUTES = ("elite_ratio", "std_ratio", "temperature", "use_negative_weights")  # which are set on a built algorithm
# Arguments that are functions. Some are chosen by name, from a module (or the class's own) and by a pattern.
_CHOICES = {
    "optimizer": ("optax", "(sgd|adam|adamw|adamax|nadam|rmsprop|adagrad|adadelta|lion)"),
    "fitness_shaping_fn": ("evosax.core.fitness_shaping", r"(\w+)_fitness_shaping_fn"),
    "alpha_schedule": (None, r"(\w+)_schedule"),
}
_FACTORS = {"optimizer": ("learning_rate",), "std_schedule": ("std_init", "std_decay")}  # others are made of numbers
_LEARNING_RATE = 1e-3  # of an optimizer that is chosen by name
_SCHEDULE_STEPS = 4096


class Generation(NamedTuple):
    """evosax's state, and the points `[particle, dim]` that it has asked for: as it sees them, and in the box."""

    state: PyTree
    asked: Array
    points: Array


class Evosax(Move):
    """Each iteration is one `ask` and one `tell`. The swarm's first points are the population, or give the mean.

    Attributes:
        arguments: Of the class's constructor, and attributes of its instances.
        params: In the place of its default parameters, and the numbers of its optimizer and its schedule.
    """

    kind: Any = static()
    arguments: tuple[tuple[str, object], ...] = static()
    params: dict[str, Numeric]

    @property
    def reads_position_fun(self) -> bool:
        return True

    def sizing(self, dim: int) -> Sizing:
        usual = DEFAULT_SWARM_SIZE if self._has_population else 4 + int(3 * math.log(dim))  # as in CMA-ES
        return Sizing(
            next(
                (n for n in range(usual, usual + _SIZES_TRIED) if not _fault(self.kind, self.arguments, n, dim)), usual
            )
        )

    def check(self, swarm_size: int, dim: int) -> None:
        if fault := _fault(self.kind, self.arguments, swarm_size, dim):
            raise ValueError(f"evosax's {self.kind.__name__} refuses {swarm_size} members in {dim} dimensions: {fault}")

    def init(self, state: State, box: Box) -> Generation:
        """Return zeros, of the types that the state has once it has been told something."""
        shapes = jax.eval_shape(self._first_generation, state.position, state.personal_best_fun)
        zeros = jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), shapes)
        return Generation(zeros, state.position, state.position)

    def prepare(self, state: State, memory: Generation, region: Region, random: Random) -> tuple[State, Generation]:
        strategy, params = self._strategy(*state.position.shape)
        tell_key, ask_key = jax.random.split(jax.random.wrap_key_data(jnp.stack(random.words()), impl="threefry2x32"))
        centre, unit = region.start.at(jnp.full(state.dim, 0.5)), region.start.width / _WIDTH
        funs = compressed(jnp.asarray(state.position_fun))  # several algorithms square them

        def typed(own: PyTree) -> PyTree:
            return jax.tree.map(lambda a, like: jnp.broadcast_to(a, like.shape).astype(like.dtype), own, memory.state)

        def seen(points: Array) -> Array:
            return (points - centre) / jnp.where(unit > 0, unit, 1)

        def started() -> PyTree:
            return typed(self._started(strategy, params, tell_key, seen(state.position), funs))

        def told() -> PyTree:
            beyond = seen(centre + unit * memory.asked) - seen(region.box.clip(centre + unit * memory.asked))
            penalised = funs + _penalty(funs, memory.asked, beyond)
            return typed(strategy.tell(tell_key, memory.asked, penalised, memory.state, params)[0])

        own = lax.cond(state.iteration == 1, started, told)
        asked, own = self._ask(strategy, params, ask_key, own, state.iterations)
        asked = asked.astype(centre.dtype)
        return state, Generation(typed(own), asked, region.box.clip(centre + unit * asked))

    def move(self, block: Block, guide: Guide, state: State, box: Box, random: Random) -> Block:
        return block.replace(position=guide.memory.points)

    @property
    def _has_population(self) -> bool:
        return "population" in inspect.signature(self.kind.init).parameters

    def _started(self, strategy: Any, params: PyTree, key: Array, x: Array, funs: Array) -> PyTree:
        return strategy.init(key, *((x, funs) if self._has_population else (x[funs.argmin()],)), params)

    def _strategy(self, size: int, dim: int) -> tuple[Any, PyTree]:
        attributes = {name: value for name, value in self.arguments if name in _ATTRIBUTES}
        arguments, params = {n: value for n, value in self.arguments if n not in attributes}, dict(self.params)
        if "sampling_fn" in inspect.signature(self.kind).parameters:
            arguments["sampling_fn"] = lambda key: _WIDTH * (jax.random.uniform(key, (dim,)) - 0.5)
        with jax.ensure_compile_time_eval():
            arguments = _with_callables(self.kind, arguments, params)
            strategy = self.kind(population_size=size, solution=jnp.zeros(dim), **arguments)
            vars(strategy).update(attributes)
            defaults = strategy.default_params
        typed = {name: jnp.asarray(value, jnp.result_type(getattr(defaults, name))) for name, value in params.items()}
        return strategy, defaults.replace(**typed)

    def _ask(self, strategy: Any, params: PyTree, key: Array, own: PyTree, iterations: Array) -> tuple[Array, PyTree]:
        """Diffusion evolution plans by a number of generations. Unless its user gives one, that is the run's."""
        if not hasattr(strategy, "num_generations") or "num_generations" in dict(self.arguments):
            return strategy.ask(key, own, params)
        shares = (own.generation_counter + jnp.arange(2)) / jnp.maximum(iterations - 1, 1)
        schedule = strategy.alpha_schedule(num_step=_SCHEDULE_STEPS)[::-1]
        alphas = jnp.interp(shares, jnp.linspace(0, 1, _SCHEDULE_STEPS), schedule)
        asked, new = strategy.ask(key, own.replace(generation_counter=0), params.replace(alphas=alphas))
        return asked, new.replace(generation_counter=own.generation_counter)

    def _first_generation(self, x: Array, funs: Array) -> PyTree:
        (strategy, params), key = self._strategy(*x.shape), jax.random.key(0)
        asked, own = strategy.ask(key, self._started(strategy, params, key, x, funs), params)
        return strategy.tell(key, asked, funs, own, params)[0]


@functools.lru_cache(256)
def _fault(kind: type, arguments: tuple[tuple[str, object], ...], size: int, dim: int) -> str | None:
    """Say why an algorithm cannot work at some sizes. Some say so themselves, and others fail in a generation."""
    try:
        jax.eval_shape(Evosax(kind, arguments, {})._first_generation, np.zeros((size, dim)), np.zeros(size))
    except (AssertionError, TypeError, ValueError) as error:
        return str(error)
    return None


def _penalty(funs: Array, asked: Array, beyond: Array) -> Array:
    """Return `[particle]` what is added to the value of a point that was clipped by `beyond [particle, dim]`.

    It is measured by the spread of the generation's points and values, in the manner of Hansen's boundary handling for
    CMA-ES. Reflection would give the function mirror images of its minimum, between which a search is torn.
    """
    ordered, n, finfo = jnp.sort(funs), len(funs), jnp.finfo(funs.dtype)
    spread = jnp.maximum(ordered[3 * n // 4] - ordered[n // 4], finfo.eps**0.5 * jnp.abs(ordered[n // 2]))
    distances = (beyond**2 / jnp.maximum(asked.var(0), finfo.eps**2)).mean(1)
    return compressed(jnp.where(distances > 0, jnp.where(spread > 0, spread, 1) * distances, 0))


def is_evosax(given: object) -> bool:
    """Whether it is one of evosax's algorithms, or a subclass of one."""
    return isinstance(given, type) and any(base.__module__ == "evosax.algorithms.base" for base in given.__mro__)


def _defaults(kind: type) -> dict[str, tuple[str, Any]]:
    """Return each option's default, and what it sets: an `argument`, an `attribute` or a `param`."""
    parameters = [p for p in inspect.signature(kind).parameters.values() if p.name not in _SUPPLIED]
    if needed := [p.name for p in parameters if p.default is p.empty and p.kind is p.POSITIONAL_OR_KEYWORD]:
        raise ValueError(
            f"evosax's {kind.__name__} cannot run here: it needs {', '.join(needed)}, and jqpso supplies only the size "
            "of one population."
        )
    part = Evosax(kind, (), {})
    strategy, params = part._strategy(part.sizing(_SAMPLE_DIM).usual, _SAMPLE_DIM)
    found = {name: ("attribute", getattr(strategy, name)) for name in _ATTRIBUTES if hasattr(strategy, name)}
    for field in dataclasses.fields(params):
        if isinstance(value := getattr(params, field.name), int | float | jax.Array) and not np.ndim(value):
            found[field.name] = ("param", np.asarray(value).item())
    for p in parameters:
        if isinstance(p.default, int | float) or p.name == "num_latent_dims":
            found[p.name] = ("argument", 1 if p.default is None else p.default)
        elif p.name in _CHOICES:
            found[p.name] = ("argument", "")
        found |= {name: ("param", 1.0) for name in _FACTORS.get(p.name, ()) if name not in found}
    return found


def evosax_options(kind: type) -> list[str]:
    """Return the names of all that can be set. Refuse a class that cannot run."""
    return list(_defaults(kind))


def from_evosax(kind: type, **options: Any) -> Algorithm:
    """Return the algorithm that runs an evosax class, with some of its `evosax_options`."""
    defaults, arguments, params = _defaults(kind) if options else {}, [], {}
    for name, value in options.items():
        role, default = defaults[name]
        if isinstance(default, str):
            _named(kind, name, value)
        elif isinstance(default, int):
            value = flag(name, value) if isinstance(default, bool) else count(name, value, least=0)
        else:
            check_number(name, value, low=-np.inf)
        if role == "param":
            params[name] = value
        else:
            arguments.append((name, value))
    return Algorithm(Rule(), (Evosax(kind, tuple(arguments), params),), None, "synchronous", "clip")


def _named(kind: type, option: str, name: str) -> Any:
    """Return the function of evosax or of optax that an option names."""
    module, pattern = _CHOICES[option]
    members = vars(importlib.import_module(module or kind.__module__))
    known = {found[1]: value for key, value in members.items() if (found := re.fullmatch(pattern, key))}
    return known[resolve(option, name, known)]


def _with_callables(kind: type, arguments: dict[str, Any], params: dict[str, Any]) -> dict[str, Any]:
    """Return the constructor's arguments with functions in the place of names, and of the `_FACTORS` among `params`."""
    import optax

    usual = inspect.signature(kind).parameters
    arguments = {name: _named(kind, name, value) if name in _CHOICES else value for name, value in arguments.items()}
    if "optimizer" in arguments or ("optimizer" in usual and "learning_rate" in params):
        has_moments = "ScaleByAdamState" in repr(usual["optimizer"].default.init(0.0))
        build = arguments.get("optimizer", optax.adam if has_moments else optax.sgd)
        arguments["optimizer"] = build(params.pop("learning_rate", _LEARNING_RATE))
    if "std_schedule" in usual and params.keys() & _FACTORS["std_schedule"]:
        first, decay = params.pop("std_init", 1.0), params.pop("std_decay", 1.0)
        arguments["std_schedule"] = lambda generation: first * decay**generation
    return arguments
