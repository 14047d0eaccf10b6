"""Matches a spec's cells with those that a folder holds: which are kept, which may grow, and which are done again."""

import collections
from collections.abc import Collection
from pathlib import Path
from typing import Any

from jqpso._core.types import Device
from jqpso._identity import tracer_versions
from jqpso._sweep.decisions import Decision, Record, after_replay, before_replay, noted
from jqpso._sweep.plan import Done, Plan, missing_runs
from jqpso._sweep.replay import Replay
from jqpso._sweep.same_objective import Compare, check_problems, edits_in
from jqpso._sweep.spec.cells import cell_id
from jqpso._sweep.store.methods import count_cells, problem_of
from jqpso._sweep.store.results import MANIFEST, Manifest, cell_records, list_parts, part_files
from jqpso._sweep.store.writer import check_folder, check_settings, refusal, stored_runs
from jqpso._sweep.tiles import work_of


class Stored:
    """What a folder holds of a plan. Making it refuses a folder that the plan may not fill, and writes nothing.

    All runs of a stored cell come from one set of versions. A cell that must grow under others is done again, under a
    new key, and its old runs stay on disk.

    Args:
        redo: Methods whose cells are done again if other versions computed them.

    Attributes:
        keys: Each cell's key in the folder, by its id.
        done: The runs that need not be done, by the cell's id.
        warnings, news: What the user should be told.
    """

    def __init__(
        self,
        folder: Path | None,
        plan: Plan,
        device: Device,
        compare: Compare,
        overwrite: bool,
        redo: Collection[str],
        export: bool,
    ) -> None:
        self._plan, self._folder = plan, folder
        self.keys, self.done = {cell.id: cell.id for cell in plan.spec.cells}, Done()
        self.warnings: list[str] = []
        self.news: list[str] = []
        self._kept: dict[str, Record] = {}  # by id
        self._records: dict[str, Record] = {}  # of all cells that have runs, by key
        self._old = None if folder is None else check_folder(folder, plan.manifest(), overwrite, export)
        self._seen = self._look()
        if folder is None or self._old is None:
            return
        sound = list_parts(folder)[0]
        self._runs = stored_runs(sound)
        self._records = {key: one | {"key": key} for key, one in cell_records(self._old).items() if key in self._runs}
        self._replay = Replay(plan, sound, self._runs, device)
        records = list(self._records.values())
        edits = edits_in(self._old, records, plan)
        candidates = self._candidates()
        cells = {problem_of(cell.settings): cell for cell in plan.spec.cells}
        pairs = [(cell, record) for cell in plan.spec.cells for record in candidates[cell.id]]
        pairs += [(cells[problem], one) for one in records if (problem := problem_of(one["settings"])) in cells]
        self.warnings += check_problems(folder, sound, pairs, plan, compare, edits)
        self._choose_seeds(candidates)
        decisions = self._decisions(candidates)
        self._records = {key: noted(record, plan, decisions.get(key)) for key, record in self._records.items()}
        candidates = {
            id_: [self._records[one["key"]] for one in own if decisions[one["key"]] is not Decision.ANOTHER]
            for id_, own in candidates.items()
        }
        self._choose(candidates, redo)

    def is_current(self) -> bool:
        """Whether nobody has written to the folder since."""
        return self._look() == self._seen

    def _look(self) -> object:
        if self._folder is None or not (self._folder / MANIFEST).is_file():
            return None
        return (self._folder / MANIFEST).read_bytes(), part_files(self._folder)

    @property
    def widths(self) -> dict[str, int]:
        """The tile widths of the stored cells that may grow."""
        return {id_: one["tile_width"] for id_, one in self._kept.items() if one["versions"] == self._plan.versions}

    def _candidates(self) -> dict[str, list[Record]]:
        """Find the stored cells that may stand for each of the spec's.

        The id of a user's algorithm comes from its traced program, so another version of JAX or jqpso gives it another
        id. It is then known by its source. jqpso 0.1 stored none: its cells are candidates until they are replayed.
        """
        by_id, by_settings = collections.defaultdict(list), collections.defaultdict(list)
        for record in self._records.values():
            by_id[record["id"]].append(record)
            if record["id"] and ":" in record["settings"]["algorithm"] and record.get("traced_by") != tracer_versions():
                by_settings[_unlabelled(record["settings"])].append(record)
        found = {cell.id: list(by_id[cell.id]) for cell in self._plan.spec.cells}
        taken = {record["key"] for records in found.values() for record in records}
        for cell in self._plan.spec.cells:
            if (own := self._plan.spec.own.get(cell.id)) is None or found[cell.id]:
                continue
            alike = [record for record in by_settings[_unlabelled(cell.settings)] if record["key"] not in taken]
            found[cell.id] = [record for record in alike if record.get("source") == own.source]
            if not found[cell.id] and (unknown := [record for record in alike if "source" not in record]):
                found[cell.id] = [max(unknown, key=lambda one: (one["settings"] == cell.settings, one["runs"] > 0))]
            taken.update(record["key"] for record in found[cell.id])
        return found

    def _choose_seeds(self, candidates: dict[str, list[Record]]) -> None:
        """jqpso 0.1 gave every problem the spec's seed. Those problems keep it, so that their methods stay paired."""
        seed = self._plan.spec.header.seed
        shared = {problem_of(record["settings"]) for record in self._records.values() if record["seed"] == seed}
        for cell in self._plan.spec.cells:
            if candidates[cell.id] or problem_of(cell.settings) in shared:
                self._plan.jobs.seeds[cell.id] = candidates[cell.id][0]["seed"] if candidates[cell.id] else seed

    def _decisions(self, candidates: dict[str, list[Record]]) -> dict[str, Decision]:
        """Return by key how each stored cell stands to today's code. Some have a run done again for that."""
        plan, decisions, replays = self._plan, {}, collections.defaultdict(list)
        for number, shape in enumerate(plan.shapes):
            for cell, record in ((one, record) for one in shape.cells for record in candidates[one.id]):
                decision = before_replay(record, plan, cell.id in plan.spec.own, shape.on_host)
                decisions[record["key"]] = decision
                if decision in (Decision.REPLAY, Decision.REPLAY_ONE):
                    alone = decision is Decision.REPLAY and record["key"]
                    replays[alone, number, cell.settings["algorithm"], record["package"]].append((cell, record))
        matches = self._replay.matches([min(group, key=lambda pair: work_of(pair[0])) for group in replays.values()])
        for group, match in zip(replays.values(), matches, strict=True):
            decisions |= {one["key"]: after_replay(one, plan, decisions[one["key"]], match) for _, one in group}
        return decisions

    def _choose(self, candidates: dict[str, list[Record]], redo: Collection[str]) -> None:
        plan, again, outdated = self._plan, [], []
        for cell in plan.spec.cells:
            is_asked_for = bool({cell.settings["algorithm"], cell.settings.get("label")}.intersection(redo))
            current = [r for r in candidates[cell.id] if (r["versions"], r["package"]) == (plan.versions, plan.package)]
            finished = [
                record
                for record in candidates[cell.id]
                if record["versions"] != plan.versions
                and not len(missing_runs(cell, {cell.id: self._runs[record["key"]]}))
                and not is_asked_for
            ]
            if kept := next(iter(current + finished), None):
                self._kept[cell.id], self.keys[cell.id], self.done[cell.id] = kept, kept["key"], self._runs[kept["key"]]
                outdated += [cell] * (kept.get("differs_from") == plan.package)
                continue
            while self.keys[cell.id] in self._records:
                self.keys[cell.id] = cell_id(repr((self.keys[cell.id], plan.versions, plan.package)))
            again += [cell] * bool(candidates[cell.id])
        if again:
            self.news.append(
                f"{count_cells(cell.settings for cell in again)}: other versions of jqpso or its libraries computed "
                "the stored runs, and no cell mixes two, so they are done again. The old runs stay on disk."
            )
        if outdated:
            names = list(dict.fromkeys(cell.settings["algorithm"] for cell in outdated))
            flags = " ".join(f"--redo {name}" for name in names)
            remedy = f"To redo just those, add {flags} (redo={names} in Python)."
            self.warnings.append(
                f"{count_cells(cell.settings for cell in outdated)}: jqpso has changed, and no longer gives the "
                "stored runs. They are kept. "
                + (remedy if plan.spec.tuning is None else "To race afresh, add --overwrite.")
            )

    def other_features(self) -> list[str]:
        """Return the features in which the processor that did the last runs differs from the plan's."""
        assert self._plan.hardware is not None
        before = self._old and self._old.get("features")
        return sorted({*before} ^ {*self._plan.hardware.features}) if before and self._kept else []

    def manifest(self) -> Manifest:
        """Return the plan's manifest, with what the folder keeps. Refuse to extend a cell in tiles of another width."""
        plan, cells = self._plan, {}
        manifest = plan.manifest()
        if self._folder is not None and self._old is not None:
            check_settings(self._folder, self._old, manifest)  # a cluster's device is known only now
        for cell in plan.spec.cells:
            record = manifest["cells"][cell.id] | {"id": cell.id}
            if kept := self._kept.get(cell.id):
                if kept["tile_width"] != record["tile_width"] and len(missing_runs(cell, self.done)):
                    assert self._folder is not None
                    raise refusal(
                        self._folder, [f"the tile width was {kept['tile_width']} and is now {record['tile_width']}"]
                    )
                record |= {name: kept.get(name) for name in ("tile_width", "versions", "package", "differs_from")}
            cells[self.keys[cell.id]] = record
        # The runs of cells that the spec has dropped stay, for a later spec that asks for them.
        cells |= {key: record | {"runs": 0} for key, record in self._records.items() if key not in cells}
        usual = {"seed": manifest["seed"], "versions": plan.versions, "package": plan.package, "differs_from": None}
        for key, record in cells.items():
            unsaid = usual | {"id": key, "key": key}
            cells[key] = {name: value for name, value in record.items() if name not in unsaid or value != unsaid[name]}
        if self._old is not None and not any(len(missing_runs(cell, self.done)) for cell in plan.spec.cells):
            manifest["features"] = self._old.get("features")
        return manifest | {"cells": cells, "sources": (self._old["sources"] if self._old else {}) | manifest["sources"]}


def _unlabelled(settings: dict[str, Any]) -> str:
    return repr(sorted((key, float(v) if type(v) is int else v) for key, v in settings.items() if key != "label"))
