"""Makes the arrays that a traced function read into data, so that new ones compile nothing."""

from collections.abc import Sequence

import jax
import numpy as np
from jax import lax
from jax.extend import core

from jqpso._core.types import ArrayLike
from jqpso._jax.jaxprs import bind

Atom = core.Var | core.Literal


def lift_constants(closed: core.ClosedJaxpr) -> tuple[core.Jaxpr, tuple[ArrayLike, ...]]:
    """Make a program's constant arrays its last inputs, and return them.

    XLA would have done two things with them, had they stayed constants: compute once what depends on them alone,
    and multiply by a reciprocal where they divide. Both are done here, so that data cost no speed.
    """
    jaxpr = closed.jaxpr
    known = dict(zip(jaxpr.constvars, closed.consts, strict=True))
    remaining = []
    for equation in jaxpr.eqns:
        inputs = list(dict.fromkeys(_variables(equation.invars)))
        grows = _size(equation.outvars) > _size(inputs)
        if inputs and all(var in known for var in inputs) and not equation.effects and not grows:
            values = [known[atom] if isinstance(atom, core.Var) else atom.val for atom in equation.invars]
            known.update(zip(equation.outvars, bind(equation, values), strict=True))
        elif equation.primitive is lax.div_p and _is_known_real(divisor := equation.invars[1], known):
            known[reciprocal := core.Var(divisor.aval)] = lax.reciprocal(known[divisor])
            product = {"primitive": lax.mul_p, "params": _parameters_of_mul()}
            remaining.append(equation.replace(invars=[equation.invars[0], reciprocal], **product))
        else:
            remaining.append(equation)
    used = _variables([*(atom for equation in remaining for atom in equation.invars), *jaxpr.outvars])
    lifted = [var for var in dict.fromkeys(used) if var in known]
    jaxpr = jaxpr.replace(constvars=[], invars=[*jaxpr.invars, *lifted], eqns=remaining)
    return jaxpr, tuple(known[var] if isinstance(known[var], jax.Array) else np.array(known[var]) for var in lifted)


def _variables(atoms: Sequence[Atom]) -> list[core.Var]:
    return [atom for atom in atoms if not isinstance(atom, core.Literal)]


def _size(atoms: Sequence[Atom]) -> int:
    return sum(getattr(atom.aval, "size", 0) for atom in atoms)


def _is_known_real(atom: Atom, known: dict[core.Var, ArrayLike]) -> bool:
    return (
        not isinstance(atom, core.Literal)
        and atom in known
        and jax.dtypes.issubdtype(getattr(atom.aval, "dtype", bool), np.floating)
    )


def _parameters_of_mul() -> dict[str, object]:
    return jax.make_jaxpr(lax.mul)(1.0, 1.0).jaxpr.eqns[0].params
