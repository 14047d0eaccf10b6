"""The algorithms that a spec names: built in, or the user's own."""

import contextlib
import dataclasses
import functools
import hashlib
import inspect
import re
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from jqpso._algorithms.registry import BUILDERS, UnknownOption, built, defaults
from jqpso._checks import resolve
from jqpso._core.algorithm import Algorithm
from jqpso._core.box import Box
from jqpso._core.loop import Start, first_state, next_state, stages_of
from jqpso._core.problem import Problem
from jqpso._core.types import DType, PyTree
from jqpso._engine.devices import precision
from jqpso._functions.standard import sphere
from jqpso._problem.tracing.program import Fingerprint, equations
from jqpso._sweep.spec.modules import imported, name_of
from jqpso._sweep.spec.objectives import source_digest
from jqpso._sweep.store.results import Settings

REQUIRED, WHEN_GIVEN = object(), object()  # in the place of a default
_PROBE = "_which_options"
_LANES = 7


@dataclasses.dataclass(frozen=True, eq=False)
class Builder:
    """What makes a cell's algorithm.

    Attributes:
        options: Each with its default.
        takes_any: Whether it has `**options` that lead nowhere known.
    """

    name: str
    build: Callable[..., object]
    options: Settings
    takes_any: bool = False

    @property
    def is_own(self) -> bool:
        """Whether it is the user's."""
        return self.name not in BUILDERS

    def requires(self, option: str) -> bool:
        """Whether an option has no default."""
        return self.options.get(option) is REQUIRED


@functools.cache
def _built_in(name: str) -> Builder:
    return Builder(name, BUILDERS[name], defaults(name))


def find(given: object, folders: list[Path]) -> Builder:
    """Return the builder that a spec's `algorithm` stands for."""
    name = None
    if isinstance(given, str) and ":" in given:
        name, given = imported("algorithm", given, folders)
    for known, builder in BUILDERS.items():
        if given is builder:
            return _built_in(known)
    if isinstance(algorithm := given, Algorithm):
        return Builder(name or _describe(algorithm), lambda: algorithm, {})
    if callable(given):
        return _own(name or name_of(given), given)
    if name is not None:
        raise ValueError(f"{name} must be a function that returns an Algorithm, but it is a {type(given).__name__}.")
    try:
        return _built_in(resolve("algorithm", given, BUILDERS))
    except ValueError as error:
        raise ValueError(f"{error} An algorithm of your own is written 'my_module:my_variant'.") from None


def _describe(algorithm: Algorithm) -> str:
    """Name an algorithm by its parts, and a digest of its settings."""
    kinds = [type(part).__name__ for part in (algorithm.move, *algorithm.parts) if type(part).__name__ != "Rule"]
    digest = hashlib.sha256(re.sub(r" at 0x\w+", "", repr(algorithm)).encode()).hexdigest()
    return f"{'+'.join(kinds)}:{digest[:6]}"


def _own(name: str, build: Callable[..., object]) -> Builder:
    parameters = inspect.signature(build).parameters.values()
    options = {
        p.name: REQUIRED if p.default is p.empty else p.default if _is_scalar(p.default) else WHEN_GIVEN
        for p in parameters
        if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)
    }
    if not any(p.kind is p.VAR_KEYWORD for p in parameters):
        return Builder(name, build, options)
    # Where `**options` go to a built-in algorithm, that says which it takes.
    with contextlib.suppress(Exception):
        try:
            build(**{option: 1 for option, default in options.items() if default is REQUIRED}, **{_PROBE: None})
        except UnknownOption as error:
            return Builder(name, build, dict.fromkeys(defaults(error.args[0]), WHEN_GIVEN) | options)
    return Builder(name, build, options, takes_any=True)


def _is_scalar(value: object) -> bool:
    return value is None or isinstance(value, int | str) or (isinstance(value, float) and np.isfinite(value))


class Own(NamedTuple):
    """A user's algorithm, and a digest of the program that it traces to, without its numbers."""

    algorithm: Algorithm
    code: str

    @property
    def identity(self) -> str:
        """All that its runs depend on."""
        return f"{self.code} {[float(number) for number in jax.tree.leaves(self.algorithm)]}"


class Tracer:
    """Traces users' algorithms, which checks them and shows all the code and data that they use."""

    def __init__(self, dtype: DType) -> None:
        self._dtype = dtype
        self._codes: dict[Hashable, str] = {}
        self._structures: dict[str, PyTree] = {}

    def __call__(self, algorithm: Algorithm, dim: int, swarm_size: int) -> Own:
        numbers, structure = jax.tree.flatten(algorithm)
        for number in numbers:
            if np.ndim(number) or np.asarray(number).dtype.kind not in "biuf":
                raise ValueError(f"A part's field holds {number!r}, which is no single number: mark it `static()`.")
        if (key := (structure, dim, swarm_size)) not in self._codes:
            self._codes[key] = self._code(algorithm, dim, swarm_size)
        # Equal programs share a compilation, even if a builder makes its classes anew in each call.
        structure = self._structures.setdefault(self._codes[key], structure)
        return Own(jax.tree.unflatten(structure, numbers), self._codes[key])

    def _code(self, algorithm: Algorithm, dim: int, swarm_size: int) -> str:
        def iteration(algorithm: Algorithm, box: Box, key: jax.Array, effort: jax.Array) -> PyTree:
            problem, start = Problem(sphere, box), Start.of(algorithm, key, swarm_size, effort, effort, None)
            stages = stages_of(algorithm, problem, start.capacity, (_LANES,), self._dtype)
            return next_state(stages, problem, first_state(stages, problem, start))

        numbers = jax.tree.map(lambda number: np.asarray(number, self._dtype), algorithm)
        with precision(self._dtype):
            program = jax.make_jaxpr(iteration)(numbers, Box(0, 1, dim), np.zeros((2, _LANES), np.uint32), 1)
        pieces: list[object] = [Fingerprint(program).digest]
        if any("callback" in equation.primitive.name for equation in equations(program.jaxpr)):  # which no trace shows
            pieces += [source_digest(part, None) for part in algorithm.parts]  # type: ignore[arg-type]
        return hashlib.sha256(repr(pieces).encode()).hexdigest()[:16]


def algorithm_of(settings: Settings) -> Algorithm:
    """Build the built-in algorithm of a cell."""
    name = settings["algorithm"]
    return built(BUILDERS[name], {option: settings[option] for option in defaults(name)})
