"""Refuses a part whose random numbers would be drawn once, when it is traced, and then be the same in every call."""

import dis
import inspect
import random
import sys
import types
from collections.abc import Callable, Iterator

import jax
import numpy as np
from jax.extend import core

from jqpso._checks import warn
from jqpso._core.numerics.random import Random
from jqpso._identity import Fingerprint
from jqpso._jax.jaxprs import equations
from jqpso._jax.stack import repeated_by
from jqpso._origins import origin_of_module

_GENERATORS = (np.random.Generator, np.random.RandomState, np.random.BitGenerator, random.Random)


def refuse_frozen_draws(name: str, trace: Callable[[], core.ClosedJaxpr]) -> core.ClosedJaxpr:
    """Return what `trace` traces, or raise a ValueError if that code draws from anything but the run's random numbers.

    Warn if it draws from those inside a loop or a `vmap`. That repeats them only within one call, which may be meant.
    """
    found: list[str] = []
    repeaters: list[str | None] = []

    def on_event(frame: types.FrameType, event: str, _: object) -> None:
        if event == "return" and not found and origin_of_module(frame.f_globals) == "user":
            found.extend(f"uses the generator {path}" for path, value in _named(frame) if _draws(path, value))
        elif event == "call" and frame.f_code is Random.words.__code__:
            repeaters.append(repeated_by(frame, refuse_frozen_draws.__code__))

    before = sys.getprofile()
    sys.setprofile(on_event)
    try:
        first = trace()
    finally:
        sys.setprofile(before)
    varying = [
        var for var, c in zip(first.jaxpr.constvars, first.consts, strict=True) if isinstance(c, jax.core.Tracer)
    ]
    if _has_fixed_key(first.jaxpr, varying):
        found.append("draws with a fixed JAX key")
    if not found and Fingerprint(first).digest != Fingerprint(trace()).digest:
        found.append("computes something else each time that it is traced, as a draw from NumPy or SciPy would")
    if found:
        raise ValueError(
            f"{name} {found[0]}. A part is traced once, so those numbers would be the same in every iteration and run. "
            "Draw from the part's `random` argument, as in random.uniform(*shape) or random.normal(*shape). If the "
            "numbers are meant to be fixed, make them outside the part."
        )
    if repeater := next(filter(None, repeaters), None):
        warn(
            f"{name} draws random numbers inside {repeater}, which traces its body once. So every pass gets the same "
            "numbers. Draw them beforehand, with one more axis for the passes."
        )
    return first


def _named(frame: types.FrameType) -> Iterator[tuple[str, object]]:
    """Yield what a function's code names, such as `np.random` and `np.random.rand`. No code runs to find those."""
    path, value, local = "", None, dict(frame.f_locals)
    for instruction in dis.get_instructions(frame.f_code):
        name = (
            instruction.argval[-1]
            if isinstance(instruction.argval, tuple) and instruction.argval
            else instruction.argval
        )
        if instruction.opname in ("LOAD_ATTR", "LOAD_METHOD"):
            path, value = f"{path}.{name}", inspect.getattr_static(value, name, None)
        elif instruction.opname == "LOAD_GLOBAL":
            path, value = name, frame.f_globals.get(name)
        elif "LOAD_FAST" in instruction.opname or instruction.opname == "LOAD_DEREF":
            path, value = name, local.get(name)
        else:
            path, value = "", None
        yield path, value


def _draws(path: str, value: object) -> bool:
    if type(value) in (types.MethodType, types.BuiltinMethodType):
        value = value.__self__  # type: ignore[attr-defined]
    is_maker = any(value is maker for maker in (np.random, random, np.random.default_rng, *_GENERATORS))
    return is_maker or issubclass(type(value), _GENERATORS) or path.endswith(".rvs")


def _has_fixed_key(jaxpr: core.Jaxpr, varying: list[core.Var]) -> bool:
    """Whether a program draws with a key that depends on none of its inputs."""
    known = {*jaxpr.invars, *varying}
    for equation in jaxpr.eqns:
        varies = [isinstance(atom, core.Var) and atom in known for atom in equation.invars]
        keys = [own for atom, own in zip(equation.invars, varies, strict=True) if _is_key(atom)]
        inner = list(core.jaxprs_in_params(equation.params))
        names = {one.primitive.name for one in (equation, *(e for program in inner for e in equations(program)))}
        if names & {"random_bits", "random_gamma"} and (
            not any(keys or varies) or (not keys and any(_has_fixed_key(program, []) for program in inner))
        ):
            return True
        known.update(equation.outvars if any(varies) else ())
    return False


def _is_key(atom: core.Var | core.Literal) -> bool:
    return jax.dtypes.issubdtype(getattr(atom.aval, "dtype", bool), jax.dtypes.prng_key)
