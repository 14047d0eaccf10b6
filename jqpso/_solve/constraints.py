"""Constraints in SciPy's forms or as JAX functions: how far a point violates them, and the way back."""

import functools
import threading
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jqpso._checks import resolve, unknown
from jqpso._core.box import Box
from jqpso._core.node import Node, is_traced, static
from jqpso._solve.tracing import Traced, Untraceable, trace
from jqpso._solve.variables import Layout

_NEWTON_STEPS = 20


class Constraints(Node):
    """`lower <= fun(x) <= upper`, for all of the functions' outputs end to end.

    Attributes:
        equalities: The outputs whose bounds are equal.
    """

    funs: tuple[Traced, ...]
    lower: Any
    upper: Any
    equalities: tuple[int, ...] = static()

    def _outputs(self, x: Array) -> Array:
        return jnp.concatenate([jnp.ravel(jnp.asarray(fun(x), x.dtype)) for fun in self.funs])

    def _tolerance(self, dtype: Any) -> Array:
        """How far each output may be from an equality's value. Inequalities are exact."""
        relative = 1e-10 if dtype == jnp.float64 else 1e-5
        return jnp.where(self.lower == self.upper, relative * jnp.maximum(1, jnp.abs(self.lower)), 0).astype(dtype)

    def excess(self, x: Array) -> Array:
        """Return how far each output is outside its bounds. NaN is infinitely far."""
        outputs = self._outputs(x)
        excess = jnp.where(
            outputs < self.lower, self.lower - outputs, jnp.where(outputs > self.upper, outputs - self.upper, 0)
        )
        return jnp.where(jnp.isnan(outputs), jnp.inf, excess)

    def violation(self, x: Array) -> Array:
        """Return the sum of the excesses, which is zero for a feasible point."""
        excess = self.excess(x)
        return jnp.where(excess > self._tolerance(x.dtype), excess, 0).sum()

    def project(self, x: Array, box: Box, integer: Array | None) -> Array:
        """Move a point onto the equalities by Gauss-Newton steps, which no random search would ever hit."""
        if not self.equalities:
            return x
        rows = np.array(self.equalities)
        tolerance, finfo = self._tolerance(x.dtype)[rows], jnp.finfo(x.dtype)
        dot = functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST)

        def residual(x: Array) -> Array:
            return self._outputs(x)[rows] - jnp.asarray(self.lower)[rows]

        def step(carry: Any) -> Any:
            x, h, scale, steps = carry
            jacobian = jnp.nan_to_num(jax.jacfwd(residual)(x), posinf=0, neginf=0) * scale[None]
            gram = dot(jacobian, jacobian.T)
            gram += jnp.diag(16 * finfo.eps * jnp.diag(gram) + finfo.tiny**0.5)  # for redundant equalities
            weights = h / gram[0] if len(rows) == 1 else jnp.linalg.solve(gram, h)
            moved = x - jnp.nan_to_num(scale * dot(weights, jacobian))
            x = box.clip(moved)
            return x, residual(x), jnp.where(x == moved, scale, 0), steps + 1  # a variable stays at a wall

        def unmet(carry: Any) -> Array:
            return (jnp.abs(carry[1]) > tolerance).any() & (carry[3] < _NEWTON_STEPS)

        scale = box.width if integer is None else jnp.where(integer, 0, box.width)
        return lax.while_loop(unmet, step, (x, residual(x), scale, 0))[0]


def _linear(x: Any, matrix: Any) -> Array:
    return jnp.matmul(matrix, x, precision=lax.Precision.HIGHEST)


def _identity(x: Any) -> Any:
    return x


def _read(constraint: Any, dim: int) -> tuple[Callable[..., Any], tuple[Any, ...], Any, Any]:
    """Return one constraint's function, its further arguments and its bounds."""
    if isinstance(constraint, Mapping):
        for key in constraint.keys() - {"type", "fun", "args", "jac"}:
            raise ValueError(unknown("constraint key", key, ("type", "fun", "args", "jac")))
        if not callable(constraint.get("fun")):
            raise ValueError("A constraint given as a dict needs a function under 'fun'.")
        kind = resolve("constraint type", constraint.get("type"), ("ineq", "eq"))
        return constraint["fun"], tuple(constraint.get("args", ())), 0.0, np.inf if kind == "ineq" else 0.0
    if hasattr(constraint, "A"):
        matrix = np.atleast_2d(constraint.A.toarray() if hasattr(constraint.A, "toarray") else np.asarray(constraint.A))
        if matrix.shape[1] != dim:
            raise ValueError(f"A LinearConstraint has {matrix.shape[1]} columns, but there are {dim} variables.")
        return _linear, (matrix.astype(float),), constraint.lb, constraint.ub
    if hasattr(constraint, "lb"):
        return getattr(constraint, "fun", _identity), (), constraint.lb, constraint.ub
    if callable(constraint):
        return constraint, (), -np.inf, 0.0
    raise TypeError(
        "A constraint must be a function g with g(x) <= 0, a dict with 'type' and 'fun', or one of SciPy's "
        f"NonlinearConstraint, LinearConstraint and Bounds; not {constraint!r}."
    )


def read_constraints(given: Any, layout: Layout, box: Box, errors: list[BaseException]) -> Constraints | None:
    """Read the `constraints` argument. What a constraint raises in a compiled loop goes to `errors`."""
    given = list(given) if isinstance(given, list | tuple) else [] if given is None else [given]
    funs, bounds, dtype = [], [], box.lower.dtype
    for i, constraint in enumerate(given):
        fun, args, lower, upper = _read(constraint, box.dim)
        own_layout = Layout.flat(box.dim) if fun in (_linear, _identity) else layout
        try:
            traced = trace(fun, args, own_layout, dtype)
        except Untraceable:
            if is_traced((box, args)):
                raise
            traced = _called_back(fun, args, own_layout, box, errors)
        size = sum(leaf.size for leaf in jax.tree.leaves(traced.output.shapes))
        try:
            lower, upper = (np.broadcast_to(np.ravel(bound), size).astype(dtype) for bound in (lower, upper))
        except ValueError:
            raise ValueError(f"Constraint {i} returns {size} values, which its bounds do not match.") from None
        if not size or not (lower <= upper).all():
            raise ValueError(f"Constraint {i} must return values, and have bounds that are not reversed or NaN.")
        funs.append(traced)
        bounds.append((lower, upper))
    if not funs:
        return None
    lower, upper = np.concatenate(bounds, axis=1)
    return Constraints(tuple(funs), lower, upper, tuple(np.flatnonzero(lower == upper).tolist()))


def _called_back(fun: Callable[..., Any], args: Any, layout: Layout, box: Box, errors: list[BaseException]) -> Traced:
    """Make a constraint that JAX cannot trace callable from a compiled loop, with finite differences."""
    dtype, lock = box.lower.dtype, threading.Lock()

    def at(x: np.ndarray) -> np.ndarray:
        return np.ravel(np.asarray(fun(layout.unravel(x.copy()), *args), dtype))

    size = at(np.asarray(box.lower + box.width / 2)).size
    words = dtype.itemsize // 4

    # Floats travel as 32-bit words: on the thread that calls back, JAX would round them to float32.
    def on_host(bits: Any) -> np.ndarray:
        points = np.ascontiguousarray(bits).view(dtype).reshape(-1, box.dim)
        outputs = np.full((len(points), size), np.nan, dtype)
        with lock:
            try:
                outputs = outputs if errors else np.stack([at(point) for point in points])
            except BaseException as error:
                errors.append(error)
        return outputs.view(np.uint32).reshape(*bits.shape[:-2], size, words)

    @jax.custom_jvp
    def outputs(x: Array) -> Array:
        bits = lax.bitcast_convert_type(x, jnp.uint32).reshape(box.dim, words)
        shape = jax.ShapeDtypeStruct((size, words), jnp.uint32)
        bits = jax.pure_callback(on_host, shape, bits, vmap_method="expand_dims")
        return lax.bitcast_convert_type(bits if words > 1 else bits[:, 0], dtype)

    @outputs.defjvp
    def slope(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        (x,), here = primals, outputs(*primals)
        step = jnp.finfo(dtype).eps ** 0.5 * box.width * jnp.where(x > box.lower + box.width / 2, -1, 1)
        slopes = (jax.vmap(outputs)(x[None] + jnp.diag(step)) - here[None]) / jnp.where(step == 0, 1, step)[:, None]
        return here, jnp.matmul(tangents[0], slopes, precision=lax.Precision.HIGHEST)

    return trace(outputs, (), Layout.flat(box.dim), dtype, keep=False)
