"""Runs a plan on the workers of a Dask cluster. They need jqpso, and no shared disk."""

import collections
import concurrent.futures
import contextlib
import dataclasses
import queue
import re
import time
import uuid
from collections.abc import Callable, Generator, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from jqpso._engine.devices import Hardware
from jqpso._problem.changes import Changes, Evidence
from jqpso._sweep.plan import Done, Plan
from jqpso._sweep.runner import Failure, Outcome, Runner
from jqpso._sweep.spec.cells import Cell
from jqpso._sweep.tiles import TilePlan

if TYPE_CHECKING:
    from distributed import Client, Future

_CONNECT_SECONDS = 30
_LOOK_SECONDS = 1.0  # between two counts of the workers
_REMIND_SECONDS = 600  # between two messages that there are none
_BACKLOG_SECONDS = 20  # of work for each thread: an adaptive cluster grows only while there are more than five


@contextlib.contextmanager
def connect(scheduler: str) -> Iterator["Client"]:
    """Provide a client of the scheduler at an address, or of the one that wrote a scheduler file."""
    try:
        import distributed
    except ImportError:
        raise ValueError("A scheduler needs Dask: install jqpso's `cluster` extra.") from None
    if not Path(scheduler).is_file() and not re.search(r"://|:\d+$", scheduler):
        raise FileNotFoundError(f"There is no scheduler file {scheduler}. An address looks like tcp://HOST:8786.")
    where = {"scheduler_file" if Path(scheduler).is_file() else "address": scheduler}
    try:
        client = distributed.Client(**where, timeout=_CONNECT_SECONDS, set_as_default=False)
    except OSError as error:
        raise ConnectionError(f"No Dask scheduler answers at {scheduler}: {error}") from None
    with client:
        yield client


class Cluster:
    """The workers behind a Dask client, of which there may be none for hours. `say` tells the user of a wait."""

    def __init__(self, client: "Client", device: str | None, say: Callable[[str], None]) -> None:
        if not hasattr(client, "submit") or not hasattr(client, "register_plugin"):
            raise TypeError(f"client must be a dask.distributed.Client, such as Client(cluster), not {client!r}.")
        if client.asynchronous:
            raise TypeError("client must not be asynchronous.")
        self._client, self._device, self._say = client, device, say
        self._finished: queue.SimpleQueue[Future] = queue.SimpleQueue()
        self._pending: dict[Future, TilePlan | None] = {}
        self._threads, self._looked, self._said = 0, -_LOOK_SECONDS, -float("inf")

    @property
    def slots(self) -> range:
        """One for each thread of the workers that were there a moment ago."""
        if time.monotonic() >= self._looked + _LOOK_SECONDS:
            self._threads, self._looked = sum(self._client.nthreads().values()), time.monotonic()
        return range(max(1, self._threads))

    def hardware(self) -> Hardware:
        """Wait for a worker, and describe its devices. The question is a task, so that an adaptive cluster grows."""
        from jqpso._sweep import worker

        with self._tidily():
            self._submit(None, worker.describe, self._device)
            try:
                address, machine = self._next()[0].result()
            except Exception as error:
                if isinstance(error, ImportError) or "deserializ" in str(error):
                    raise ValueError(f"The scheduler or a worker lacks this version of jqpso: {error}") from None
                raise
            # A worker that joins later is checked with its first task.
            others = self._client.run(worker.Machine.here, self._device, on_error="ignore")
        self._expected = machine._replace(versions=worker.software())
        for name, other in ({address: machine} | others).items():
            other.check(name, self._expected)
        return machine.hardware._replace(devices=max(machine.hardware.devices, len(self.slots)))

    def compare(self, runner: Runner, cases: list[tuple[Cell, Evidence]]) -> list[Changes]:
        """Have the workers do `Runner.compare`, since a function may need what only they have."""
        from jqpso._sweep import worker

        self.hardware()
        with self._shipped(runner) as name:
            share = -(-len(cases) // len(self.slots))
            for first in range(0, len(cases), share):
                self._submit(None, worker.compare, name, cases[first : first + share], self._device, self._expected)
            futures = list(self._pending)
            while self._pending:
                self._next()
            return [found for future in futures for found in future.result()]

    def run(self, plan: Plan, runner: Runner, done: Done, compiling: object) -> Generator[Outcome]:
        """Do the runs that are not done, and yield them as they finish. The workers compile unseen.

        Dask gives the tiles of a worker that dies to the others, and gives up on all that were there at several
        deaths. Which of their cells is to blame shows when each runs alone on the cluster.
        """
        import distributed

        from jqpso._sweep import worker

        fresh = (tile for shape in plan.shapes for tile in shape.tiles(done))
        again, suspects, failed = collections.deque[TilePlan](), collections.deque[TilePlan](), set[str]()
        seconds, is_alone = float(_BACKLOG_SECONDS), False

        def submit(tile: TilePlan) -> None:
            if (tile := tile.without(failed)).shares:
                self._submit(tile, worker.run_tile, name, tile, self._device, self._expected)

        with self._shipped(runner) as name:
            while True:
                while suspects and not self._pending:
                    submit(suspects.popleft())
                    is_alone = bool(self._pending)
                backlog = len(self.slots) * min(max(4, _BACKLOG_SECONDS / seconds), 256)
                while not suspects and not is_alone and len(self._pending) < backlog:
                    if (tile := again.popleft() if again else next(fresh, None)) is None:
                        break
                    submit(tile)
                if not self._pending:
                    return
                future, tile = self._next()
                assert tile is not None
                outcome = Outcome()
                try:
                    outcome = future.result()
                except distributed.KilledWorker as error:
                    if is_alone:
                        report = f"The cell {tile.shares[0][0]} failed: it kills the workers that run it. {error}"
                        outcome.failures.append(Failure(tile.shares[0][0], error, report))
                    else:
                        suspects.extend(dataclasses.replace(tile, shares=[share]) for share in tile.shares)
                        again.extend(self._recall({cell.id for cell, _ in tile.shares}))
                future.release()
                is_alone = False
                failed.update(failure.cell.id for failure in outcome.failures)
                seconds = max([rows.seconds for rows in outcome.rows], default=seconds)
                yield outcome

    def _submit(self, tile: TilePlan | None, task: Callable[..., object], *args: object) -> None:
        future = self._client.submit(task, *args, pure=False)
        self._pending[future] = tile
        future.add_done_callback(self._finished.put)

    def _next(self) -> tuple["Future", TilePlan | None]:
        """Wait for a task to end, however long that takes, and say so while there is no worker."""
        while True:
            with contextlib.suppress(queue.Empty):
                if (future := self._finished.get(timeout=_LOOK_SECONDS)) in self._pending:
                    return future, self._pending.pop(future)
            if self.slots and not self._threads and time.monotonic() > self._said + _REMIND_SECONDS:
                self._said = time.monotonic()
                self._say("Waiting for a worker: the Dask scheduler has none. Ctrl-C ends the wait.")

    def _recall(self, cells: set[str]) -> list[TilePlan]:
        """Take back the unfinished tiles that hold any of some cells."""
        tiles = {
            f: t for f, t in self._pending.items() if t and not f.done() and any(c.id in cells for c, _ in t.shares)
        }
        self._client.cancel(list(tiles))
        self._pending = {future: tile for future, tile in self._pending.items() if future not in tiles}
        return list(tiles.values())

    @contextlib.contextmanager
    def _shipped(self, runner: Runner) -> Iterator[str]:
        """Give all workers a copy of a runner for now, and provide the name under which they find it."""
        from jqpso._sweep import worker

        with self._tidily() as tidy:
            self._client.register_plugin(worker.Shipment(runner), name := f"jqpso-{uuid.uuid4().hex}")
            tidy.callback(self._quietly, self._client.unregister_worker_plugin, name)
            yield name

    @contextlib.contextmanager
    def _tidily(self) -> Iterator[contextlib.ExitStack]:
        """Leave no task behind, and put the loss of the scheduler in plain words."""
        from distributed.comm import CommClosedError

        with contextlib.ExitStack() as tidy:
            try:
                yield tidy
            except (concurrent.futures.CancelledError, CommClosedError) as error:
                raise ConnectionError(f"The Dask scheduler is gone ({error!r}). Finished runs are stored.") from None
            finally:
                self._quietly(self._client.cancel, list(self._pending))
                self._pending = {}

    def _quietly(self, call: Callable[..., object], argument: object) -> None:
        with contextlib.suppress(Exception):  # the scheduler may be gone
            if self._client.status == "running":
                call(argument)
