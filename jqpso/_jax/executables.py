"""Turns a compiled program into bytes, and loads those on any device of the same kind.

Both raise an exception if JAX has changed. The program is then compiled again.
"""

import io
from typing import Any, TypeAlias

import jax
import numpy as np

from jqpso._jax.private import find

Device: TypeAlias = Any

_MODULE = "jax.experimental.serialize_executable"
_NO_CACHE, _NO_COPY = "compiled kernels cannot be kept on disk", "each device compiles its own kernels"


def serialised(compiled: jax.stages.Compiled, device: Device) -> Any:
    """Return what `loaded` takes, which can be pickled."""
    return device.id, *find(f"{_MODULE}.serialize", _NO_CACHE)(compiled)


def loaded(stored: Any, device: Device) -> jax.stages.Compiled:
    """Load a program on a device, which need not be the one that it was compiled for."""
    compiled_for, payload, inputs, outputs = stored
    if compiled_for == device.id:
        return find(f"{_MODULE}.deserialize_and_load", _NO_CACHE)(payload, inputs, outputs, device.client, [device])

    class Unpickler(find(f"{_MODULE}._JaxPjrtUnpickler", _NO_COPY)):  # type: ignore[misc]
        """Puts one device wherever the program names any. JAX has no public way to do that."""

        def persistent_load(self, pid: Any) -> Any:
            if pid[0] == "exec":
                options_for = find("jax.extend.backend.get_compile_options", _NO_COPY)
                options = options_for(1, 1, np.array([[device.id]]), backend=device.client)
                return device.client.deserialize_executable(pid[1], self.execution_devices, options)
            return device if pid[0] == "device" else super().persistent_load(pid)

    fields = Unpickler(io.BytesIO(payload), device.client, [device]).load()
    unloaded, args_info, no_kwargs, *constants = fields[1:] if isinstance(fields[0], int) else fields  # after a version
    constants = constants[0] if constants else []
    return jax.stages.Compiled(unloaded.load(), constants, inputs.unflatten(args_info), outputs, no_kwargs)
