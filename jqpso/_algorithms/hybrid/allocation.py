"""Shares out the evaluations among the default's searches."""

import jax.numpy as jnp
from jax import Array

from jqpso._algorithms.hybrid.strategy import Context
from jqpso._core.types import Numeric, PyTree

# These are evaluations per variable, and shares of all evaluations. They were tuned on BBOB's instances 1 to 64.
_HEAD_START = 100  # that descents and STEP have to themselves: a population needs more than that to be of use
_BESIDE_A_DESCENT = 0.3  # which the populations get after that, while a descent or STEP goes ahead of them
_FIRST_EVOLUTION = 900  # during which the first two runs of xNES go ahead of the swarm
_SQP_FIRST, _SQP_SHARE = 600, 0.85  # under constraints, descents get this share until they have spent so many


def allocate(
    share: Numeric, memories: dict[str, PyTree], spent: dict[str, Array], context: Context
) -> dict[str, Array]:
    """Decide which searches have points in the next round.

    A descent that is urgent goes ahead of all, then STEP, and then the first runs of xNES. After that all take
    part in each round. Other descents do so while they are within their `share` of the evaluations.

    Args:
        memories, spent: By search, its memory and the points that it has asked for so far.
    """
    state, no = context.state, jnp.zeros(context.state.nfev.shape, bool)
    points = {name: count.astype(state.best_fun.dtype) for name, count in spent.items()}
    total, descents, lines = sum(points.values()), points.get("descents", 0), points.get("lines", 0)
    is_urgent = has_lines = is_first = no
    if "descents" in memories:
        is_urgent = memories["descents"].starts.is_urgent(state.best_fun, context.tally.fun)
    if "lines" in memories:
        has_lines = ~is_urgent & jnp.isfinite(context.tally.fun) & (memories["lines"].axis < state.dim)
    if "descents" in memories and context.region.limits is not None:
        is_urgent |= ~has_lines & (descents < jnp.minimum(_SQP_SHARE * total, _SQP_FIRST * state.dim))
    if "xnes" in memories:
        is_first = (memories["xnes"].run.number <= 1) & (points["xnes"] < _FIRST_EVOLUTION * state.dim)
    are_behind = (total >= _HEAD_START * state.dim) & (total - descents - lines < _BESIDE_A_DESCENT * total)
    populations = ~(is_urgent | has_lines) | are_behind
    others = populations & ~is_first
    probes = others | (populations & (context.tally.agreeing > 0))  # agreement must not come before them
    is_alone = not memories.keys() & {"swarm", "xnes", "probes"}
    in_share = populations & ~has_lines & ((descents < share * total) | is_alone)
    return {
        "descents": is_urgent | in_share,
        "lines": has_lines,
        "probes": probes,
        "swarm": others,
        "xnes": populations,
    }
