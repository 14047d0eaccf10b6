"""Keeps a sweep's folder to one writer, on any file system."""

import contextlib
import errno
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import filelock

LEASE_SECONDS = 15.0
_NO_FLOCK = (errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP, errno.ENOSYS, errno.EINVAL)


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[Callable[[], None]]:
    """Be a folder's only writer. Provides a function that raises if that has ceased to be so.

    The system lets go of a `flock` when its process dies, but a network file system may refuse it, or hide it from
    other machines. So a lease is taken as well: a file that its holder keeps touching. A dead process's is taken over
    at once on the same machine, and from another once it has been seen to rest for `LEASE_SECONDS`.
    """
    taken = BlockingIOError(f"Another jqpso is writing to {folder}. Wait for it, or choose another folder.")
    lease = filelock.SoftFileLease(folder / ".jqpso-lease", lease_duration=LEASE_SECONDS, heartbeat_interval=1)
    with contextlib.ExitStack() as held:
        try:
            try:
                held.enter_context(filelock.FileLock(folder / ".lock", fallback_to_soft=False).acquire(blocking=False))
            except OSError as error:
                if error.errno not in _NO_FLOCK:
                    raise
            _remove_if_blank(Path(lease.lock_file))
            held.enter_context(
                lease.acquire(timeout=LEASE_SECONDS + 2, cancel_check=_is_renewed(Path(lease.lock_file)))
            )
        except filelock.Timeout:
            raise taken from None

        def hold() -> None:
            if lease.compromise is not None:
                raise taken

        yield hold


def _remove_if_blank(lease: Path) -> None:
    """Remove a lease that names no holder, as a crash or a full disk leaves it, once it has rested long enough."""
    with contextlib.suppress(FileNotFoundError):
        before = lease.stat()
        if filelock.SoftFileLease(lease).owner is not None:
            return
        time.sleep(min(max(before.st_mtime + LEASE_SECONDS - time.time(), 0), LEASE_SECONDS))
        if (now := lease.stat()).st_mtime_ns == before.st_mtime_ns and now.st_ino == before.st_ino:
            lease.unlink()


def _is_renewed(lease: Path) -> Callable[[], bool]:
    """Return a function that tells whether the lease has been touched since its first look: its holder lives."""
    first: dict[int, int] = {}

    def is_renewed() -> bool:
        with contextlib.suppress(OSError):
            status = lease.stat()
            return first.setdefault(status.st_ino, status.st_mtime_ns) != status.st_mtime_ns
        return False

    return is_renewed
