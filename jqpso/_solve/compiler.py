"""Compiles kernels ahead of time, once per shape, from any thread."""

import collections
import functools
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

import jax
import numpy as np

_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    # The reduction library takes an element-wise producer along, and is twice as slow with one.
    "xla_cpu_experimental_ynn_fusion_type": "",
    # The first pass splits small loops over threads, where each core has a tile of its own to run. The
    # second removes the barriers of `materialise` before they have had their effect.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,cse_barrier_expander",
}
_KEPT = 96  # executables, of a few megabytes each

_lock = threading.Lock()
_executables: collections.OrderedDict[Any, Future[Any]] = collections.OrderedDict()


@functools.cache
def compiler_options(device: Any) -> dict[str, Any]:
    """Return the tuning options for a device, without any that this version of XLA does not know."""
    if device.platform != "cpu":
        return {}
    with jax.default_device(device):
        probe = jax.jit(lambda x: x).lower(np.float32(0))

    def known(options: dict[str, Any]) -> bool:
        try:
            probe.compile(options)
        except jax.errors.JaxRuntimeError:
            return False
        return True

    if known(_CPU_OPTIONS):
        return _CPU_OPTIONS
    return {name: value for name, value in _CPU_OPTIONS.items() if known({name: value})}


def compiled(kernel: Callable[..., Any], device: Any, *args: Any, static: tuple[Any, ...] = ()) -> Any:
    """Return `kernel(*static, ...)` compiled for arguments like `args`, whose leaves are arrays or shapes.

    A thread that asks for what another is compiling waits for it.
    """
    leaves, structure = jax.tree.flatten(args)
    shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
    key = (kernel, static, device, structure, shapes, jax.dtypes.canonicalize_dtype(float))
    with _lock:
        is_new = key not in _executables
        future = _executables.setdefault(key, Future())
        _executables.move_to_end(key)
        while len(_executables) > _KEPT:
            _executables.popitem(last=False)
    if is_new:
        try:
            sharding = jax.sharding.SingleDeviceSharding(device)
            abstract = jax.tree.unflatten(
                structure, [jax.ShapeDtypeStruct(*shape, sharding=sharding) for shape in shapes]
            )
            # A fresh partial, so that JAX's own caches let go of the trace when this one does.
            fresh = functools.update_wrapper(functools.partial(kernel, *static), kernel, updated=())
            del fresh.__wrapped__
            future.set_result(jax.jit(fresh, keep_unused=True).lower(*abstract).compile(compiler_options(device)))
        except BaseException as error:
            future.set_exception(error)
            with _lock:
                _executables.pop(key, None)
    return future.result()
