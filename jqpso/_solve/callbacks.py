"""Calls `minimize`'s callback in whichever form it has: jqpso's own, or one of those that SciPy's solvers use."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from jqpso._runs.result import Result

_FORMS = (
    "callback(result) gets the Result so far, whose best point is result.x. SciPy's forms work too: "
    "(intermediate_result), (xk), (xk, convergence), (xk, state), (x, f, context) and (x, f, accept)."
)


class _Point(np.ndarray):
    """The best point, for an argument named `x` or `xk`. It has the result's fields too, in case those were meant."""

    result: Result | None = None

    def __getattr__(self, name: str) -> Any:
        return (
            object.__getattribute__(self, name)
            if name.startswith("_") or not self.result
            else getattr(self.result, name)
        )

    def __getitem__(self, key: Any) -> Any:
        return self.result[key] if isinstance(key, str) and self.result else np.asarray(self)[key]

    def __array_wrap__(self, array: np.ndarray, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()]

    def __repr__(self) -> str:
        return repr(np.asarray(self))


def arguments(callback: Callable[..., object]) -> list[str]:
    """Return the names of the arguments that a callback is given."""
    try:
        parameters = list(inspect.signature(callback).parameters.values())
    except ValueError:  # a built-in method, such as list.append
        return ["result"]
    if [p.name for p in parameters] == ["intermediate_result"]:
        return ["intermediate_result"]
    by_place = [p for p in parameters if p.kind <= p.VAR_POSITIONAL]
    required = [p for p in by_place if p.default is p.empty and p.kind is not p.VAR_POSITIONAL]
    names = [p.name for p in required or by_place[:1]]
    return (
        [*names, "convergence"]
        if len(names) == 1 and "convergence" in {p.name for p in parameters} - {*names}
        else names
    )


def _is_keyword(callback: Callable[..., object], name: str) -> bool:
    return inspect.signature(callback).parameters[name].kind is not inspect.Parameter.POSITIONAL_ONLY


def adapted(callback: Callable[..., object]) -> Callable[[Result, float], bool]:
    """Return a function of the result and the share of the run that is done, which says whether to stop."""
    if not callable(callback):
        raise TypeError(f"callback must be callable, not {callback!r}.")
    if not 1 <= len(names := arguments(callback)) <= 3:
        raise TypeError(f"The callback takes {len(names)} arguments. {_FORMS}")

    def call(result: Result, share: float) -> object:
        match names:
            case ["intermediate_result"]:
                return callback(intermediate_result=result)
            case ["x" | "xk"] if isinstance(result.x, np.ndarray):
                (point := result.x.copy().view(_Point)).result = result
                return callback(point)
            case [_]:
                return callback(result)
            case [_, "convergence"] if _is_keyword(callback, "convergence"):
                return callback(result.x, convergence=share)
            case [_, "state" | "result" | "res"]:
                return callback(result.x, result)
            case [_, "f" | "fun" | "fx"]:
                return callback(result.x, result.fun)
            case [_, _]:
                return callback(result.x, share)
        return callback(result.x, result.fun, names[2].startswith("accept") or 0)

    def stops(result: Result, share: float) -> bool:
        try:
            returned = np.asarray(call(result, share))
        except StopIteration:
            return True
        except (TypeError, ValueError, AttributeError, LookupError) as error:
            is_for_a_point = isinstance(error, TypeError) or hasattr(np.ndarray, getattr(error, "name", None) or "")
            if is_for_a_point and "'Result'" in str(error):
                raise TypeError(f"The callback failed on its argument: {error}. {_FORMS}") from error
            error.add_note(_FORMS)
            raise
        return bool(returned.size and returned.all())

    return stops
