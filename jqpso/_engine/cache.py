"""Keeps compiled kernels on disk, for later processes. Whatever goes wrong here costs only time.

Loading an entry runs what it holds, so the folder must be its user's alone.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import re
import sys
from pathlib import Path

import jax
import jaxlib
import platformdirs

import jqpso
from jqpso._core.types import Device, PyTree
from jqpso._files import TEMPORARY_SUFFIX, write_atomically

SETTING = "JQPSO_CACHE"
MOST_BYTES = 512 * 2**20
_OFF = ("0", "off", "false", "no")
_ENTRY = re.compile(rf"\w+-[0-9a-f]{{40}}\.kernel|\.\w+-[0-9a-f]{{40}}\.kernel\.\w+{re.escape(TEMPORARY_SUFFIX)}")


def folder() -> Path | None:
    """Return the cache's folder, made if need be; or None if it is turned off, not private, or JAX has one."""
    if (setting := os.environ.get(SETTING, "")).lower() in _OFF or is_left_to_jax():
        return None
    with contextlib.suppress(OSError, RuntimeError):
        path = Path(setting or platformdirs.user_cache_path()).expanduser() / "jqpso"
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        return path if _is_private(path.stat()) else None
    return None


def is_left_to_jax() -> bool:
    """Whether JAX has a cache. A kernel from there has lost its machine code when it is serialised again."""
    return bool(jax.config.values["jax_compilation_cache_dir"] and jax.config.values["jax_enable_compilation_cache"])


def jax_settings() -> list[tuple[str, object]]:
    """Return those of JAX's settings that a kernel may depend on."""
    return sorted(item for item in jax.config.values.items() if item[0] != "jax_default_device")


def _is_private(status: os.stat_result) -> bool:
    return not hasattr(os, "getuid") or (status.st_uid == os.getuid() and not status.st_mode & 0o022)


def entry(name: str, program: str, device: Device) -> Path | None:
    """Return the file for a program. Its name covers all else that the machine code depends on."""
    if (place := folder()) is None:
        return None
    target = (device.platform, device.device_kind, device.client.platform_version)
    flags = sorted((key, value) for key, value in os.environ.items() if key.startswith(("XLA_", "LIBTPU_")))
    key = repr((program, target, flags, jax_settings(), _installation()))
    return place / f"{name}-{hashlib.sha256(key.encode()).hexdigest()[:40]}.kernel"


@functools.cache
def _installation() -> tuple[str, ...]:
    """The libraries' versions and the processor."""
    processor = [platform.machine(), platform.node()]  # where nothing tells its features, the machine stands for them
    with contextlib.suppress(OSError):
        first = Path("/proc/cpuinfo").read_text().partition("\n\n")[0]
        processor = re.findall(r"(?m)^(?:vendor_id|cpu family|model|flags|Features|CPU \w+).*", first) or processor
    return sys.version, jqpso.__version__, jax.__version__, jaxlib.__version__, *processor


def load(path: Path) -> PyTree:
    """Return what `store` was given, or None."""
    with contextlib.suppress(Exception), path.open("rb") as file:
        digest, content = file.read(32), file.read()
        if _is_private(os.fstat(file.fileno())) and _digest(path, content) == digest:
            with contextlib.suppress(OSError):
                os.utime(path)  # so that it is among the last to go
            return pickle.loads(content)
    return None


def store(path: Path, thing: PyTree) -> None:
    """Write an entry, and delete those that have not been used for longest if the folder is past its size."""
    with contextlib.suppress(Exception):
        content = pickle.dumps(thing)
        write_atomically(path, _digest(path, content) + content, private=True)
        found, room = [], MOST_BYTES
        for file in path.parent.iterdir():
            with contextlib.suppress(FileNotFoundError):  # another process may have renamed or deleted it
                found += [(file.stat(), file)] if _ENTRY.fullmatch(file.name) else []
        for status, file in sorted(found, key=lambda pair: -pair[0].st_mtime_ns):
            if (room := room - status.st_size) < 0:
                file.unlink(missing_ok=True)


def _digest(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()
