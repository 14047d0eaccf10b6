"""What a checkpoint holds, and how its runs are made ready to go on."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jqpso._algorithms.hybrid.agreement import Tally
from jqpso._algorithms.hybrid.portfolio import carried_over
from jqpso._core.algorithm import Algorithm
from jqpso._core.types import Numeric, PathLike
from jqpso._engine.devices import precision
from jqpso._engine.job import MOST, Job
from jqpso._engine.monitor import Progress, Status
from jqpso._formats.default import as_it_was, defaults
from jqpso._solve import checkpoint
from jqpso._solve.options import AlgorithmLike, read_algorithm


class Checkpoint(NamedTuple):
    """What a checkpoint of `minimize` or `AskTell` holds.

    Attributes:
        tiles: Empty if the first points have not all been evaluated.
        since: What has been evaluated since their last iteration.
    """

    path: PathLike
    tiles: list[Progress]
    since: Any
    header: dict[str, Any]

    @classmethod
    def of_minimize(cls, path: PathLike | None) -> "Checkpoint | None":
        """Read a checkpoint, if there is something to carry on from. An empty file only reserves its name."""
        if path is None or not Path(path).exists() or (Path(path).is_file() and not Path(path).stat().st_size):
            return None
        tiles, header = checkpoint.read(path, "minimize")
        return cls(path, tiles, tiles.pop() if isinstance(tiles[-1], dict) else {}, header)

    @property
    def is_old(self) -> bool:
        """Whether jqpso 0.1 started the run, which then goes on counting its evaluations as that version did."""
        return self.header["format"] == 1 or self.header.get("started_in_format") == 1

    def earlier_default(self, given: AlgorithmLike | None, has_constraints: bool) -> Algorithm | None:
        """Return the earlier default solver that wrote it, in a call with some `algorithm`; or None if none did."""
        if not self.is_old or self.header.get("is_converted"):
            return None
        if given is not None:
            return as_it_was(read_algorithm(given))
        has_searches = not self.tiles or any(isinstance(memory, Tally) for memory in self.tiles[0].state.memory)
        return defaults()[has_constraints if has_searches else 2]


class Effort(NamedTuple):
    """What may change when a run carries on.

    Attributes:
        polish: The evaluations that are kept from the `budget` for that, or None.
        is_open_ended: Whether the run was to stop by itself.
    """

    iterations: int
    budget: int | None
    polish: int | None = None
    is_open_ended: bool = False
    batch_size: int = 1

    @classmethod
    def of(cls, job: Job, polish: Numeric | None, batch_size: int) -> "Effort":
        """Return a job's."""
        numbers = jax.tree.map(int, (job.start.iterations, job.start.max_evaluations, polish))
        return cls._make([*numbers, bool(job.monitor.until_converged), batch_size])

    @classmethod
    def stored(cls, stored: Checkpoint, now: "Effort") -> "Effort":
        """Return a checkpoint's. One of format 1 has no more than its state says."""
        if "plan" in stored.header or not stored.tiles:
            return cls(**stored.header.get("plan", now._asdict()))
        state = stored.tiles[0].state
        budget = None if state.max_evaluations is None else int(state.max_evaluations.max())
        return cls(int(state.iterations), budget)

    def allows(self, now: "Effort", stored: Checkpoint) -> bool:
        """Whether a run with this effort may go on with another: if that gives it more than it had, or has spent."""
        if self.budget is None or now.budget is None:
            return self.budget is now.budget and now.iterations >= self.iterations
        if self.is_open_ended and all(tile.nit.max() <= now.iterations for tile in stored.tiles):
            return all(tile.state.nfev.max() <= now.budget for tile in stored.tiles)
        return now.iterations >= self.iterations and now.budget >= self.budget


def extended(progress: Progress, job: Job) -> Progress:
    """Give stored runs the job's budget. Those that had spent theirs, or were to stop by themselves, go on."""
    state, status, start = progress.state, progress.status, job.start
    budget = MOST if start.max_evaluations is None else start.max_evaluations
    may_go_on = np.isin(status, (Status.RUNNING, Status.ITERATIONS, Status.EVALUATIONS))
    may_go_on |= (status == Status.AGREED) & (job.monitor.until_converged == 0)
    goes_on = may_go_on & (state.nfev < budget) & (state.iteration < start.iterations)
    new = state.replace(iterations=np.asarray(start.iterations, np.int32))
    if state.max_evaluations is not None:
        new = new.replace(max_evaluations=np.where(goes_on, budget, state.max_evaluations).astype(state.nfev.dtype))
    if state.restart is not None:  # whose schedule runs from a share of the budget
        shrinks = np.where(goes_on, np.asarray(new.progress) / np.maximum(state.progress, 1e-30), 1)
        born = (state.restart.born_progress * shrinks).astype(state.best_fun.dtype)
        new = new.replace(restart=state.restart._replace(born_progress=born))
    history = {name: np.resize(rows, (job.monitor.samples, *rows.shape[1:])) for name, rows in progress.history.items()}
    now = np.where(goes_on, Status.RUNNING, np.where(status, status, Status.EVALUATIONS))
    return progress.replace(state=new, status=now.astype(np.int32), history=history)


def carried_on(
    stored: Checkpoint, job: Job, effort: Effort, polish: Callable[[Progress, int], Progress]
) -> list[Progress]:
    """Return the tiles of a checkpoint that belongs to a job, made ready for its effort.

    Args:
        polish: Spends some evaluations on that. A checkpoint is saved before it, so a run that goes on repeats it.
    """
    then, tiles = Effort.stored(stored, effort), [job.restored(tile, carried_over) for tile in stored.tiles]
    has_agreed = not effort.is_open_ended and any(Status.AGREED in np.ravel(tile.status) for tile in tiles)
    is_same = (then.iterations, then.budget) == (effort.iterations, effort.budget)
    if "plan" not in stored.header:  # where the budget of a run that has stopped early reads as what it has spent
        is_same |= then.iterations == effort.iterations and all(
            Status.EVALUATIONS not in np.ravel(t.status) for t in tiles
        )
    if is_same and not has_agreed:
        return tiles
    with precision(job.dtype):
        return [extended(polish(tile, then.polish) if then.polish and effort.polish else tile, job) for tile in tiles]
