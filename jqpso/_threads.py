"""Work in other threads that Ctrl-C need not wait for."""

import atexit
import contextlib
import os
import signal
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import TypeVar

T = TypeVar("T")

SPELL = 0.2  # seconds

_running: set[threading.Thread] = set()


def in_background(work: Callable[[], T], name: str) -> Future[T]:
    """Start some work in a thread of its own. A wait for its result can be interrupted, which a compilation cannot."""
    future = Future[T]()

    def run() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)
        finally:
            _running.discard(thread)

    _running.add(thread := threading.Thread(target=run, name=name, daemon=True))
    thread.start()
    return future


def result_of(future: Future[T]) -> T:
    """Wait for a result in short spells. Once polars is imported, Ctrl-C no longer ends an endless wait."""
    while not future.done():
        wait([future], SPELL)
    return future.result()


def leave_now_if_busy(status: int | None) -> None:
    """End the process without waiting for work in the background, if there is any. None ends it as Ctrl-C does."""
    if not _running:
        return
    atexit.unregister(_at_exit)
    atexit._run_exitfuncs()
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(Exception):
            stream.flush()
    if status is None and os.name == "posix":
        signal.signal(signal.SIGINT, signal.SIG_DFL)
        signal.raise_signal(signal.SIGINT)
    os._exit(130 if status is None else status)


@atexit.register
def _at_exit() -> None:
    """Python aborts if it shuts down while XLA compiles. So wait for that, unless Ctrl-C has ended the script."""
    if isinstance(getattr(sys, "last_value", None), KeyboardInterrupt) and not hasattr(sys, "ps1"):
        leave_now_if_busy(None)
    for thread in list(_running):
        while thread.is_alive():
            thread.join(SPELL)
