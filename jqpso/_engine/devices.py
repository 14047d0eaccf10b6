"""Which devices to use, and how many runs each takes at a time."""

import contextlib
import platform
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from jqpso._checks import cores, resolve
from jqpso._core.algorithm import Algorithm
from jqpso._core.types import Device, DType
from jqpso._forks import refuse_if_forked

_CPU_WIDTH = 32  # fills the vector units, while a particle's arrays still fit the first-level cache
_CPU_TILE_BYTES = 256 * 2**20
_NARROWEST = 8  # below this, single swarms are as fast as a tile
MAX_SWARM_BYTES = 16 * 2**30


def local_devices(name: str | None = None) -> list[Device]:
    """Return this machine's devices of a platform, or of JAX's default one."""
    if name is None:
        return jax.local_devices()
    name = resolve("device", name, ("cpu", "gpu", "cuda", "tpu"))
    try:
        return jax.local_devices(backend=name)
    except RuntimeError:
        raise ValueError(
            f"A {name} device was asked for, but JAX finds none here. For an NVIDIA GPU, install jqpso's "
            "`cuda` extra; to run on the CPU, ask for the device 'cpu'."
        ) from None


def slots(devices: list[Device]) -> list[Device]:
    """Return one device for each tile that should run at a time: one per core, or per accelerator."""
    if devices[0].platform != "cpu":
        return devices
    return [devices[i % len(devices)] for i in range(max(cores(), len(devices)))]


def swarm_bytes(algorithm: Algorithm, swarm_size: int, dim: int, dtype: DType, rotated: bool = False) -> int:
    """Estimate one run's working memory, and refuse a swarm past the limit."""
    capacity = algorithm.capacity(swarm_size)
    # Two copies of the state, and the intermediate arrays of a block.
    needed = np.dtype(dtype).itemsize * (dim + 2) * (6 * capacity + 12 * algorithm.block_size(capacity))
    needed += np.dtype(dtype).itemsize * dim**2 * (3 * rotated + algorithm.sizing(dim).matrices)
    if needed > MAX_SWARM_BYTES:
        raise ValueError(
            f"A swarm_size of {swarm_size:,} with dim {dim:,} needs about {needed / 2**30:,.1f} GiB for one run; "
            f"the limit is {MAX_SWARM_BYTES // 2**30} GiB."
        )
    return needed


class Hardware(NamedTuple):
    """What planning needs to know of a device, which may be on another machine."""

    platform: str
    kind: str
    tile_bytes: int

    @classmethod
    def of(cls, device: Device) -> "Hardware":
        """Describe a JAX device."""
        if device.platform == "cpu":
            return cls("cpu", platform.machine(), _CPU_TILE_BYTES)
        return cls(device.platform, device.device_kind, (device.memory_stats() or {}).get("bytes_limit", 2**32) // 2)

    def tile_width(self, run_bytes: int, runs: int, *, fixed: bool = False) -> int:
        """Return how many of some runs share a tile: on an accelerator all, as far as its memory goes.

        Args:
            fixed: Whether a CPU's width must not depend on `runs`, so that the bits of a run do not.
        """
        is_cpu = self.platform == "cpu"
        width = _CPU_WIDTH if is_cpu else max(_CPU_WIDTH, 1 << (runs - 1).bit_length())
        while width * run_bytes > self.tile_bytes and width > 1:
            width //= 2
        return 1 if min(width, width if fixed else runs) < (_NARROWEST if is_cpu else 2) else width


def as_dtype(dtype: DType) -> np.dtype:
    """Read a `dtype` option."""
    with contextlib.suppress(TypeError):
        if np.dtype(dtype) in (np.float32, np.float64):
            return np.dtype(dtype)
    raise ValueError(f"dtype must be float32 or float64, not {dtype!r}.")


@contextlib.contextmanager
def precision(dtype: DType) -> Iterator[None]:
    """Make `dtype` JAX's default precision, in this thread and for now."""
    refuse_if_forked()
    with jax.enable_x64(np.dtype(dtype) == np.float64):
        yield
