"""Runs a function on tracers before it is traced, to see whether it repeats itself.

In a rehearsal, all that does not depend on the point is computed at once. So what the function keeps for later holds
real numbers, and two programs that differ show noise.
"""

import contextlib
from collections.abc import Callable

from jax.extend import core

from jqpso._core.types import PyTree
from jqpso._identity import Fingerprint

_KEPT = 1024
_repeated: dict[str, str] = {}  # the digest of a rehearsal that has repeated itself, and that of the trace after it


class Rehearsals:
    """Two of them. The second is spared if the first, and then the trace, are just as they were in an earlier call.

    Args:
        run: Gives a program and the shapes of its outputs.
        are_possible: False under the user's own `jit`, where nothing can be computed at once.
    """

    def __init__(self, run: Callable[[], tuple[core.ClosedJaxpr, PyTree]], are_possible: bool) -> None:
        self._run, self._digests = run, list[str]()
        self.programs: list[tuple[core.ClosedJaxpr, PyTree]] = []
        if are_possible:
            self._add()
        self._expected = _repeated.get(self._digests[0]) if self._digests else None
        if self._digests and self._expected is None:
            self._add()

    @property
    def differ(self) -> bool:
        """Whether the function has been seen not to repeat itself."""
        return len(set(self._digests)) > 1

    def follow(self, trace: core.ClosedJaxpr) -> None:
        """Take note of the trace that has come after them."""
        if not self._digests or (digest := Fingerprint(trace).digest) == self._expected:
            return
        if self._expected is not None:
            self._add()
        if len(self._digests) > 1 and not self.differ:
            if len(_repeated) >= _KEPT:
                _repeated.clear()
            _repeated[self._digests[0]] = digest

    def _add(self) -> None:
        with contextlib.suppress(Exception):  # the trace itself will tell
            self.programs.append(self._run())
            self._digests.append(Fingerprint(self.programs[-1][0]).digest)
