"""Drives the tiles of one `minimize` call, with its callback, time limit, progress bar and checkpoint."""

import contextlib
import dataclasses
import inspect
import math
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import numpy as np

from jqpso._core.types import Device, PathLike
from jqpso._engine.monitor import Status
from jqpso._engine.threads import in_parallel
from jqpso._engine.tile import STRETCH_SECONDS, Tile
from jqpso._runs.result import Result

_SAVE_SECONDS = 5.0


@dataclasses.dataclass
class Supervisor:
    """What has to look at all runs between stretches of iterations. Four fields are `minimize`'s arguments."""

    callback: Callable[..., object] | None
    max_time: float | None
    progress: bool
    checkpoint: PathLike | None
    has_stopped: bool = False  # whether the callback or the time limit has ended the search

    def __post_init__(self) -> None:
        self._save: Callable[[], None] = lambda: None
        self._seconds_left: Callable[[], float] = lambda: math.inf
        self._saved = math.inf
        if self.callback is not None and not callable(self.callback):
            raise TypeError(f"callback must be callable, not {self.callback!r}.")
        if self.max_time is not None and (isinstance(self.max_time, str) or not self.max_time > 0):
            raise ValueError(f"max_time must be a positive number of seconds, not {self.max_time!r}.")
        if self.checkpoint is not None and not Path(self.checkpoint).parent.is_dir():
            raise FileNotFoundError(f"The folder of the checkpoint {self.checkpoint} does not exist.")

    @property
    def is_needed(self) -> bool:
        """Whether the tiles must advance in step."""
        return self.progress or any(given is not None for given in (self.callback, self.max_time, self.checkpoint))

    def is_out_of_time(self) -> bool:
        """Whether the search that `run` drives has had its `max_time`."""
        return self._seconds_left() <= 0

    def run(
        self, tiles: list[Tile], slots: list[Device], save: Callable[[], None], report: Callable[[], Result]
    ) -> None:
        """Advance the tiles in step until all have stopped. `report` gives the result so far."""

        def advance(iterations: int) -> None:
            going = [tile for tile in tiles if not tile.done]
            list(in_parallel(lambda tile, *_: tile.advance(iterations), going, slots[: len(going)]))

        list(in_parallel(lambda tile, *_: tile.wait(), tiles[: len(slots)], slots))
        self._save, self._saved, reason = save, time.monotonic(), Status.RUNNING
        deadline = self._saved + (self.max_time or math.inf) - tiles[0].seconds_compiling  # which was before the start
        self._seconds_left = lambda: deadline + tiles[0].seconds_compiling - time.monotonic()
        try:
            advance(0)
            with self._bar() as show:
                while not reason and not all(tile.done for tile in tiles):
                    seconds = min(STRETCH_SECONDS, self._seconds_left() * len(slots) / len(tiles))
                    advance(1 if self.callback else min(t.stretch(seconds) for t in tiles if not t.done))
                    show(tiles)
                    if self.callback is not None and _call_back(self.callback, report(), _share_done(tiles)):
                        reason = Status.CALLBACK
                    elif self.is_out_of_time():
                        reason = Status.TIME
                    self.save_if_due()
        finally:
            save()
        self.has_stopped = bool(reason) or self.is_out_of_time()
        self.max_time = self.max_time and max(self._seconds_left(), 1e-9)  # for a second search
        for tile in tiles:
            assert tile.progress is not None
            status = np.asarray(tile.progress.status)
            tile.resume(tile.progress.replace(status=np.where(status, status, reason).astype(status.dtype)))

    def save_if_due(self) -> None:
        """Save the search that `run` drives, if it is some seconds since it was last saved."""
        if time.monotonic() > self._saved + _SAVE_SECONDS:
            self._save()
            self._saved = time.monotonic()

    @contextlib.contextmanager
    def _bar(self) -> Iterator[Callable[[list[Tile]], None]]:
        if not self.progress:
            yield lambda tiles: None
            return
        from rich.console import Console
        from rich.progress import Progress

        with Progress(console=Console(stderr=True)) as bar:
            task = bar.add_task("minimize", total=1)
            yield lambda tiles: bar.update(task, completed=_share_done(tiles))


def _share_done(tiles: list[Tile]) -> float:
    """The share of the iterations or evaluations that the runs have spent, on average."""
    shares = []
    for tile in tiles:
        assert tile.progress is not None
        state = tile.progress.state
        done, planned, nfev, budget = jax.device_get(
            (state.iteration, state.iterations, state.nfev, state.max_evaluations)
        )
        share = np.maximum(done / max(planned, 1), 0 if budget is None else nfev / np.maximum(budget, 1))
        shares.append(1.0 if tile.done else share.mean())
    return float(np.mean(shares))


def _call_back(callback: Callable[..., object], result: Result, share: float) -> bool:
    """Call in either of SciPy's conventions, and return whether to stop."""
    try:
        parameters = inspect.signature(callback).parameters
    except ValueError:
        parameters = {}  # type: ignore[assignment]
    required = [p for p in parameters.values() if p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD]
    try:
        if set(parameters) == {"intermediate_result"}:
            stop = callback(intermediate_result=result)
        elif len(required) == 2 or "convergence" in parameters:
            stop = callback(result.x, share)
        else:
            stop = callback(result)
    except StopIteration:
        return True
    return stop is not None and bool(np.asarray(stop).all())
