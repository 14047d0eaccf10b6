"""Runs tiles side by side, one thread for each core or accelerator."""

import contextlib
import functools
import queue
import threading
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import wait
from typing import TypeVar

from jqpso._core.types import Device
from jqpso._threads import SPELL, in_background

T = TypeVar("T")
R = TypeVar("R")

_PATIENCE = 0.5  # seconds for which Ctrl-C waits for the threads; one that compiles for longer stops afterwards


def in_parallel(
    work: Callable[[T, Device, threading.Event], R], items: Iterable[T], slots: list[Device]
) -> Generator[R]:
    """Yield `work(item, device, cancelled)` for each item, as they finish, from one thread per slot.

    Items are taken only as slots come free. An error, Ctrl-C or closing the iterator sets `cancelled`. What
    has finished by then is yielded before the error is raised.
    """
    cancelled = threading.Event()
    if len(slots) <= 1:
        yield from (work(item, slots[0], cancelled) for item in items)
        return
    waiting: queue.SimpleQueue[tuple[T] | None] = queue.SimpleQueue()
    finished: queue.SimpleQueue[tuple[R] | BaseException] = queue.SimpleQueue()

    def serve(device: Device) -> None:
        while (item := waiting.get()) is not None and not cancelled.is_set():
            try:
                finished.put((work(item[0], device, cancelled),))
            except BaseException as error:
                finished.put(error)

    def next_result() -> R:
        result = None
        while result is None:
            with contextlib.suppress(queue.Empty):
                result = finished.get(timeout=SPELL)
        if isinstance(result, BaseException):
            raise result
        return result[0]

    def stop(patience: float | None) -> None:
        cancelled.set()
        for _ in slots:
            waiting.put(None)
        wait(threads, patience)

    threads, pending = [in_background(functools.partial(serve, device), "jqpso") for device in slots], 0
    try:
        for item in items:
            waiting.put((item,))
            if (pending := pending + 1) >= 4 * len(slots):  # enough to keep the threads busy while results are stored
                pending -= 1
                yield next_result()
        for _ in range(pending):
            yield next_result()
    except GeneratorExit:
        stop(_PATIENCE)
        raise
    except BaseException as error:
        stop(_PATIENCE if isinstance(error, KeyboardInterrupt) else None)
        while not finished.empty():
            if not isinstance(result := finished.get(), BaseException):
                yield result[0]
        raise
    stop(None)
