"""Explains the usual mistakes in a user's part, which would otherwise fail far from their cause, or not at all."""

import contextlib
import dataclasses
import traceback
from collections.abc import Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jqpso._checks import warn
from jqpso._core.algorithm import Algorithm, Follow, Guide, Part, Trial
from jqpso._core.box import Box
from jqpso._core.state import Block, State
from jqpso._core.types import PyTree
from jqpso._origins import origin_of_module

# What a part must do before it can use a field that may be None.
_REMEDIES = {
    "velocity": "Particles have a velocity only in PSO, or if the class of a Move sets has_velocity = True.",
    "position_fun": "To keep the values at the positions, set reads_position_fun = True in the part's class.",
    "memory": "To give the part a memory, define the method init(self, state, box), which returns the first one.",
    "max_evaluations": "This run has no budget. state.progress is the share of the run that is done, in any run.",
    "size": (
        "To read the number of particles, use state.swarm_size. To change it, define the method sizing(self, dim), "
        "and return parts.Sizing(usual, fewest=...) with the first and the smallest size of the swarm."
    ),
}


@contextlib.contextmanager
def explained(name: str, part: Part, args: Sequence[PyTree]) -> Iterator[None]:
    """Add the remedy to an error that a part's method raises because it is traced, or because a field is None."""
    try:
        yield
    except jax.errors.JAXTypeError as error:
        error.add_note(
            f"JAX traces {name}, so its arguments and its part's fields have no values yet. Use jax.numpy in place of "
            "NumPy and math, and jnp.where in place of `if`. If Python must read a field, mark it with parts.static()."
        )
        raise
    except dataclasses.FrozenInstanceError as error:
        error.add_note(
            f"{name} cannot change a part, a guide, a block or a state. Return a changed copy, as in "
            "guide.replace(centre=...). To keep a value between iterations, define the methods init and prepare."
        )
        raise
    except (TypeError, ValueError, AttributeError, IndexError) as error:
        frames = (frame for frame, _ in traceback.walk_tb(error.__traceback__))
        named = {
            word for frame in frames if origin_of_module(frame.f_globals) == "user" for word in frame.f_code.co_names
        }
        holders = [part, *(arg for arg in args if isinstance(arg, State | Block))]
        missing = [key for key in _REMEDIES if key in named and any(vars(one).get(key, 0) is None for one in holders)]
        if not missing or "None" not in str(error):
            raise
        remedies = " ".join(_REMEDIES[key] for key in missing)
        raise TypeError(f"{name} uses {' or '.join(missing)}, which is None. {remedies}") from error


def checked(
    part: Part, method: str, memory: PyTree, args: Sequence[PyTree], result: PyTree, may_resize: bool
) -> PyTree:
    """Return what a method has returned, in the types that the loop carries. Raise a TypeError if it does not fit."""
    name = f"{type(part).__name__}.{method}"
    if wanted := _wanted(part, method, result):
        got = "None" if result is None else "an array" if hasattr(result, "shape") else f"a {type(result).__name__}"
        raise TypeError(f"{name} must return {wanted}, but it returned {got}.")
    if method == "steer":
        return result.replace(memory=_conformed(name, "its memory", result.memory, memory))
    swarm = result[0] if _is_pair(result) else result
    if method == "init" or not isinstance(swarm, State | Block):
        return result
    given = next(arg for arg in args if type(arg) is type(swarm))
    changed = {key: new for key, new in vars(swarm).items() if new is not vars(given)[key]}
    for key, new in changed.items():
        is_undeclared = vars(given)[key] is None or (key == "size" and not may_resize)
        if vars(given)[key] is None and isinstance(swarm, State):
            raise TypeError(f"{name} sets state.{key}, which this algorithm does not keep. {_REMEDIES.get(key, '')}")
        if is_undeclared and key in ("size", "velocity"):
            warn(f"{name} sets the {key} without declaring that. {_REMEDIES[key]}")
        if method != "move" and new is not None and vars(given)[key] is not None:
            changed[key] = _conformed(name, f"the {key}", new, vars(given)[key])
    swarm = swarm.replace(**changed)
    return (swarm, _conformed(name, "its memory", result[1], memory)) if _is_pair(result) else swarm


def _is_pair(result: PyTree) -> bool:
    return isinstance(result, tuple | list) and len(result) == 2


def _wanted(part: Part, method: str, result: PyTree) -> str | None:
    """Say what a method should have returned, if it has returned the wrong kind of thing."""
    first = result[0] if _is_pair(result) else result
    match method:
        case "initialize" | "attract" | "jump" if result is None:
            return "an array"
        case "steer" if not isinstance(result, Guide):
            return "the guide, as in guide.replace(centre=...)"
        case "move" if not isinstance(first, Block):
            return "the block, as in block.replace(position=...), or a pair of that and its memory"
        case "propose" if not _is_pair(result):
            return "parts.Proposal(points)"
        case "prepare" if not (_is_pair(result) and isinstance(first, State)):
            return "a pair of the state and its memory"
        case "accept" if isinstance(part, Trial) and not isinstance(first, State):
            return "the state, or a pair of that and its memory"
        case "accept" | "select" if (method == "select" or isinstance(part, Follow)) and not isinstance(first, Block):
            return "the block, or a pair of that and its memory"
    return None


def _conformed(name: str, what: str, new: PyTree, old: PyTree) -> PyTree:
    """Return `new` in the types of `old`, which it replaces. JAX's loops refuse any other."""

    def form(tree: PyTree) -> str:
        return str(jax.tree.map(lambda leaf: f"{jax.typeof(leaf).dtype}{list(jnp.shape(leaf))}", tree)).replace("'", "")

    def fits(leaf: PyTree, like: PyTree) -> bool:
        is_rounded = jnp.issubdtype(jax.typeof(leaf).dtype, np.inexact) > jnp.issubdtype(
            jax.typeof(like).dtype, np.inexact
        )
        return jnp.shape(leaf) == jnp.shape(like) and (not is_rounded or jax.typeof(like).weak_type)

    def typed(leaf: PyTree, like: PyTree) -> PyTree:
        is_kept = getattr(leaf, "dtype", None) == jax.typeof(like).dtype or jax.typeof(like).weak_type
        return leaf if is_kept else jnp.asarray(leaf, like.dtype)

    if len({jax.tree.structure(new), jax.tree.structure(old)}) == 1 and jax.tree.all(jax.tree.map(fits, new, old)):
        return jax.tree.map(typed, new, old)
    if what != "its memory":
        remedy = "The state's arrays keep their shapes and types. To use fewer particles, set state.size to an integer."
    elif old is None:
        remedy = _REMEDIES["memory"]
    else:
        remedy = "A memory keeps its shapes and types, so have init return those: 0.0 for a real number, and not 0."
    raise TypeError(f"{name} turns {what} from {form(old)} into {form(new)}. {remedy}")


def check_guide(guide: Guide, particles: int, state: State, reads_centre: bool) -> None:
    """Raise a ValueError if `Steer` parts have left a guide that the built-in move cannot use."""
    for key in ("coefficient", "offset", "leaders", "centre")[: 3 + reads_centre]:
        if (array := getattr(guide, key)) is None:
            continue
        shape = jnp.shape(array)[: jnp.ndim(array) - state.best_fun.ndim]
        full = (particles,) if key == "coefficient" and len(shape) == 1 else (particles, state.dim)
        if len(shape) > 2 or any(
            length not in (1, most) for length, most in zip(shape[::-1], full[::-1], strict=False)
        ):
            usual = "one number, an array [particle]" if key == "coefficient" else "one point [dim]"
            raise ValueError(
                f"A Steer must set guide.{key} to {usual}, or an array [particle, dim] = {(particles, state.dim)}, but "
                f"it has the shape {shape}. An axis of length 1 stands for all particles or all variables."
            )


def check_points(part: Part, given: Array, like: Array) -> None:
    """Raise a ValueError unless a part has returned one point, or one jump, for each particle of a block."""
    if (jnp.shape(given), jnp.result_type(given)) != (like.shape, like.dtype):
        shape = jnp.shape(given)[: jnp.ndim(given) + 2 - like.ndim]
        raise ValueError(
            f"{type(part).__name__} must return {like.dtype} of shape [n, dim] = {like.shape[:2]}, not "
            f"{jnp.result_type(given)} of shape {shape}."
        )


def check_proposed(part: Part, points: Array, state: State, block_size: int | None) -> None:
    """Raise a ValueError unless a part has proposed points for the swarm, or for each particle of a block."""
    leading = 1 if block_size is None else 2  # the axes before that of the variables
    if points.shape[leading:] != state.best_x.shape or block_size not in (None, len(points)):
        expected, shape = ("[k, dim]", "[n, k, dim]")[leading - 1], points.shape[: points.ndim - state.nfev.ndim]
        raise ValueError(f"{type(part).__name__} must propose points {expected}, not of shape {shape}.")


def check_state(algorithm: Algorithm, box: Box, state: State) -> None:
    """Raise an error unless a state is of one swarm of an algorithm in a box."""
    if not isinstance(algorithm, Algorithm):
        raise TypeError(f"algorithm must be built first, as in jqpso.qpso(); got {algorithm!r}.")
    if state.best_x.shape != (box.dim,):
        raise ValueError(
            f"The state's points have shape {state.best_x.shape}, but the problem has {box.dim} variables. For a batch "
            "of states, use jax.vmap."
        )
    structure = (len(state.memory) or len(algorithm.parts), state.velocity is not None, state.restart is not None)
    if structure != (len(algorithm.parts), algorithm.has_velocity, algorithm.restart is not None):
        raise ValueError("The state was made by an algorithm with other parts than this one.")


def warned_of_nans(algorithm: Algorithm, state: State) -> State:
    """Give the `nan_warning` of a state that is not being traced, and return the state."""
    if not isinstance(state.nan_from, jax.core.Tracer) and (warning := nan_warning(algorithm, state)):
        warn(warning)
    return state


def with_nans_noted(state: State, place: int, arrays: PyTree, used: Array | None = None) -> State:
    """Note in the state that a part has returned numbers that are not finite, unless an earlier part has.

    Args:
        used: `[n, ..., *batch]` Which rows of the arrays count, or None for all.
    """
    if state.nan_from is None:
        return state
    batch_ndim, nan_from = state.nan_from.ndim, state.nan_from
    for array in map(jnp.asarray, jax.tree.leaves(arrays)):
        is_bad = ~jnp.isfinite(array)
        if used is not None:
            is_bad = is_bad.any(tuple(range(used.ndim - batch_ndim, array.ndim - batch_ndim))) & used
        nan_from = jnp.where(is_bad.any(tuple(range(is_bad.ndim - batch_ndim))) & (nan_from < 0), place, nan_from)
    return state.replace(nan_from=nan_from)


def nan_warning(algorithm: Algorithm, state: State) -> str | None:
    """Return a warning if a part has returned NaN in any of the swarms of a state."""
    places = [] if state.nan_from is None else [place for place in np.unique(state.nan_from) if place >= 0]
    if not places:
        return None
    names = " and ".join(type(algorithm.parts[place]).__name__ for place in places)
    return (
        f"The part {names} returned NaN or an infinite number. Such a coordinate counts as having left the box, so the "
        "results are not those of your formula. Keep the arguments of roots and logarithms positive. Allow for values "
        "that are infinite, and for a flat or collapsed swarm, in which a ratio is 0 / 0."
    )
