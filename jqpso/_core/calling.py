"""Calls a part's methods: for one swarm at a time, and with the part's memory at hand."""

import contextlib
import functools
import inspect

import jax

from jqpso._core.algorithm import Algorithm, Part
from jqpso._core.batching import for_each_swarm, traced_for_one_swarm
from jqpso._core.fitness import with_fitness
from jqpso._core.frozen import refuse_frozen_draws
from jqpso._core.indexing import warn_of_indexed_block
from jqpso._core.mistakes import checked, explained
from jqpso._core.state import State
from jqpso._core.types import PyTree


def call(algorithm: Algorithm, place: int, method: str, state: State, args: PyTree, has_constraints: bool) -> PyTree:
    """Return what a method of one of the parts gives for each swarm of a tile, or for a single swarm."""
    part, batch = algorithm.parts[place], state.best_fun.shape
    one_swarm = functools.partial(_for_one_swarm, method, algorithm.is_uneven)

    def for_all_swarms(*args: PyTree) -> PyTree:
        if vars(type(part)).get("takes_batches"):
            return getattr(part, method)(*args)
        args = (part, state.memory[place] if state.memory else None, *args)
        if part.is_users and not jax.config.values["jax_disable_jit"]:
            name, lanes = f"{type(part).__name__}.{method}", batch[0] if batch else None
            program = refuse_frozen_draws(name, lambda: traced_for_one_swarm(one_swarm, args, lanes)[0])
            warn_of_indexed_block(name, program, args, len(state.position))
        with contextlib.nullcontext() if part.is_users else jax.numpy_rank_promotion("allow"):
            return for_each_swarm(one_swarm, args, *batch) if batch else one_swarm(*args)

    is_inherited = getattr(getattr(part, method), "__module__", None) == Part.__module__  # and so only compares values
    if has_constraints and (part.is_users or part.computes_with_values) and not is_inherited:
        values = next(arg for arg in args[::-1] if not isinstance(arg, State)) if method == "accept" else None
        result = with_fitness(for_all_swarms, state, args, values)
    else:
        result = for_all_swarms(*args)

    def counted(node: PyTree) -> PyTree:  # a tile's swarms count their iterations together
        return node.replace(iteration=state.iteration, iterations=state.iterations) if _is_state(node) else node

    return jax.tree.map(counted, result, is_leaf=_is_state)


def place_of_state(part: Part, method: str) -> int | None:
    """Return where a `Follow`'s method takes the state among its three usual arguments, if it asks for the state."""
    names = list(inspect.signature(getattr(part, method)).parameters)
    return names.index("state") if len(names) > 3 and "state" in names[:4] else None


def _is_state(node: PyTree) -> bool:
    return isinstance(node, State)


def _for_one_swarm(method: str, may_resize: bool, part: Part, memory: PyTree, *args: PyTree) -> PyTree:
    part = part.replace()
    if getattr(part, "memory", None) is None:  # unless the user has given that name to something else
        vars(part).setdefault("memory", memory)
    with explained(f"{type(part).__name__}.{method}", part, args):
        result = getattr(part, method)(*args)
    return checked(part, method, memory, args, result, may_resize) if part.is_users else result
