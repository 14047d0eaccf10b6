"""Compiles kernels ahead of time, once per shape, from any thread."""

import collections
import contextlib
import functools
import itertools
import threading
from collections.abc import Callable, Hashable, Iterable, Sequence
from concurrent.futures import Future
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jqpso._checks import cores
from jqpso._core.types import Device, DType, PyTree
from jqpso._engine import cache
from jqpso._engine.devices import precision
from jqpso._identity import Fingerprint, holds_users_code, own_code_digest, package_state, refresh_copies
from jqpso._jax import executables
from jqpso._jax.xla import Calls, compiler_options, load_lapack, wanted_options
from jqpso._threads import in_background, result_of

_KEPT = 96  # executables, of a few megabytes each

_compiling = threading.Semaphore(cores())
# A batched LAPACK call holds one of XLA's threads while it waits for the others. If all were held, none would wake.
_lapack_turns = threading.Semaphore(max(1, cores() // 2))


class _Loaded(NamedTuple):
    """A program on its device.

    Attributes:
        has_lapack, has_batched_lapack: Whether it calls LAPACK at all, and on batches of matrices.
        serialised: What another device or process can load, or None.
    """

    run: jax.stages.Compiled
    has_lapack: bool
    has_batched_lapack: bool
    memory_bytes: int
    serialised: PyTree


class Executable(NamedTuple):
    """A kernel that is compiled, or will be: the first call waits for that.

    Attributes:
        out_info: The shapes of what it returns.
        outputs: Their structure.
    """

    out_info: PyTree
    outputs: PyTree
    loaded: Future[_Loaded]

    def wait(self) -> _Loaded:
        """Wait until it is compiled."""
        return result_of(self.loaded)

    def __call__(self, *args: PyTree) -> PyTree:
        loaded = self.wait()
        if not loaded.has_batched_lapack:
            return self.outputs.unflatten(loaded.run(*jax.tree.leaves(args)))
        with _lapack_turns:
            return self.outputs.unflatten(jax.block_until_ready(loaded.run(*jax.tree.leaves(args))))


class _Recent:
    """A dict of the entries that were used last, for any thread."""

    def __init__(self) -> None:
        self.entries: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
        self._lock = threading.Lock()

    def get(self, key: Hashable) -> Any:
        with self._lock:
            if (value := self.entries.pop(key, None)) is not None:
                self.entries[key] = value
            return value

    def put(self, key: Hashable, value: object) -> None:
        with self._lock:
            self.entries[key] = value
            while len(self.entries) > _KEPT:
                del self.entries[next(iter(self.entries))]


_by_program = _Recent()
_by_request = _Recent()  # spares tracing, for kernels in which all the code is jqpso's own


class Compiler:
    """Compiles the kernels of one call of `minimize` or of one sweep. A user's code is traced anew for each."""

    def __init__(self) -> None:
        self._token, self._patches = package_state()
        self._settings = repr((cache.jax_settings(), wanted_options("gpu", False)))
        self._lock = threading.Lock()
        self._executables: dict[_Request, Future[Executable]] = {}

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
        request = _Request(kernel, static, quick, structure, shapes, jax.dtypes.canonicalize_dtype(float), device)
        with self._lock:
            future = self._executables.setdefault(request, mine := Future[Executable]())
            if len(self._executables) > _KEPT:
                del self._executables[next(iter(self._executables))]
        if future is mine:
            try:
                future.set_result(self._find(request, otherwise, is_closed))
            except BaseException as error:
                future.set_exception(error)
                with self._lock:
                    self._executables.pop(request, None)
        return result_of(future)

    def _find(self, request: "_Request", otherwise: Sequence[tuple[Hashable, ...]], is_closed: bool) -> Executable:
        shortcut = (self._token, self._settings, request)
        if (executable := _by_request.get(shortcut)) is not None and not _has_failed(executable.loaded):
            return executable
        link = _link(request) if is_closed else None
        if link is not None and (executable := _linked(link, request)) is not None:
            _by_request.put(shortcut, executable)
            return executable
        is_ours = not self._patches and not holds_users_code((request.kernel, request.static, request.structure))
        refresh_copies(None if is_ours else (request.structure, self._patches))
        traced, out_info = request.trace()
        fingerprint = Fingerprint(traced.jaxpr)
        key = (fingerprint, self._settings, request.quick, request.device.platform, request.device.device_kind)
        with self._lock:  # of the threads that want a program for devices of one kind, the first compiles it
            if is_new := (found := _by_program.get(key)) is None or _has_failed(found[1]):
                _by_program.put(key, found := (request.device, Future[_Loaded]()))
        first_device, loaded = found
        make = functools.partial(_load_or_compile, request, traced, fingerprint, otherwise)
        if is_new:
            _fulfil(loaded, make)
        elif first_device != request.device:
            if (copy := _by_program.get((*key, request.device))) is None or _has_failed(copy):
                copy = in_background(functools.partial(_copied, loaded, request, make), "jqpso-xla")
                _by_program.put((*key, request.device), copy)
            loaded = copy
        executable = Executable(out_info, jax.tree.structure(out_info), loaded)
        if is_ours:
            _by_request.put(shortcut, executable)
        if link is not None and (entry := _entry(request, fingerprint)) is not None:
            cache.store(link, (entry.name, executable.outputs, [(a.shape, a.dtype) for a in jax.tree.leaves(out_info)]))
        return executable


def _link(request: "_Request") -> Path | None:
    """Return the file that names a request's entry in the cache, if the request tells all that it is traced from."""
    digest = own_code_digest((request.kernel, request.static, request.structure, request.shapes))
    key = repr((digest, wanted_options(request.device.platform, request.quick), np.__version__))
    return None if digest is None else cache.entry("link", key, request.device)


def _linked(link: Path, request: "_Request") -> Executable | None:
    with contextlib.suppress(Exception):
        name, outputs, shapes = cache.load(link)
        (loaded := Future[_Loaded]()).set_result(_restored(cache.load(link.with_name(name)), request.device))
        return Executable(outputs.unflatten(jax.ShapeDtypeStruct(*shape) for shape in shapes), outputs, loaded)
    return None


def _entry(request: "_Request", fingerprint: Fingerprint) -> Path | None:
    program = repr((fingerprint.digest, wanted_options(request.device.platform, request.quick)))
    return None if fingerprint.objects else cache.entry(request.kernel.__name__, program, request.device)


def _fulfil(future: Future[_Loaded], start: Callable[[], Future[_Loaded]]) -> None:
    """Have a future end as the work that `start` starts does."""

    def end(work: Future[_Loaded]) -> None:
        future.set_exception(error) if (error := work.exception()) else future.set_result(work.result())

    try:
        start().add_done_callback(end)
    except BaseException as error:
        future.set_exception(error)
        raise


def _has_failed(loaded: Future[_Loaded]) -> bool:
    return loaded.done() and loaded.exception() is not None


class _Request(NamedTuple):
    """A kernel and the form of its arguments."""

    kernel: Callable[..., PyTree]
    static: tuple[Hashable, ...]
    quick: int
    structure: PyTree
    shapes: tuple[tuple[tuple[int, ...], DType], ...]
    precision: DType
    device: Device

    def trace(self) -> tuple[jax.stages.Traced, PyTree]:
        """Return the program on flat lists of arrays, and the shapes of what the kernel returns.

        It is a fresh function each time, so that JAX's own caches neither answer for it nor keep it.
        """
        outputs: list[PyTree] = []

        def flat(*leaves: jax.Array) -> list[jax.Array]:
            leaves_out, structure = jax.tree.flatten(self.kernel(*self.static, *self.structure.unflatten(leaves)))
            outputs.append(structure)
            return leaves_out

        flat.__name__, sharding = self.kernel.__name__, jax.sharding.make_single_device_sharding(self.device)
        # Not with `keep_unused`, under which JAX 0.12 never lets go of the program.
        traced = jax.jit(flat).trace(*(jax.ShapeDtypeStruct(*shape, sharding=sharding) for shape in self.shapes))
        return traced, outputs[0].unflatten(traced.out_info)


def _load_or_compile(
    request: _Request, traced: jax.stages.Traced, fingerprint: Fingerprint, otherwise: Sequence[tuple[Hashable, ...]]
) -> Future[_Loaded]:
    entry = _entry(request, fingerprint)
    if entry is not None and (stored := cache.load(entry)) is not None:
        with contextlib.suppress(Exception):
            (restored := Future[_Loaded]()).set_result(_restored(stored, request.device))
            return restored
    calls = Calls.of(lowered := traced.lower())
    is_portable = not calls.python and not cache.is_left_to_jax()
    options = compiler_options(request.device, request.quick)
    if calls.arctangent:
        options.pop("xla_cpu_prefer_vector_width", None)

    def compile_() -> _Loaded:
        with _compiling, precision(request.precision):
            others = (request._replace(static=static).trace()[0].lower() for static in otherwise)
            executable = _compile(itertools.chain([lowered], others), options)
        loaded = _Loaded(executable, calls.lapack, calls.batched_lapack, _memory_bytes(executable), None)
        if is_portable and (entry is not None or len(request.device.client.local_devices()) > 1):
            with contextlib.suppress(Exception):
                loaded = loaded._replace(serialised=executables.serialised(executable, request.device))
                if entry is not None:
                    cache.store(entry, loaded[1:])
        return loaded

    return in_background(compile_, "jqpso-xla")


def _copied(original: Future[_Loaded], request: _Request, make: Callable[[], Future[_Loaded]]) -> _Loaded:
    """Load on a request's device what is compiled for another of its kind. If that cannot be done, `make` it."""
    with precision(request.precision):
        with contextlib.suppress(Exception):
            return _restored(original.result()[1:], request.device)
        return make().result()


def _memory_bytes(executable: jax.stages.Compiled) -> int:
    sizes = executable.memory_analysis()
    return sum(getattr(sizes, f"{kind}_size_in_bytes", 0) for kind in ("argument", "output", "temp"))


def _compile(programs: Iterable[jax.stages.Lowered], options: dict[str, Any]) -> jax.stages.Compiled:
    """Compile the first program that XLA takes."""
    for program in programs:
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            return program.compile(options)
    return program.compile()  # the options only buy speed


def _restored(stored: PyTree, device: Device) -> _Loaded:
    """Load a program from all but the first field of a `_Loaded`."""
    has_lapack, *_, serialised = stored
    if has_lapack:
        load_lapack()
    return _Loaded(executables.loaded(serialised, device), *stored)
