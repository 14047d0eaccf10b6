"""What a Dask worker gets of a sweep, and does with it. Importing this needs Dask."""

import contextlib
import functools
import itertools
import pickle
import sys
import threading
from typing import NamedTuple

import cloudpickle
import distributed

from jqpso._engine.devices import Hardware, local_devices
from jqpso._problem.changes import Changes, Evidence
from jqpso._sweep.plan import versions
from jqpso._sweep.runner import Outcome, Runner
from jqpso._sweep.spec.cells import Cell
from jqpso._sweep.spec.modules import local_modules
from jqpso._sweep.tiles import TilePlan

_turns = itertools.count()
_unpacking = threading.Lock()


def software() -> dict[str, str]:
    """Return the versions that every worker must share with the machine that has started the sweep."""
    return versions() | {"Python": "{}.{}".format(*sys.version_info)}


class Machine(NamedTuple):
    """All of a worker that the bits of its runs depend on."""

    versions: dict[str, str]
    hardware: Hardware

    @classmethod
    def here(cls, device: str | None) -> "Machine":
        """Describe the machine that calls this."""
        return cls(software(), Hardware.of(local_devices(device)[0]))

    def check(self, name: str, expected: "Machine") -> None:
        """Refuse a worker whose results could differ from the others'."""
        for library, version in expected.versions.items():
            if self.versions.get(library) != version:
                raise ValueError(
                    f"The worker {name} has {library} version {self.versions.get(library)}, but this machine has "
                    f"{version}. Install the same versions everywhere, or their results could differ."
                )
        if self.hardware[:2] != expected.hardware[:2]:
            raise ValueError(
                f"The worker {name} has the device {self.hardware.kind}, but another has {expected.hardware.kind}."
            )
        if differing := sorted({*self.hardware.features} ^ {*expected.hardware.features}):
            raise ValueError(
                f"The worker {name} differs from another in its processor's features or XLA_FLAGS: "
                f"{', '.join(differing)}. They would round differently, so use workers of one kind."
            )


def describe(device: str | None) -> tuple[str, Machine]:
    """Return this worker's address, and what it is."""
    return distributed.get_worker().address, Machine.here(device)


class Shipment(distributed.WorkerPlugin):
    """A sweep's code and data. The scheduler hands it once to every worker, present or to come."""

    def __init__(self, runner: Runner) -> None:
        """Pickle a runner along with the code of the user's own modules."""
        parts = [part for own in runner.jobs.own.values() for part in (own.algorithm.move, *own.algorithm.parts)]
        code = {id(item): item for part in parts for item in (type(part), *vars(part).values()) if callable(item)}
        functions = [function for name, function in runner.jobs.functions.items() if ":" in name]
        functions += [item for argument in runner.jobs.arguments.values() for item in argument.code if callable(item)]
        modules = {module for item in (*functions, *code.values()) for module in local_modules(item)}
        with contextlib.ExitStack() as registered:
            for module in modules:
                if module.__name__ not in cloudpickle.list_registry_pickle_by_value():
                    cloudpickle.register_pickle_by_value(module)
                    registered.callback(cloudpickle.unregister_pickle_by_value, module)
            try:
                self._packed = cloudpickle.dumps(runner)
            except (TypeError, NotImplementedError, pickle.PicklingError) as error:
                raise ValueError(f"The objective or the algorithm cannot be sent to the workers: {error}") from None

    @functools.cached_property
    def runner(self) -> Runner:
        """Unpacked by the first task, and not on arrival, which would hold up the worker's heartbeat."""
        return pickle.loads(self._packed)


def _runner(shipment: str, device: str | None, expected: Machine) -> Runner:
    """Return the runner of the sweep whose shipment has this name, unless this worker is not like the others."""
    address, machine = describe(device)
    machine.check(address, expected)
    with _unpacking:
        runner = distributed.get_worker().plugins[shipment].runner  # type: ignore[attr-defined]
    runner.jobs.device = device
    return runner


def compare(shipment: str, cases: list[tuple[Cell, Evidence]], device: str | None, expected: Machine) -> list[Changes]:
    """See `Runner.compare`."""
    return _runner(shipment, device, expected).compare(cases)


def run_tile(shipment: str, tile: TilePlan, device: str | None, expected: Machine) -> Outcome:
    """Do a tile's runs."""
    runner, devices = _runner(shipment, device, expected), local_devices(device)
    outcome = runner.run(tile, devices[next(_turns) % len(devices)])
    outcome.failures = [failure._replace(error=_portable(failure.error)) for failure in outcome.failures]
    return outcome


def _portable(error: BaseException) -> BaseException:
    try:
        return pickle.loads(cloudpickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")
