"""The named algorithms and their options."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec

from jqpso._checks import unknown
from jqpso._core.algorithm import Algorithm, Part

P = ParamSpec("P")

BUILDERS: dict[str, Callable[..., Algorithm]] = {}


class UnknownOption(TypeError):
    """A builder, an option that it lacks, and those that it has."""

    def __str__(self) -> str:
        builder, name, options = self.args
        return unknown(f"{builder} option", name, options)


def built(builder: Callable[..., object], options: dict[str, Any]) -> Algorithm:
    """Call a builder, which may be a user's."""
    if not isinstance(algorithm := builder(**options), Algorithm):
        raise TypeError(
            f"{getattr(builder, '__name__', builder)} must return an Algorithm, such as jqpso.qpso(parts=[...]), "
            f"but it returned {type(algorithm).__name__}."
        )
    return algorithm


def named(
    extends: Callable[..., Algorithm] | None = None, without: tuple[str, ...] = ()
) -> Callable[[Callable[P, Algorithm]], Callable[P, Algorithm]]:
    """Register a builder under its name. Its `**options` are those of the builder that it `extends`."""

    def register(builder: Callable[P, Algorithm]) -> Callable[P, Algorithm]:
        signature = inspect.signature(builder)
        options = {name: p for name, p in signature.parameters.items() if p.kind is not p.VAR_KEYWORD}
        if extends is not None:
            options |= {
                name: p for name, p in inspect.signature(extends).parameters.items() if name not in (*options, *without)
            }

        @functools.wraps(builder)
        def build(*args: P.args, **kwargs: P.kwargs) -> Algorithm:
            for name in kwargs.keys() - options.keys():
                raise UnknownOption(builder.__name__, name, tuple(options))
            if isinstance(part := kwargs.get("parts"), Part):
                raise TypeError(f"parts must be a list, even of one part: write parts=[{type(part).__name__}(...)].")
            return builder(*args, **kwargs)

        vars(build)["__signature__"] = signature.replace(parameters=list(options.values()))
        BUILDERS[builder.__name__] = build
        return build

    return register


@functools.cache
def defaults(name: str) -> dict[str, Any]:
    """Return an algorithm's options that a spec can set, each with its default."""
    parameters = inspect.signature(BUILDERS[name]).parameters
    return {option: p.default for option, p in parameters.items() if option not in ("parts", "alpha")}
