"""Refuses to add to a folder whose runs were of another objective or constraint under the same name."""

import collections
from pathlib import Path
from typing import Any

from jqpso._engine.devices import precision
from jqpso._formats.objectives import program_text, source_digest
from jqpso._identity import Identity, Verdict, is_whole
from jqpso._sweep.plan import Plan
from jqpso._sweep.replay import Pair, Replay
from jqpso._sweep.spec.cells import Cell
from jqpso._sweep.spec.modules import innermost, local_modules
from jqpso._sweep.store.results import Manifest
from jqpso._sweep.store.writer import refusal

_MOST_NAMED = 4


def check_objectives(
    folder: Path, old: Manifest, records: dict[str, dict[str, Any]], pairs: list[Pair], plan: Plan, replay: Replay
) -> list[str]:
    """Raise a ValueError if an objective has changed, and return warnings about those that may have.

    Args:
        records: All cells that have runs.
        pairs: Those that the spec asks for again.
    """
    by_function: dict[str, list[Pair]] = {record["settings"]["function"]: [] for record in records.values()}
    for pair in pairs:
        by_function[pair[0].settings["function"]].append(pair)
    changed, warnings = [], []
    for name, own in by_function.items():
        if name not in plan.identities:  # built in; CEC's data come from outside
            if any(record["objective"] != plan.programs.get(cell.id) for cell, record in own):
                changed.append(f"the data of the objective {name} have changed")
            continue
        now, source = plan.identities[name], old["sources"][name]
        stored = None if isinstance(source, str) else Identity(**source)
        verdict = _verdict(name, own, source, old, plan)
        changes = stored.changes(now) if stored else []
        needs_a_look = verdict is Verdict.UNSURE
        if stored and changes and name in old.get("unfinished", {}) and stored.differs_in_switches_only(now):
            # Its user may have turned off whatever made it fail. Without an edit, that is what has happened.
            verdict, needs_a_look = Verdict.UNSURE, old["unfinished"][name] != "failed" or stored.files != now.files
        named = f" ({', '.join(changes[:_MOST_NAMED])}{', ...' * (len(changes) > _MOST_NAMED)})" if changes else ""
        if verdict is Verdict.CHANGED or (needs_a_look and not replay.gives_stored_values(own)):
            changed.append(f"the source of the objective {name} has changed{named}")
        elif verdict is Verdict.UNSURE and own and (changes or plan.programs[own[0][0].id] is None):
            warnings.append(
                f"The objective {name} may have changed{named or ', or another part of its files has'}. "
                f"Its stored runs are kept{', since it still gives their values' * needs_a_look}. If they are out of "
                "date, discard them with --overwrite (overwrite=True in Python)."
            )
        if stored:
            now.inherit_state(stored)
    if changed:
        raise refusal(folder, changed)
    return warnings


def check_arguments(folder: Path, old: Manifest, records: dict[str, dict[str, Any]], plan: Plan) -> list[str]:
    """Do the same for the code in constraints and the like. A solver that has changed has its cells done again."""
    warnings = []
    for key, text in plan.spec.arguments:
        own = [record for record in records.values() if record["id"] and record["settings"].get(key) == text]
        if (now := plan.identities.get(name := f"{key} {text}")) is None or not own or name not in old["sources"]:
            continue
        stored, programs = Identity(**old["sources"][name]), plan.constraint_programs if key == "constraints" else {}
        pairs: list[tuple[str | None, str | None]]
        pairs = [(record.get(key), programs[record["id"]]) for record in own if record["id"] in programs]
        verdict = max(stored.compare(now, *pair) for pair in set(pairs or [(None, None)]))
        if verdict is Verdict.CHANGED and key != "solver":
            raise refusal(folder, [f"the code or the data of the {name} have changed"])
        for record in own if verdict is Verdict.CHANGED else ():
            record["id"] = ""  # which no cell has
        if verdict is Verdict.UNSURE and not any(is_whole(was) for was, _ in pairs):
            warnings.append(
                f"Another part of the files of the {name} has changed. Its stored runs are kept. If they are out of "
                "date, discard them with --overwrite (overwrite=True in Python)."
            )
        now.inherit_state(stored)
    return warnings


def _verdict(name: str, own: list[Pair], source: str | dict[str, Any], old: Manifest, plan: Plan) -> Verdict:
    """Compare an objective in each of its stored cells. Where the spec has none of them, compare its source alone."""
    now, verdicts = plan.identities[name], []
    stored = None if isinstance(source, str) else Identity(**source)
    programs = collections.defaultdict(list)
    for cell, record in own:
        programs[record["objective"], plan.programs[cell.id], record["versions"]["jax"]].append(cell)
    for (was, is_now, jax_version), cells in programs.items():
        if stored and (was is None or ":" in was):
            verdicts.append(stored.compare(now, was, is_now))
        elif was == _digest_of_0_1(plan, name, cells[0]):
            verdicts.append(Verdict.UNSURE if is_now else Verdict.SAME)  # that digest may lack large constants
        else:  # it depends on the versions of JAX and Python
            verdicts.append(Verdict.CHANGED if jax_version == plan.versions["jax"] else Verdict.UNSURE)
    if verdicts:
        return max(verdicts)
    if stored:
        return Verdict.CHANGED if stored.changes(now) else Verdict.SAME
    is_comparable = old["versions"]["jax"] == plan.versions["jax"]
    is_same = source in (_digest_of_0_1(plan, name, None), _source_digest(plan, name, None))
    return Verdict.CHANGED if is_comparable and not is_same else Verdict.SAME


def _digest_of_0_1(plan: Plan, name: str, cell: Cell | None) -> str:
    """Return what jqpso 0.1 would have stored for a cell's objective, or for a traced objective's source alone."""
    if cell is None:
        return _source_digest(plan, name, "")
    objective = plan.jobs.problem(cell).objective
    assert objective is not None
    with precision(plan.spec.header.dtype):
        return _source_digest(
            plan, name, program_text(objective.trace) if objective.trace and objective.program else None
        )


def _source_digest(plan: Plan, name: str, program: str | None) -> str:
    function = plan.spec.functions[name]
    return source_digest(function, innermost(function), local_modules(function), program)
