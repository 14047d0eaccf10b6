"""Compiles kernels ahead of time, once per shape, from any thread."""

import collections
import contextlib
import functools
import itertools
import re
import threading
from collections.abc import Callable, Hashable, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import serialize_executable

from jqpso._checks import cores
from jqpso._core.types import Device, DType, PyTree
from jqpso._engine import cache
from jqpso._engine.devices import precision

_Options = dict[str, Any]

_CPU_OPTIONS: _Options = {
    "xla_cpu_prefer_vector_width": 512,
    # The reduction library takes an element-wise producer along, and is twice as slow with one.
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_copy_insertion_use_region_analysis": True,  # saves a copy of the swarm in each iteration
    # The first pass splits small loops over threads, where each core has a tile of its own to run. The
    # second removes the barriers of `materialise` before they have had their effect.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,cse_barrier_expander",
}
# XLA's older emitters compile in half the time, and their code is as fast on small arrays.
_QUICK_CPU_OPTIONS: _Options = {"xla_cpu_use_fusion_emitters": False, "xla_llvm_disable_expensive_passes": True}
_BATCHED_LAPACK = re.compile(r"@lapack_\w+\(.*: \(.*tensor<(\d+x){3}")  # an operand with a third axis
_ARCTANGENT = re.compile(r"hlo\.atan2?\b")  # of which JAX 0.10 computes wrong values in vectors of 512 bits
_KEPT = 96  # executables, of a few megabytes each

_lock = threading.Lock()
_executables: collections.OrderedDict[object, Future["Executable"]] = collections.OrderedDict()


@functools.cache
def compiler_options(device: Device, quick: bool) -> _Options:
    """Return the tuning options for a device, without any that this version of XLA does not know."""
    if device.platform != "cpu":
        return {}
    with jax.default_device(device):
        probe = jax.jit(lambda x: x).lower(np.float32(0))

    def known(options: _Options) -> bool:
        try:
            probe.compile(options)
        except jax.errors.JaxRuntimeError:
            return False
        return True

    wanted = _CPU_OPTIONS | (_QUICK_CPU_OPTIONS if quick else {})
    return wanted if known(wanted) else {name: value for name, value in wanted.items() if known({name: value})}


class _Loaded(NamedTuple):
    """A program on its device, and whether it calls LAPACK: on one matrix at a time, or on batches."""

    run: Callable[..., PyTree]
    has_lapack: bool
    has_batched_lapack: bool


class Executable:
    """A kernel that is compiled, or will be: the first call waits for that.

    Attributes:
        out_info: The shapes of what it returns.
    """

    # A batched LAPACK call holds one of XLA's threads while it waits for the others. If all were held, none would wake.
    _turns = threading.Semaphore(max(1, cores() // 2))

    def __init__(self, out_info: PyTree, loaded: Future[_Loaded]) -> None:
        self.out_info, self.wait = out_info, loaded.result

    def __call__(self, *args: PyTree) -> PyTree:
        loaded = self.wait()
        if not loaded.has_batched_lapack:
            return loaded.run(*jax.tree.leaves(args))
        with self._turns:
            return jax.block_until_ready(loaded.run(*jax.tree.leaves(args)))


def compiled(
    kernel: Callable[..., PyTree],
    device: Device,
    *args: PyTree,
    static: tuple[Hashable, ...] = (),
    otherwise: Sequence[tuple[Hashable, ...]] = (),
    quick: bool = True,
) -> Executable:
    """Return `kernel(*static, ...)` for arguments like `args`, whose leaves are arrays or shapes.

    It is traced here, and compiled in the background. A thread that asks for what another is tracing waits for it.

    Args:
        otherwise: What to try for `static`, in turn, if XLA refuses the program.
        quick: Whether a short compilation matters more than the last of the speed.
    """
    leaves, structure = jax.tree.flatten(args)
    shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
    request = _Request(kernel, static, quick, structure, shapes, jax.dtypes.canonicalize_dtype(float))
    key = (request, device)
    with _lock:
        is_new = key not in _executables
        future = _executables.setdefault(key, Future())
        _executables.move_to_end(key)
        while len(_executables) > _KEPT:
            _executables.popitem(last=False)
    if is_new:
        try:
            future.set_result(_load_or_compile(request, device, otherwise))
        except BaseException as error:
            future.set_exception(error)
            with _lock:
                _executables.pop(key, None)
    return future.result()


class _Request(NamedTuple):
    """All that a kernel's program depends on."""

    kernel: Callable[..., PyTree]
    static: tuple[Hashable, ...]
    quick: bool
    structure: PyTree
    shapes: tuple[tuple[tuple[int, ...], DType], ...]
    precision: DType

    def lower(self, device: Device) -> jax.stages.Lowered:
        """Trace and lower a fresh function, so that JAX's own caches let go of the trace when this module does."""

        def flat(*leaves: jax.Array) -> PyTree:
            return self.kernel(*self.static, *jax.tree.unflatten(self.structure, leaves))

        flat.__name__, sharding = self.kernel.__name__, jax.sharding.make_single_device_sharding(device)
        abstract = [jax.ShapeDtypeStruct(*shape, sharding=sharding) for shape in self.shapes]
        return jax.jit(flat, keep_unused=True).lower(*abstract)


def _load_or_compile(request: _Request, device: Device, otherwise: Sequence[tuple[Hashable, ...]]) -> Executable:
    lower = functools.cache(lambda: request.lower(device))
    text = functools.cache(lambda: lower().as_text())
    try:
        program = cache.words(request) if cache.folder() else ""  # which spares tracing too
    except cache.Foreign:
        program = f"{request.quick} {lower().out_tree} {text()}"
    entry = cache.entry(request.kernel.__name__, program, device)
    if entry is not None and (stored := cache.load(entry)) is not None:
        with contextlib.suppress(Exception):
            return _restored(stored, device)
    lowered, kind = lower(), ("@lapack_" in text(), bool(_BATCHED_LAPACK.search(text())))
    is_portable = "_callback" not in text()  # the Python that it calls is of this process
    options = dict(compiler_options(device, request.quick))
    if _ARCTANGENT.search(text()):
        options.pop("xla_cpu_prefer_vector_width", None)

    def compile_() -> _Loaded:
        with precision(request.precision):
            programs = itertools.chain([lowered], (request._replace(static=s).lower(device) for s in otherwise))
            executable = _compile(programs, options)
            if entry is not None and is_portable:
                with contextlib.suppress(Exception):
                    cache.store(entry, (serialize_executable.serialize(executable), kind))
        return _Loaded(executable, *kind)

    return Executable(lowered.out_info, _compilers().submit(compile_))


def _compile(programs: Iterable[jax.stages.Lowered], options: _Options) -> jax.stages.Compiled:
    """Compile the first program that XLA takes."""
    for program in programs:
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            return program.compile(options)
    return program.compile()  # the options only buy speed


def _restored(stored: PyTree, device: Device) -> Executable:
    (payload, inputs, outputs), (has_lapack, has_batched_lapack) = stored
    if has_lapack:  # JAX finds LAPACK's routines when it first lowers a call to one
        jax.jit(jax.lax.linalg.cholesky).trace(np.eye(2, dtype=np.float32)).lower(lowering_platforms=("cpu",))
    executable = serialize_executable.deserialize_and_load(payload, inputs, outputs, device.client, [device])
    loaded = Future[_Loaded]()
    loaded.set_result(_Loaded(executable, has_lapack, has_batched_lapack))
    return Executable(executable.out_info, loaded)


@functools.cache
def _compilers() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(cores(), "jqpso-xla")
