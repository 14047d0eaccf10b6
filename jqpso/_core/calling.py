"""Calls a part's methods: for one swarm at a time, and with the part's memory at hand."""

import contextlib
import functools

import jax

from jqpso._core.algorithm import Part
from jqpso._core.batching import for_each_swarm, traced_for_one_swarm
from jqpso._core.frozen import refuse_frozen_draws
from jqpso._core.mistakes import check_returned, explained
from jqpso._core.types import PyTree
from jqpso._origins import origin_of_class


def call(part: Part, method: str, memory: PyTree, args: tuple[PyTree, ...], batch: tuple[int, ...]) -> PyTree:
    """Return what a method gives for each swarm of a batch, whose axis is the last of all arrays."""
    if vars(type(part)).get("takes_batches"):
        return getattr(part, method)(*args)
    one_swarm, args = functools.partial(_call, method), (part, memory, *args)
    if (is_users := origin_of_class(type(part)) != "jqpso") and not jax.config.values["jax_disable_jit"]:
        name = f"{type(part).__name__}.{method}"
        refuse_frozen_draws(name, lambda: traced_for_one_swarm(one_swarm, args, batch[0] if batch else None)[0])
    with contextlib.nullcontext() if is_users else jax.numpy_rank_promotion("allow"):
        return for_each_swarm(one_swarm, args, *batch) if batch else one_swarm(*args)


def _call(method: str, part: Part, memory: PyTree, *args: PyTree) -> PyTree:
    part = part.replace()
    if getattr(part, "memory", None) is None:  # unless the user has given that name to something else
        vars(part).setdefault("memory", memory)
    with explained(f"{type(part).__name__}.{method}"):
        result = getattr(part, method)(*args)
    check_returned(part, method, result)
    return result
