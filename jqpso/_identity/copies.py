"""Keeps JAX's 32-bit copies of the user's NumPy arrays up to date."""

import weakref

import jax
import numpy as np

from jqpso._identity.sources import Sources


def refresh_copies(code: object) -> None:
    """Call this before some code is traced.

    Without x64, JAX copies a 64-bit array once, and gives out that copy for as long as any program holds it. jqpso
    keeps programs, so a change of the array in place would never be seen.
    """
    if jax.dtypes.canonicalize_dtype(float) == np.float64:
        return
    for array in Sources({"": code}).arrays:
        if weakref.getweakrefcount(array) and array.dtype.kind in "iufc":  # which JAX's cache holds if it has a copy
            for copy in jax.make_jaxpr(lambda array=array: array)().consts:
                if isinstance(copy, np.ndarray) and copy.dtype != array.dtype:
                    np.asarray(copy)[...] = array
