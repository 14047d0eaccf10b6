"""The one answer to "is this the same program?", for kernels in memory and on disk, stored sweeps and checkpoints.

- What JAX traces is identified by a `Fingerprint`: its operations and the values of all its constants.
- An objective or a constraint that it cannot trace is called at stored points, by `jqpso._problem.changes`.
- What no call can show, such as an edit of a solver, is seen in `Sources`: the user's code that an object reaches, and
  the values that this code reads.
- jqpso's own code need not be traced again for as long as `package_state` stays the same, or in another process the
  `own_code_digest`.
"""

from jqpso._identity.code import reads
from jqpso._identity.copies import refresh_copies
from jqpso._identity.jit import jit
from jqpso._identity.package import holds_users_code, own_code_digest, package_digest, package_state
from jqpso._identity.programs import Fingerprint
from jqpso._identity.records import Identity, program_record, same_program, tracer_versions
from jqpso._identity.sources import Sources, digest_of

__all__ = [
    "Fingerprint",
    "Identity",
    "Sources",
    "digest_of",
    "holds_users_code",
    "jit",
    "own_code_digest",
    "package_digest",
    "package_state",
    "program_record",
    "reads",
    "refresh_copies",
    "same_program",
    "tracer_versions",
]
