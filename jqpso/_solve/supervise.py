"""Drives the tiles of one `minimize` call, with its callback, time limit, progress bar and checkpoint."""

import contextlib
import dataclasses
import math
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import numpy as np

from jqpso._checks import warn
from jqpso._core.types import Device, PathLike
from jqpso._engine.monitor import Status
from jqpso._engine.threads import in_parallel
from jqpso._engine.tile import STRETCH_SECONDS, Tile
from jqpso._runs.result import Result
from jqpso._solve.callbacks import adapted
from jqpso._threads import in_background, result_of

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
        self._seconds_left: Callable[[], float] = lambda: math.inf
        self._call_back = None if self.callback is None else adapted(self.callback)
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
        self,
        tiles: list[Tile],
        slots: list[Device],
        save: Callable[[bool], None],
        report: Callable[[], Result],
        waits_for_calls: bool,
    ) -> None:
        """Advance the tiles in step until all have stopped.

        Args:
            save: Is told whether the user's functions are at rest.
            report: Gives the result so far.
            waits_for_calls: Whether an iteration may take any time, so that another thread must do the saving.
        """

        def advance(iterations: int) -> None:
            going = [tile for tile in tiles if not tile.done]
            list(in_parallel(lambda tile, *_: tile.advance(iterations), going, slots[: len(going)]))

        list(in_parallel(lambda tile, *_: tile.wait(), tiles[: len(slots)], slots))
        saved, reason = time.monotonic(), Status.RUNNING
        deadline = saved + (self.max_time or math.inf) - tiles[0].seconds_compiling  # which was before the start
        self._seconds_left = lambda: deadline + tiles[0].seconds_compiling - time.monotonic()
        try:
            with _repeating(lambda: save(False), waits_for_calls and self.checkpoint is not None), self._bar() as show:
                advance(0)
                while not reason and not all(tile.done for tile in tiles):
                    seconds = min(STRETCH_SECONDS, self._seconds_left() * len(slots) / len(tiles))
                    advance(1 if self.callback else min(t.stretch(seconds) for t in tiles if not t.done))
                    show(tiles)
                    if self._call_back is not None and self._call_back(report(), _share_done(tiles)):
                        reason = Status.CALLBACK
                    elif self.is_out_of_time():
                        reason = Status.TIME
                    if not waits_for_calls and time.monotonic() > saved + _SAVE_SECONDS:
                        save(True)
                        saved = time.monotonic()
        finally:
            save(True)
        self.has_stopped = bool(reason) or self.is_out_of_time()
        self.max_time = self.max_time and max(self._seconds_left(), 1e-9)  # for a second search
        for tile in tiles:
            assert tile.progress is not None
            status = np.asarray(tile.progress.status)
            tile.resume(tile.progress.replace(status=np.where(status, status, reason).astype(status.dtype)))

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


@contextlib.contextmanager
def _repeating(save: Callable[[], None], is_wanted: bool) -> Iterator[None]:
    """Have another thread save every few seconds, for now."""
    over = threading.Event()

    def repeat() -> None:
        while not over.wait(_SAVE_SECONDS):
            try:
                save()
            except OSError as error:  # such as a full disk, which is no reason to lose the calls under way
                warn(f"The checkpoint could not be saved, and the search goes on: {error}")

    saving = in_background(repeat, "jqpso-save") if is_wanted else None
    try:
        yield
    finally:
        over.set()
        if saving is not None:
            result_of(saving)
