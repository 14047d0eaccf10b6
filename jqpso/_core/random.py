"""Counter-based random draws.

Each draw is one block of Threefry-2x32-20 (Salmon, Moraes, Dror and Shaw, SC 2011). The key is the
run's, with a stream number folded in; the counter is (iteration, element). A number therefore depends
on nothing but where it is used: not on the batch, the block size or the draws before it.

The rounds are written out, because XLA then fuses them into the update that uses them. On a CPU
`jax.random` runs the same rounds as a loop of its own, several times slower.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = 0x1BD11BDA
_DRAWS_PER_STAGE = 256


def threefry(key: Any, counter: Any) -> tuple[Any, Any]:
    """Encrypt a pair of uint32 arrays under another. NumPy and JAX arrays both serve."""
    schedule = (key[0], key[1], key[0] ^ key[1] ^ np.uint32(_PARITY))
    a, b = counter[0] + schedule[0], counter[1] + schedule[1]
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            a = a + b
            b = ((b << np.uint32(bits)) | (b >> np.uint32(32 - bits))) ^ a
        a = a + schedule[group % 3]
        b = b + (schedule[(group + 1) % 3] + np.uint32(group))
    return a, b


# Traced once per shape and then copied, which takes a fraction of the time of tracing 120 operations.
_threefry = jax.jit(threefry, inline=True)


def run_keys(seed: int, runs: Any) -> np.ndarray:
    """Return the keys `[2, run]` of the runs with the given indices."""
    runs = np.asarray(runs, np.uint32)
    key = np.array([[seed >> 32], [seed & 0xFFFFFFFF]], np.uint32)
    return np.stack(threefry(key, (np.zeros_like(runs), runs)))


def key_of(key: Array, run: Any = 0) -> Array:
    """Turn a JAX key into a run's key `[2]`. `jax.random.key(seed)` gives what `run_keys` does."""
    try:
        words = jax.random.key_data(key)
    except TypeError:
        raise TypeError(f"key must be a JAX key such as jax.random.key(0), not {key!r}.") from None
    if words.ndim != 1:
        raise ValueError(f"key must be one key, not {words.shape[:-1]} of them: use jax.vmap over keys.")
    tail = words[2:] if words.size == 4 else jnp.zeros(2, jnp.uint32)
    return jnp.stack(_threefry((words[0], words[1]), (tail[0], tail[1] ^ jnp.asarray(run, jnp.uint32))))


def unit(integer: Array, bits: int, dtype: Any) -> Array:
    """Map integers below `2**bits` to the midpoints of as many equal cells of (0, 1)."""
    # CPUs convert signed integers in one instruction, and unsigned ones in several.
    return (integer.astype(jnp.int32).astype(dtype) + 0.5) * 2.0**-bits


class Random:
    """The random numbers of one stage of one iteration. Every call gives fresh ones.

    A draw of shape `(a, b)` comes back as `[a, b, *batch]`. In a stage that works on a block of
    particles, the first axis of a draw must be the particle.
    """

    def __init__(self, key: Array, iteration: Array, stage: int, dtype: Any, first: Any = 0) -> None:
        self._key, self._iteration, self._dtype, self._first = key, iteration, dtype, first
        self._streams = iter(range(stage * _DRAWS_PER_STAGE, (stage + 1) * _DRAWS_PER_STAGE))

    def words(self, *shape: int) -> tuple[Array, Array]:
        """Draw 64 bits an element, as two uint32 arrays."""
        stream = next(self._streams, None)
        if stream is None:
            raise ValueError(f"A part may draw {_DRAWS_PER_STAGE} arrays at a time: draw fewer, larger ones.")
        element = lax.iota(jnp.uint32, math.prod(shape)).reshape(shape + (1,) * (self._key.ndim - 1))
        element += jnp.asarray(self._first, jnp.uint32) * np.uint32(math.prod(shape[1:]))
        zero = jnp.zeros(shape + self._key.shape[1:], jnp.uint32)
        key = (zero + lax.broadcast(self._key[0], shape), lax.broadcast(self._key[1] ^ stream, shape))
        return _threefry(key, (zero + self._iteration.astype(jnp.uint32), zero + element))

    def uniform(self, *shape: int) -> Array:
        """Draw from the open interval (0, 1)."""
        high, low = self.words(*shape)
        if self._dtype != jnp.float64:
            return unit(high >> 9, 23, self._dtype)
        return ((high >> 6).astype(jnp.int32).astype(self._dtype) + unit(low >> 6, 26, self._dtype)) * 2.0**-26

    def integers(self, high: Any, *shape: int) -> Array:
        """Draw from 0 to `high - 1`. `high` may differ along the batch."""
        high = jnp.asarray(high, jnp.int32)
        drawn = self.uniform(*shape)
        high = jnp.broadcast_to(high, drawn.shape)
        return jnp.minimum((drawn * high.astype(drawn.dtype)).astype(jnp.int32), high - 1)

    def cauchy(self, *shape: int) -> Array:
        """Draw from the standard Cauchy distribution."""
        return jnp.tan(jnp.pi * (self.uniform(*shape) - 0.5))

    def coordinates(self, *shape: int) -> "Draws":
        """Draw all that a move needs, from one block a coordinate."""
        return Draws(*self.words(*shape), self._dtype)


class Draws:
    """Four independent draws cut from 64 bits: a sign, and uniforms of 23, 20 and 20 bits."""

    def __init__(self, high: Array, low: Array, dtype: Any) -> None:
        self.negative = (high & 0x100) != 0
        self.u = unit(high >> 9, 23, jnp.float32)
        self.phi = unit(low >> 12, 20, jnp.float32).astype(dtype)
        self.spare = unit(((low & 0xFFF) << 8) | (high & 0xFF), 20, jnp.float32).astype(dtype)
