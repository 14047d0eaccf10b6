"""What `minimize` returns."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jqpso._core.node import Node, is_traced
from jqpso._solve.monitor import Progress, Status
from jqpso._solve.task import Task, infeasible_from
from jqpso._solve.variables import Layout

_MESSAGES = {
    Status.RUNNING: "Still running.",
    Status.ITERATIONS: "Stopped after the planned number of iterations.",
    Status.EVALUATIONS: "Stopped at the limit on evaluations (max_evaluations).",
    Status.TARGET: "Reached the target value.",
    Status.STALL: "Stalled: the best value did not improve for `stall` iterations.",
    Status.TIME: "Stopped at the time limit (max_time).",
    Status.CALLBACK: "Stopped by the callback.",
    Status.NO_FINITE_VALUE: "No finite value was seen: the objective was NaN or infinite at every point tried.",
    Status.INFEASIBLE: "No feasible point was found: x is the one that violates the constraints least (maxcv).",
    Status.UNBOUNDED: "The objective is unbounded: it is infinitely good at x.",
}


class Result(Node):
    """The outcome of a run. With `runs`, every field has a leading axis of that length.

    Attributes:
        x: The best point, in the form of the bounds.
        fun: The objective's value there; infinite if `x` is infeasible.
        nfev: The evaluations of the objective.
        nit: The iterations.
        status: Why the run stopped, as a number. `message` puts it in words.
        maxcv: The largest violation of a constraint at `x`.
        history: The best value at iterations 0, `history`, 2 × `history`, ... and at the end; or None.
        history_nfev: The evaluations spent by each of those.
    """

    x: Any
    fun: Any
    nfev: Any
    nit: Any
    status: Any
    maxcv: Any
    history: Any
    history_nfev: Any

    @property
    def success(self) -> Any:
        """Whether `x` is feasible, `fun` is finite, and no callback cut the run short.

        No stochastic search can tell whether it has found the global optimum.
        """
        return self.status < int(Status.CALLBACK)

    @property
    def message(self) -> Any:
        """Why the run stopped."""
        if is_traced(self.status):
            raise TypeError("A message is text, which cannot be traced: return the whole result, and read it there.")
        messages = np.array(list(_MESSAGES.values()))[np.asarray(self.status)]
        return messages if messages.ndim else str(messages)

    def __repr__(self) -> str:
        is_readable = isinstance(self.status, int | np.ndarray | jax.Array) and not is_traced(self.status)
        fields = {"message": self.message, "success": self.success} if is_readable else {}
        fields |= {name: getattr(self, name) for name in ("fun", "x", "nfev", "nit")}
        with np.printoptions(threshold=12, edgeitems=2):
            return "\n".join(
                f"{name:>8}: " + str(value).replace("\n", "\n" + " " * 10) for name, value in fields.items()
            )


def raw_result(task: Task, progress: Progress) -> Result:
    """Read a tile's result, with flat points and the batch axis last. NumPy arrays stay NumPy arrays."""
    state = progress.state
    xp: Any = np if isinstance(state.best_x, np.ndarray) else jnp
    x, merit, history = state.best_x, state.best_fun, progress.history.get("fun")
    status = xp.where(xp.isinf(merit), xp.where(merit > 0, Status.NO_FINITE_VALUE, Status.UNBOUNDED), progress.status)
    maxcv = xp.zeros_like(merit)
    if task.decodes:
        x, maxcv = _decode(task, x)
    if task.constraints is not None:
        floor = infeasible_from(merit.dtype)
        status = xp.where((merit >= floor) & (maxcv > 0), Status.INFEASIBLE, status)
        merit, history = jax.tree.map(lambda m: xp.where(m >= floor, np.inf, m), (merit, history))
    fun, history = jax.tree.map(lambda m: -m if task.maximize else m, (merit, history))
    return Result(x, fun, state.nfev, progress.nit, status, maxcv, history, progress.history.get("nfev"))


@jax.jit
def _decode_batch(task: Task, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    def one(x: jax.Array) -> tuple[jax.Array, jax.Array]:
        x = task.decode(x)
        return x, jnp.zeros((), x.dtype) if task.constraints is None else task.constraints.excess(x).max()

    return one(x) if x.ndim == 1 else jax.vmap(one, -1, -1)(x)


def _decode(task: Task, x: Any) -> Any:
    decoded = _decode_batch(task.replace(fun=None), x)
    return jax.device_get(decoded) if isinstance(x, np.ndarray) else decoded


def gather(tiles: list[Result], layout: Layout, runs: int | None, every: int | None) -> Result:
    """Join the tiles' raw results into one, as the user gets it."""

    def joined(*parts: Any) -> Any:
        if tiles[0].fun.ndim == 0:
            return np.stack(parts)
        return np.concatenate([np.moveaxis(part, -1, 0) for part in parts])[: runs or 1]

    result = jax.tree.map(joined, *tiles)
    if every is not None:
        # A run's curves stay at their last values from where it stopped.
        last = -(-result.nit // every)[:, None]
        over = np.arange(last.max() + 1)[None] >= last
        result = result.replace(
            history=np.where(over, result.fun[:, None], result.history[:, : over.shape[1]]),
            history_nfev=np.where(over, result.nfev[:, None], result.history_nfev[:, : over.shape[1]]),
        )
    if runs is None:
        result = jax.tree.map(lambda field: field[0], result)
        result = result.replace(nfev=int(result.nfev), nit=int(result.nit), status=int(result.status))
    return result.replace(x=layout.unravel(result.x))
