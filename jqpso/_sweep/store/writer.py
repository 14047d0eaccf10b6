"""Adds finished runs to a sweep's folder, so that no crash loses, doubles or mixes any."""

import collections
import io
import itertools
import json
import re
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import polars as pl

from jqpso._files import TEMPORARY_SUFFIX, is_in_the_way, write_atomically
from jqpso._sweep.store.derived import Derived, refuse
from jqpso._sweep.store.results import (
    MANIFEST,
    PARTS,
    Manifest,
    Rows,
    list_parts,
    part_files,
    part_name,
    read_manifest,
    settings_table,
)

_MUST_MATCH = ("seed", "dtype", "history", "diversity", "generator", "device", "versions")
_PART_BYTES = 16 * 2**20


def differences(old: Manifest, new: Manifest, stored: set[str]) -> list[str]:
    """Say why runs made under two manifests must not be mixed. The new one may not know its device yet.

    Args:
        stored: The cells that have runs.
    """
    found = []
    for key in _MUST_MATCH:
        if key == "device" and new[key] is None:
            continue
        if not isinstance(new[key], dict):
            changes = {key: (old[key], new[key])}
        else:
            label = "the {} version" if key == "versions" else "the device {}"
            changes = {label.format(name): (old[key].get(name), now) for name, now in new[key].items()}
        found += [f"{name} was {was} and is now {now}" for name, (was, now) in changes.items() if was != now]
    sources = dict(new["sources"])
    for key in stored & old["cells"].keys() & new["cells"].keys():
        before, now = old["cells"][key], new["cells"][key]
        sources.pop(now["settings"]["function"], None)
        if before["objective"] != now["objective"]:
            found.append(f"the source of the objective {now['settings']['function']} has changed")
        if now["tile_width"] not in (None, before["tile_width"]):
            found.append(f"the tile width was {before['tile_width']} and is now {now['tile_width']}")
    # New cells of an objective must come from the same source as its old ones, also where none is in common.
    with_runs = {cell["settings"]["function"] for key, cell in old["cells"].items() if key in stored}
    for name, source in sources.items():
        if name in with_runs and old["sources"].get(name, source) != source:
            found.append(f"the source of the objective {name} has changed")
    return list(dict.fromkeys(found))


def _is_manifest(path: Path) -> bool:
    """Whether a file is a manifest of jqpso's, be it damaged or of a later format."""
    try:
        return bool(read_manifest(path.parent))
    except ValueError:
        return bool(re.match(rb'\{\n "format": \d+,\n "title": ', path.read_bytes()))


def carried_over(folder: Path, manifest: Manifest, stored: set[str], overwrite: bool, export: bool = False) -> Manifest:
    """Return the manifest with which a sweep may go on in a folder whose `stored` cells have runs, or say why not."""
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"{folder} is a file, but the results need a folder.")
    old = read_manifest(folder) if (folder / MANIFEST).is_file() and not overwrite else None
    if is_in_the_way(folder / MANIFEST, _is_manifest):
        raise refuse(folder / MANIFEST)
    if (folder / PARTS).exists() and not (folder / PARTS).is_dir():
        raise refuse(folder / PARTS)
    Derived(folder).check_room(manifest, export)
    if overwrite or not (parts := part_files(folder)):
        return manifest
    if old is None:
        raise FileExistsError(
            f"{parts[0]} holds runs, but no {MANIFEST} says of what. Choose another folder, or --overwrite."
        )
    if found := differences(old, manifest, stored):
        raise ValueError(
            f"{folder} holds results that must not be mixed with this sweep's: {'; '.join(found)}. Choose "
            "another folder, or discard them with --overwrite (overwrite=True in Python)."
        )
    # The runs of cells that the spec has dropped stay, for a later spec that asks for them.
    dropped = {key: cell | {"runs": 0} for key, cell in old["cells"].items() if key not in manifest["cells"]}
    return manifest | {"cells": manifest["cells"] | dropped, "sources": old["sources"] | manifest["sources"]}


def stored_runs(parts: list[Path]) -> dict[str, np.ndarray]:
    """Return the indices of the runs in some parts, by cell."""
    found = collections.defaultdict(list)
    for part in parts:
        rows = pl.read_parquet(part.read_bytes(), columns=["cell", "run"])
        for cell, runs in rows.group_by("cell").agg("run").iter_rows():
            found[cell].append(np.array(runs, np.int32))
    return {cell: np.concatenate(runs) for cell, runs in found.items()}


class Writer:
    """Writes to a folder that is `locked`.

    Attributes:
        done: The runs that were there already, by cell.
    """

    def __init__(
        self,
        folder: Path,
        manifest: Manifest,
        overwrite: bool,
        warn: Callable[[str], None],
        hold: Callable[[], None],
    ) -> None:
        self._folder, self._hold = folder, hold
        sound, damaged = list_parts(folder)
        self.done = {} if overwrite else stored_runs(sound)
        manifest = carried_over(folder, manifest, set(self.done), overwrite)
        hold()
        Derived(folder).discard()
        for part in sound if overwrite else ():
            part.unlink()
        for part in damaged:
            warn(f"The part {part} is damaged. It is set aside, and its runs are recomputed.")
            spare = (part.with_suffix(".damaged" + str(number or "")) for number in itertools.count())
            part.rename(next(name for name in spare if not name.exists()))
        for place in (folder, folder / PARTS):
            for leftover in place.glob(f".*{TEMPORARY_SUFFIX}"):
                leftover.unlink(missing_ok=True)
        write_atomically(folder / MANIFEST, json.dumps(manifest, indent=1))
        (folder / PARTS).mkdir(exist_ok=True)
        self._settings = settings_table(manifest["cells"])
        self._waiting: list[Rows] = []
        self._bytes = 0
        self._opened = self._flushed = time.monotonic()

    def add(self, rows: Rows) -> None:
        """Take finished runs. Quick tiles are gathered for a second, or a 500th of the time so far."""
        self._waiting.append(rows)
        self._bytes += sum(column.nbytes for column in rows.columns.values())
        now = time.monotonic()
        interval = min(max(1.0, (now - self._opened) / 500), 60.0)
        if max(now - self._flushed, rows.seconds) >= interval or self._bytes > _PART_BYTES:
            self.flush()

    def flush(self) -> None:
        """Write what is waiting as one part."""
        waiting, self._waiting, self._bytes, self._flushed = self._waiting, [], 0, time.monotonic()
        if not waiting:
            return
        alike = collections.defaultdict(list)
        for rows in waiting:
            alike[tuple((name, column.shape[1:]) for name, column in rows.columns.items())].append(rows)
        table = pl.concat(map(_table, alike.values()), how="diagonal").join(
            self._settings, on="cell", maintain_order="left"
        )
        buffer = io.BytesIO()
        table.write_parquet(buffer)
        self._hold()
        write_atomically(self._folder / PARTS / part_name(buffer.getvalue()), buffer.getvalue())


def _table(alike: list[Rows]) -> pl.DataFrame:
    columns = [pl.Series("cell", [cell for rows in alike for cell in rows.cells])]
    for name in alike[0].columns:
        array = np.concatenate([rows.columns[name] for rows in alike])
        column = pl.Series(name, array.astype(np.float64 if array.dtype.kind == "f" else np.int64))
        column = column if array.ndim == 1 else column.arr.to_list()
        columns.append(column.list.eval(pl.element().replace(0, None)) if name == "hits" else column)
    return pl.DataFrame(columns)
