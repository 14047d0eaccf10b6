"""Measures the terms that a traced function adds up. Where they cancel, its rounding errors go with their size."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from jqpso._jax.jaxprs import bind
from jqpso._problem.tracing.program import Traced

_SUMS = ("add", "sub", "reduce_sum", "cumsum", "dot_general", "scan", "while", "cond")
_SAMPLES = 4  # sets of directions, since in one the changes may cancel too
_MOST_DIRECTIONS = 101  # a larger array repeats them


def size_of_terms(traced: Traced, x: Array) -> Array:
    """Return how fast each output changes when every term changes by a share of itself, each in a random direction."""

    def outputs(shares: Array) -> Array:
        inputs = (x, *traced.data, *traced.constants)
        leaves = _evaluated(traced.program.jaxpr, (), inputs, shares, np.random.default_rng(0))
        return jnp.concatenate([jnp.ravel(leaf).astype(x.dtype) for leaf in leaves])

    return jnp.nan_to_num(jnp.abs(jax.jacfwd(outputs)(jnp.zeros(_SAMPLES, x.dtype))), posinf=0).max(1)


def _evaluated(
    jaxpr: core.Jaxpr, consts: Sequence[Any], inputs: Sequence[Any], shares: Array, rng: np.random.Generator
) -> list[Array]:
    """Evaluate a program with its terms changed. A loop or a branch takes its inputs for terms."""
    known = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*consts, *inputs), strict=True))

    def read(atom: core.Var | core.Literal) -> Any:
        return atom.val if isinstance(atom, core.Literal) else known[atom]

    def changed(term: Any) -> Any:
        if not jax.dtypes.issubdtype(dtype := jax.typeof(term).dtype, np.floating):
            return term
        directions = rng.uniform(-1, 1, (min(jnp.size(term), _MOST_DIRECTIONS), _SAMPLES))
        return term * jnp.resize(1 + (directions * shares[None]).sum(1), jnp.shape(term)).astype(dtype)

    for equation in jaxpr.eqns:
        values, name = list(map(read, equation.invars)), equation.primitive.name
        if name == "jit":
            results = _evaluated(equation.params["jaxpr"].jaxpr, equation.params["jaxpr"].consts, values, shares, rng)
        else:
            results = bind(equation, list(map(changed, values)) if name in _SUMS else values)
        known.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))
