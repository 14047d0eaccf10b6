"""Runs a plan on the workers of a Dask cluster. They need jqpso, and no shared disk."""

import concurrent.futures
import contextlib
import functools
import itertools
import pickle
import threading
from collections.abc import Generator, Iterator
from typing import Any

from jqpso._solve.devices import Hardware, local_devices
from jqpso._sweep.objectives import local_modules
from jqpso._sweep.plan import Done, Plan, versions
from jqpso._sweep.store import Rows
from jqpso._sweep.workshop import Parcel, Workshop

_WAIT_SECONDS = 30  # for the scheduler, and for its first worker
_turns = itertools.count()
_unpacking = threading.Lock()


@contextlib.contextmanager
def connect(address: str) -> Iterator[Any]:
    """Provide a client of the scheduler at an address."""
    try:
        import distributed
    except ImportError:
        raise ValueError("A scheduler needs Dask: install jqpso's `cluster` extra.") from None
    try:
        client = distributed.Client(address, timeout=_WAIT_SECONDS, set_as_default=False)
    except OSError as error:
        raise ConnectionError(f"No Dask scheduler answers at {address}: {error}") from None
    with client:
        yield client


def _describe(device: str | None) -> tuple[dict[str, str], Hardware]:
    return versions(), Hardware.of(local_devices(device)[0])


@functools.lru_cache(4)
def _unpack(packed: bytes) -> Workshop:
    """One workshop a sweep and worker, so that its objectives are traced and compiled once."""
    return pickle.loads(packed)


def _run_parcel(packed: bytes, parcel: Parcel, device: str | None, expected: Any) -> Rows:
    _check_worker("that joined later", _describe(device), expected)
    with _unpacking:
        workshop = _unpack(packed)
    devices = local_devices(device)
    return workshop.run(parcel, devices[next(_turns) % len(devices)])


def _check_worker(name: str, found: Any, expected: Any) -> None:
    for library, version in expected[0].items():
        if found[0].get(library) != version:
            raise ValueError(
                f"The worker {name} has {library} version {found[0].get(library)}, but this machine has "
                f"{version}. Install the same versions everywhere, or their results could differ."
            )
    if found[1][:2] != expected[1][:2]:
        raise ValueError(f"The worker {name} has the device {found[1].kind}, but another has {expected[1].kind}.")


def _pack(workshop: Workshop) -> bytes:
    """Pickle a workshop along with the code of the user's own modules."""
    import cloudpickle

    modules = {
        module for name, function in workshop.functions.items() if ":" in name for module in local_modules(function)
    }
    modules = {module for module in modules if module.__name__ not in cloudpickle.list_registry_pickle_by_value()}
    with contextlib.ExitStack() as registered:
        for module in modules:
            cloudpickle.register_pickle_by_value(module)
            registered.callback(cloudpickle.unregister_pickle_by_value, module)
        try:
            return cloudpickle.dumps(workshop)
        except (TypeError, pickle.PicklingError) as error:
            raise ValueError(f"The objective cannot be sent to the workers: {error}") from None


class Cluster:
    """The workers behind a Dask client. Dask gives the tiles of a worker that dies to the others."""

    def __init__(self, client: Any, device: str | None) -> None:
        if not hasattr(client, "wait_for_workers"):
            raise TypeError(f"client must be a dask.distributed.Client, not {client!r}.")
        try:
            client.wait_for_workers(1, timeout=_WAIT_SECONDS)
        except TimeoutError:
            raise ConnectionError(f"The scheduler has had no worker for {_WAIT_SECONDS} seconds.") from None
        try:
            workers = client.run(_describe, device)
        except ImportError as error:
            raise ValueError(f"A worker lacks this version of jqpso: {error}") from None
        self._client, self._device = client, device
        self.hardware = min(hardware for _, hardware in workers.values())
        self._expected = (versions(), self.hardware)
        for address, found in workers.items():
            _check_worker(address, found, self._expected)

    @property
    def slots(self) -> range:
        """One for each thread of the workers that are there now."""
        return range(max(1, sum(self._client.nthreads().values())))

    def run(self, plan: Plan, done: Done) -> Generator[Rows]:
        """Do the runs that are not done, and yield them as they finish."""
        import distributed

        packed = _pack(plan.workshop)
        parcels = (parcel for shape in plan.shapes for parcel in shape.parcels(done))
        pending: set[Any] = set()
        finished = distributed.as_completed(loop=self._client.loop, with_results=True, raise_errors=True)

        def top_up() -> None:
            for parcel in itertools.islice(parcels, max(0, 4 * len(self.slots) - len(pending))):
                future = self._client.submit(_run_parcel, packed, parcel, self._device, self._expected, pure=False)
                pending.add(future)
                finished.add(future)

        try:
            top_up()
            for future, rows in finished:
                pending.remove(future)
                future.release()
                top_up()
                yield rows
        except (distributed.KilledWorker, concurrent.futures.CancelledError) as error:
            raise ConnectionError(f"The cluster gave up on a tile: {error!r}. Finished runs are stored.") from None
        finally:
            with contextlib.suppress(Exception):  # the scheduler may be gone
                self._client.cancel(list(pending))
