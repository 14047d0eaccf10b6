"""Lets a compiled loop call a constraint that JAX cannot trace. Its slopes are finite differences."""

import threading

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jqpso._core.box import Box
from jqpso._jax.jaxprs import outside_transformations
from jqpso._problem.function import UserFunction
from jqpso._problem.tracing.program import Traced
from jqpso._problem.tracing.trace import trace
from jqpso._problem.variables.layout import Layout


def call_back(function: UserFunction, box: Box, errors: list[BaseException]) -> Traced:
    """Return a program that calls `function`. What it raises goes to `errors`, since a loop cannot raise."""
    dtype, lock = box.lower.dtype, threading.Lock()

    with outside_transformations():
        size = np.size(function(np.asarray(box.lower + box.width / 2)))
    words = dtype.itemsize // 4

    # Floats travel as 32-bit words: on the thread that calls back, JAX would round them to float32.
    def on_host(bits: np.ndarray) -> np.ndarray:
        points = np.ascontiguousarray(bits).view(dtype).reshape(-1, box.dim)
        outputs = np.full((len(points), size), np.nan, dtype)
        with lock, jax.enable_x64(words == 2):
            try:
                outputs = outputs if errors else np.stack([function(point) for point in points]).astype(dtype)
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

    return trace(outputs, (), Layout.flat(box.dim), dtype).traced
