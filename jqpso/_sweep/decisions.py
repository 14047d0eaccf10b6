"""Decides whether today's code still stands for a stored cell that other code of jqpso's computed."""

import enum
from typing import Any

from jqpso._formats.corrections import is_corrected
from jqpso._sweep.plan import Plan
from jqpso._sweep.replay import Match

Record = dict[str, Any]  # of a cell in a manifest, with its `key` there
_LIBRARIES = ("jax", "jaxlib", "numpy")


class Decision(enum.Enum):
    """What becomes of a stored cell."""

    AS_STORED = "Its record already says how it stands to today's code."
    TRUSTED = "It counts as today's, since a replay would be expensive or could tell nothing."
    SAME = "A replay gave its runs again."
    DIFFERS = "Today's code gives other runs. It is kept, with a warning."
    ANOTHER = "It is of another algorithm than the spec's."
    REPLAY = "A replay of it will decide."
    REPLAY_ONE = "A replay of one cell with the same algorithm and shape will decide."


def before_replay(record: Record, plan: Plan, is_users: bool, on_host: bool) -> Decision:
    """Decide from the record alone. `is_users` says whether the cell's algorithm is the user's own."""
    is_upgrade = record["versions"]["jqpso"] != plan.versions["jqpso"]
    has_same_python = str(record["package"]).split()[0] == plan.package.split()[0]
    table = [
        (is_corrected(record), Decision.DIFFERS),
        (is_users and "source" not in record, Decision.REPLAY),  # as jqpso 0.1 stored it
        (plan.package in (record["package"], record.get("differs_from")), Decision.AS_STORED),
        (not on_host if is_upgrade else has_same_python, Decision.REPLAY_ONE),
    ]
    return next((decision for applies, decision in table if applies), Decision.TRUSTED)


def after_replay(record: Record, plan: Plan, decision: Decision, match: Match) -> Decision:
    """Decide from how far the replay that `before_replay` has asked for followed the stored run."""
    rounds_alike = all(record["versions"].get(name) == plan.versions[name] for name in _LIBRARIES)
    table = [
        (decision is Decision.REPLAY and match < Match.AT_FIRST, Decision.ANOTHER),
        (match == Match.FULL or (match > Match.NONE and not rounds_alike), Decision.SAME),
    ]
    return next((decision for applies, decision in table if applies), Decision.DIFFERS)


def noted(record: Record, plan: Plan, decision: Decision | None) -> Record:
    """Return a record that says what has been decided."""
    changes: dict[Decision | None, Record] = {
        Decision.TRUSTED: {"package": plan.package},
        Decision.SAME: {"package": plan.package, "differs_from": None},
        Decision.DIFFERS: {"differs_from": plan.package},
    }
    return record | changes.get(decision, {})
