"""Explains the usual mistakes in a user's part, which would otherwise fail far from their cause."""

import contextlib
import dataclasses
from collections.abc import Iterator

import jax
import jax.numpy as jnp

from jqpso._core.algorithm import Follow, Guide, Part, Trial
from jqpso._core.state import Block, State
from jqpso._core.types import PyTree


@contextlib.contextmanager
def explained(name: str) -> Iterator[None]:
    """Add the remedy to an error that a part's method raises because it is traced."""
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


def check_returned(part: Part, method: str, result: PyTree) -> None:
    """Raise a TypeError if a method has returned the wrong kind of thing."""
    is_pair = isinstance(result, tuple | list) and len(result) == 2
    first = result[0] if is_pair else None
    match method:
        case "initialize" | "attract" | "jump" if result is None:
            wanted = "an array"
        case "steer" if not isinstance(result, Guide):
            wanted = "the guide, as in guide.replace(centre=...)"
        case "move" if not isinstance(result[0] if isinstance(result, tuple) and result else result, Block):
            wanted = "the block, as in block.replace(position=...), or a pair of that and its memory"
        case "propose" if not is_pair:
            wanted = "parts.Proposal(points)"
        case "prepare" if not isinstance(first, State):
            wanted = "a pair of the state and its memory"
        case "accept" if isinstance(part, Trial) and not isinstance(result, State):
            wanted = "the state"
        case "accept" if isinstance(part, Follow) and not isinstance(result, Block):
            wanted = "the block"
        case "select" if not isinstance(result, Block):
            wanted = "the block"
        case _:
            return
    got = "None" if result is None else "an array" if hasattr(result, "shape") else f"a {type(result).__name__}"
    raise TypeError(f"{type(part).__name__}.{method} must return {wanted}, but it returned {got}.")


def check_guide(guide: Guide, state: State, reads_centre: bool) -> None:
    """Raise a ValueError if `Steer` parts have left a guide that the built-in move cannot use."""
    batch = state.best_fun.ndim
    if (shape := jnp.shape(guide.coefficient))[batch:]:
        raise ValueError(
            "A Steer must set guide.coefficient to one number for the swarm, not to an array of shape "
            f"{shape[: len(shape) - batch]}. To vary α by particle or by coordinate, scale `usual` in a Jump."
        )
    if reads_centre and (shape := jnp.shape(guide.centre))[batch + 1 :]:
        raise ValueError(
            "A Steer must set guide.centre to one point [dim] for the swarm, not to an array of shape "
            f"{shape[: len(shape) - batch]}. To give each particle a centre of its own, write a Move."
        )
