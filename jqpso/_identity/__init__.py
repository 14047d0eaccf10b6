"""The one answer to "is this the same program?", for kernels in memory and on disk, stored sweeps and checkpoints.

- What JAX traces is identified by a `Fingerprint`: its operations and the values of all its constants.
- What it cannot trace is identified by its `Sources`: the user's code that it reaches, and the values that it reads.
- jqpso's own code need not be traced again for as long as `package_state` stays the same, or in another process the
  `own_code_digest`.
"""

from jqpso._identity.copies import refresh_copies
from jqpso._identity.jit import jit
from jqpso._identity.package import holds_users_code, own_code_digest, package_digest, package_state
from jqpso._identity.programs import Fingerprint
from jqpso._identity.records import Identity, Verdict, is_whole, program_record, tracer_versions
from jqpso._identity.sources import Sources, digest_of

__all__ = [
    "Fingerprint",
    "Identity",
    "Sources",
    "Verdict",
    "digest_of",
    "holds_users_code",
    "is_whole",
    "jit",
    "own_code_digest",
    "package_digest",
    "package_state",
    "program_record",
    "refresh_copies",
    "tracer_versions",
]
