"""The digests by which a sweep of jqpso 0.1 knows a user's objective."""

import ast
import contextlib
import hashlib
import inspect
import linecache
import textwrap
from collections.abc import Sequence
from types import ModuleType
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jqpso._core.types import AnyFunction
from jqpso._problem.hosting import Host
from jqpso._problem.tracing.trace import Trace


def program_text(trace: Trace) -> str:
    """Return a trace in StableHLO. The newest JAX leaves large constants out of that."""
    flat, outputs = core.jaxpr_as_fun(trace.whole), jax.tree.structure(trace.traced.program.outputs)
    x = np.zeros(trace.whole.in_avals[0].shape, trace.whole.in_avals[0].dtype)
    return jax.jit(lambda x, data: jax.tree.unflatten(outputs, flat(x, *data))).lower(x, trace.traced.data).as_text()


def source_digest(function: AnyFunction, inner: Any, modules: Sequence[ModuleType], program: str | None) -> str:
    """Sum up an objective by its source, and by its `program_text` or else by its modules and some of its values.

    Args:
        inner: The function without its wrappers.
        modules: The user's modules that it draws on.
    """
    pieces: list[object] = [program]
    for source in [inner if inspect.isroutine(inner) else type(inner), *(modules if program is None else [])]:
        with contextlib.suppress(OSError, TypeError, SyntaxError):
            linecache.checkcache(inspect.getsourcefile(source))
            pieces.append(ast.dump(ast.parse(textwrap.dedent(inspect.getsource(source)))))
    if program is None:
        bound = function.fun if isinstance(function, Host) else function
        values = [
            *getattr(bound, "args", ()),
            *getattr(bound, "keywords", {}).values(),
            *getattr(inner, "__dict__", {}).values(),
        ]
        if inspect.isfunction(inner):
            reach = inspect.getclosurevars(inner)
            values += [*reach.nonlocals.values(), *reach.globals.values(), inner.__code__.co_code.hex()]
        pieces += [np.asarray(value).tobytes() for value in values if isinstance(value, float | str | np.ndarray)]
    return hashlib.sha256(repr(pieces).encode()).hexdigest()[:16]
