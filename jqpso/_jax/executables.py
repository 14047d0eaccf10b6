"""Turns a compiled program into bytes, and loads those on any device of the same kind."""

import io
from typing import Any, TypeAlias

import jax
import numpy as np
from jax.experimental import serialize_executable
from jax.extend.backend import get_compile_options

Device: TypeAlias = Any


def serialised(compiled: jax.stages.Compiled, device: Device) -> Any:
    """Return what `loaded` takes, which can be pickled."""
    return device.id, *serialize_executable.serialize(compiled)


def loaded(stored: Any, device: Device) -> jax.stages.Compiled:
    """Load a program on a device, which need not be the one that it was compiled for."""
    compiled_for, payload, inputs, outputs = stored
    if compiled_for == device.id:
        return serialize_executable.deserialize_and_load(payload, inputs, outputs, device.client, [device])
    fields = _Unpickler(io.BytesIO(payload), device.client, [device]).load()
    unloaded, args_info, no_kwargs, *constants = fields[1:] if isinstance(fields[0], int) else fields  # after a version
    constants = constants[0] if constants else []
    return jax.stages.Compiled(unloaded.load(), constants, inputs.unflatten(args_info), outputs, no_kwargs)


class _Unpickler(serialize_executable._JaxPjrtUnpickler):
    """Puts one device wherever the program names any. JAX has no public way to do that."""

    def persistent_load(self, pid: Any) -> Any:
        (device,) = self.execution_devices
        if pid[0] == "exec":
            options = get_compile_options(1, 1, np.array([[device.id]]), backend=self.backend)
            return self.backend.deserialize_executable(pid[1], self.execution_devices, options)
        return device if pid[0] == "device" else super().persistent_load(pid)
