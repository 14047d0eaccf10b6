"""What a stored sweep or a checkpoint keeps of a user's function, and how that is compared with the function now."""

import dataclasses
import enum
from collections.abc import Mapping
from typing import Any

import jax

import jqpso
from jqpso._identity.code import sha
from jqpso._identity.programs import Fingerprint
from jqpso._identity.sources import SWITCH, Sources

_CALLS_PYTHON = " with callbacks"


class Verdict(enum.IntEnum):
    """Whether a function is the one that was stored. If that is `UNSURE`, its values at stored points can tell."""

    SAME = 0
    UNSURE = 1
    CHANGED = 2


def tracer_versions() -> str:
    """Return the versions of jqpso and JAX. Only under the same ones is a function traced to the same program."""
    return f"{jqpso.__version__} {jax.__version__}"


def program_record(*fingerprints: Fingerprint) -> str:
    """Return what is stored of a function's traced programs."""
    calls_python = any(fingerprint.objects for fingerprint in fingerprints)
    return f"{tracer_versions()}: {sha(*(one.digest for one in fingerprints))}{_CALLS_PYTHON * calls_python}"


def is_whole(record: str | None) -> bool:
    """Whether a `program_record` stands for all that its function computes."""
    return record is not None and not record.endswith(_CALLS_PYTHON)


@dataclasses.dataclass
class Identity:
    """The sources of a user's function, in a form that can be stored as JSON.

    Attributes:
        values, files: Those of `Sources`.
        state: The values that the function changes itself, such as a count of calls. They are not compared.
    """

    values: dict[str, str]
    files: dict[str, str]
    state: list[str] = dataclasses.field(default_factory=list)

    @classmethod
    def of(cls, roots: Mapping[str, object]) -> "Identity":
        """Describe a function and its arguments, before it is called."""
        sources = Sources(roots)
        return cls(sources.values, sources.files)

    def as_json(self) -> dict[str, Any]:
        """Return what `Identity(**...)` takes."""
        return dict(vars(self))

    def note_state(self, roots: Mapping[str, object]) -> None:
        """After calls of the function, take whatever has changed for its own state."""
        self.state = self.state + self._differing(Sources(roots).values)

    def inherit_state(self, stored: "Identity") -> None:
        """Keep what earlier calls have shown to be state."""
        self.state = list(dict.fromkeys(stored.state + self.state))

    def changes(self, now: "Identity") -> list[str]:
        """Name the functions and the values that differ."""
        return self._differing(now.values)

    def differs_in_switches_only(self, now: "Identity") -> bool:
        """Whether all that has changed is flags and whole numbers, or collections of those."""
        return all(own.values[name].startswith(SWITCH) for name in self.changes(now) for own in (self, now))

    def compare(self, now: "Identity", was: str | None, is_now: str | None) -> Verdict:
        """Compare a stored function with today's. `was` and `is_now` are their `program_record`s, or None."""
        if was and is_now:
            (versions, program), (versions_now, program_now) = was.split(": "), is_now.split(": ")
            if program != program_now and versions == versions_now:
                return Verdict.CHANGED
            if program == program_now and is_whole(program):
                return Verdict.SAME
        if self.changes(now):
            return Verdict.CHANGED
        # A trace shows what a data file held, and the rest of a source file may act in ways that cannot be followed.
        return Verdict.UNSURE if was != is_now or self.files != now.files else Verdict.SAME

    def _differing(self, values: dict[str, str]) -> list[str]:
        """A value that only one side has is not named: the function or the object that holds it differs too."""
        return [name for name, was in self.values.items() if values.get(name, was) != was and name not in self.state]
