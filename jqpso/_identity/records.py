"""What a stored sweep or a checkpoint keeps of a user's code, and how that is compared with the code now."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax

import jqpso
from jqpso._identity.code import sha
from jqpso._identity.programs import Fingerprint
from jqpso._identity.sources import Sources

_CALLS_PYTHON = " with callbacks"


def tracer_versions() -> str:
    """Return the versions of jqpso and JAX. Only under the same ones is a function traced to the same program."""
    return f"{jqpso.__version__} {jax.__version__}"


def program_record(*fingerprints: Fingerprint) -> str:
    """Return what is stored of a function's traced programs."""
    calls_python = any(fingerprint.objects for fingerprint in fingerprints)
    return f"{tracer_versions()}: {sha(*(one.digest for one in fingerprints))}{_CALLS_PYTHON * calls_python}"


def same_program(was: str | None, is_now: str | None) -> bool | None:
    """Whether two `program_record`s are of the same function, or None if they cannot tell."""
    if not was or not is_now or ": " not in was:  # jqpso 0.1 stored another kind of digest
        return None
    (versions, program), (versions_now, program_now) = was.split(": "), is_now.split(": ")
    if program == program_now:
        return None if program.endswith(_CALLS_PYTHON) else True
    return False if versions == versions_now else None


@dataclasses.dataclass
class Identity:
    """The `Sources` of a user's function, in a form that can be stored as JSON.

    Attributes:
        values, files: Those of `Sources`, from before the function was called.
        state: The values that the function changes itself, such as a count of calls, as it has left them.
    """

    values: dict[str, str]
    files: dict[str, str]
    state: dict[str, str | None] = dataclasses.field(default_factory=dict)

    @classmethod
    def of(cls, roots: Mapping[str, object]) -> "Identity":
        """Describe a function and its arguments, before it is called."""
        sources = Sources(roots)
        return cls(sources.values, sources.files)

    @classmethod
    def stored(cls, record: Mapping[str, Any]) -> "Identity":
        """Undo `as_json`. Versions before 0.3 stored only the names of the state."""
        state = record["state"]
        return cls(record["values"], record["files"], dict.fromkeys(state) if isinstance(state, list) else state)

    def as_json(self) -> dict[str, Any]:
        """Return what is stored."""
        return dict(vars(self))

    def note_state(self, roots: Mapping[str, object]) -> None:
        """After calls of the function, take whatever has changed for its own state."""
        now = Sources(roots).values
        self.state = self.state | {name: now[name] for name in self._differing(now)}

    def inherit_state(self, stored: "Identity") -> None:
        """Keep what earlier calls have shown to be state."""
        self.state = stored.state | self.state

    def changes(self, now: "Identity") -> list[str]:
        """Name the functions and the values that differ, apart from the state."""
        return [name for name in self._differing(now.values) if name not in self.state]

    def doubts(self, now: "Identity") -> list[str]:
        """Name the source files that differ, and the state that is neither as it began nor as it was left."""
        files = [f"the module {name}" for name, digest in self.files.items() if now.files.get(name, digest) != digest]
        return files + [
            name for name in self._differing(now.values) if self.state.get(name) not in (None, now.values[name])
        ]

    def _differing(self, values: dict[str, str]) -> list[str]:
        """A value that only one side has is not named: the function or the object that holds it differs too."""
        return [name for name, was in self.values.items() if values.get(name, was) != was]
