"""Compiles kernels ahead of time, once per shape, from any thread.

A kernel is looked for in memory and then on disk (`kernels.py`). In both places it is known by its traced program. If
all of its code is jqpso's own, the request for it is enough, which spares the trace.
"""

import collections
import functools
import threading
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import Future

import jax

from jqpso._core.types import Device, PyTree
from jqpso._engine import cache
from jqpso._engine.kernels import Executable, Request, copied, link_of, linked, load_or_compile, store_link
from jqpso._identity import Fingerprint, holds_users_code, package_state, refresh_copies
from jqpso._jax.xla import wanted_options
from jqpso._threads import result_of

_KEPT = 192  # entries: most kernels have two, and take a few megabytes


class _Memory:
    """The kernels that were used last, for any thread."""

    def __init__(self) -> None:
        self.entries: collections.OrderedDict[Hashable, Future[Executable]] = collections.OrderedDict()
        self._lock = threading.Lock()

    def once(self, key: Hashable, make: Callable[[], Executable]) -> Executable:
        """Return the kernel with a key. The first thread to ask makes it, and others wait. A failure is not kept."""
        with self._lock:
            future = self.entries.pop(key, None)
            if is_new := future is None or _has_failed(future):
                future = Future[Executable]()
            assert future is not None
            self.entries[key] = future
            while len(self.entries) > _KEPT:
                self.entries.popitem(last=False)
        if is_new:
            try:
                future.set_result(make())
            except BaseException as error:
                future.set_exception(error)
                with self._lock:
                    self.entries.pop(key, None)
        return result_of(future)


def _has_failed(future: Future[Executable]) -> bool:
    if not future.done():
        return False
    return bool(future.exception() or ((loaded := future.result().loaded).done() and loaded.exception()))


_memory = _Memory()


class Compiler:
    """Compiles the kernels of one call of `minimize` or of one sweep. A user's code is traced anew for each."""

    def __init__(self) -> None:
        self._token, self._patches = package_state()
        self._settings = repr((cache.jax_settings(), wanted_options("gpu", False)))
        self._with_users_code = _Memory()

    def __call__(
        self,
        kernel: Callable[..., PyTree],
        device: Device,
        *args: PyTree,
        static: tuple[Hashable, ...] = (),
        otherwise: Sequence[tuple[Hashable, ...]] = (),
        quick: int = 1,
        is_closed: bool = False,
    ) -> Executable:
        """Return `kernel(*static, ...)` for arguments like `args`, whose leaves are arrays or shapes.

        It is traced here, and compiled in the background. A thread that asks for what another is tracing waits for it.

        Args:
            otherwise: What to try for `static`, in turn, if XLA refuses the program.
            quick: 1 if a short compilation matters more than the last of the speed, and 2 if speed hardly matters.
            is_closed: Whether the kernel imports nothing when it is traced, and uses no library but JAX and NumPy. If
                its arguments hold no code but jqpso's either, a later process finds it on disk without tracing it.
        """
        leaves, structure = jax.tree.flatten(args)
        shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        request = Request(kernel, static, quick, structure, shapes, jax.dtypes.canonicalize_dtype(float), device)
        key, make = (self._token, self._settings, request), functools.partial(self._made, request, otherwise, is_closed)
        for memory in (_memory, self._with_users_code):  # which is quicker than to ask whose the code is
            if key in memory.entries:
                return memory.once(key, make)
        return (_memory if self._is_ours(request) else self._with_users_code).once(key, make)

    def _is_ours(self, request: Request) -> bool:
        return not self._patches and not holds_users_code((request.kernel, request.static, request.structure))

    def _made(self, request: Request, otherwise: Sequence[tuple[Hashable, ...]], is_closed: bool) -> Executable:
        link, device = link_of(request) if is_closed else None, request.device
        if link is not None and (executable := linked(link, device)) is not None:
            return executable
        refresh_copies(None if self._is_ours(request) else (request.structure, self._patches))
        traced, out_info = request.trace()
        fingerprint, outputs = Fingerprint(traced.jaxpr), jax.tree.structure(out_info)
        load = functools.partial(load_or_compile, request, traced, fingerprint, otherwise)
        key = (fingerprint, self._settings, request.quick, device.platform, device.device_kind)
        found = first = _memory.once(key, lambda: Executable(None, None, load(), device))
        if first.device != device:  # of all devices of one kind, the first compiles and the others copy
            copy = functools.partial(copied, first.loaded, request, load)
            found = _memory.once((key, device), lambda: Executable(None, None, copy(), device))
        executable = found._replace(out_info=out_info, outputs=outputs)
        if link is not None:
            store_link(link, request, fingerprint, executable)
        return executable
