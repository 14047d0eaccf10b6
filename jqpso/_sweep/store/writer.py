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
    SAMPLED,
    Manifest,
    Rows,
    list_parts,
    part_files,
    part_name,
    read_manifest,
    settings_table,
)

_MUST_MATCH = ("seed", "dtype", "history", "diversity", "generator")
_PART_BYTES = 16 * 2**20


def refusal(folder: Path, differences: list[str]) -> ValueError:
    """Word the refusal to add to a folder."""
    return ValueError(
        f"{folder} holds results that must not be mixed with this sweep's: {'; '.join(differences)}. Choose "
        "another folder, or discard them with --overwrite (overwrite=True in Python)."
    )


def check_settings(folder: Path, old: Manifest, new: Manifest) -> None:
    """Refuse to mix runs that were made under two manifests. The new one may not know its device yet."""
    pairs = {key: (old[key], new[key]) for key in _MUST_MATCH}
    pairs |= {f"the device {name}": (old["device"].get(name), now) for name, now in (new["device"] or {}).items()}
    if found := [f"{name} was {was} and is now {now}" for name, (was, now) in pairs.items() if was != now]:
        raise refusal(folder, found)


def _is_manifest(path: Path) -> bool:
    """Whether a file is a manifest of jqpso's, be it damaged or of a later format."""
    try:
        return bool(read_manifest(path.parent))
    except ValueError:
        return bool(re.match(rb'\{\n "format": \d+,\n "title": ', path.read_bytes()))


def check_folder(folder: Path, manifest: Manifest, overwrite: bool, export: bool = False) -> Manifest | None:
    """Refuse a folder that a sweep may not fill. Return its manifest, if it holds runs that are to be kept."""
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"{folder} is a file, but the results need a folder.")
    old = read_manifest(folder) if (folder / MANIFEST).is_file() and not overwrite else None
    if is_in_the_way(folder / MANIFEST, _is_manifest):
        raise refuse(folder / MANIFEST)
    if (folder / PARTS).exists() and not (folder / PARTS).is_dir():
        raise refuse(folder / PARTS)
    Derived(folder).check_room(manifest, export)
    if overwrite or not (parts := part_files(folder)):
        return None
    if old is None:
        raise FileExistsError(
            f"{parts[0]} holds runs, but no {MANIFEST} says of what. Choose another folder, or --overwrite."
        )
    check_settings(folder, old, manifest)
    return old


def discard_runs(folder: Path) -> None:
    """Delete the runs and the manifest of a folder that is `locked`, and that `check_folder` has passed."""
    Derived(folder).discard()
    sound, damaged = list_parts(folder)
    for part in sound:
        part.unlink()
    for part in damaged:
        _set_aside(part)
    (folder / MANIFEST).unlink(missing_ok=True)


def _set_aside(part: Path) -> None:
    spare = (part.with_suffix(".damaged" + str(number or "")) for number in itertools.count())
    part.rename(next(name for name in spare if not name.exists()))


def stored_runs(parts: list[Path]) -> dict[str, np.ndarray]:
    """Return the indices of the runs in some parts, by cell."""
    found = collections.defaultdict(list)
    for part in parts:
        rows = pl.read_parquet(part.read_bytes(), columns=["cell", "run"])
        for cell, runs in rows.group_by("cell").agg("run").iter_rows():
            found[cell].append(np.array(runs, np.int32))
    return {cell: np.concatenate(runs) for cell, runs in found.items()}


class Writer:
    """Writes to a folder that is `locked`, and that `check_folder` has passed."""

    def __init__(
        self,
        folder: Path,
        manifest: Manifest,
        overwrite: bool,
        warn: Callable[[str], None],
        hold: Callable[[], None],
    ) -> None:
        self._folder, self._hold = folder, hold
        hold()
        if overwrite:
            discard_runs(folder)
        Derived(folder).discard()
        for part in list_parts(folder)[1]:
            warn(f"The part {part} is damaged. It is set aside, and its runs are recomputed.")
            _set_aside(part)
        for place in (folder, folder / PARTS):
            for leftover in place.glob(f".*{TEMPORARY_SUFFIX}"):
                leftover.unlink(missing_ok=True)
        self.describe(manifest)
        (folder / PARTS).mkdir(exist_ok=True)
        self._settings = settings_table(manifest["cells"])
        self._waiting: list[Rows] = []
        self._bytes = 0
        self._opened = self._flushed = time.monotonic()

    def describe(self, manifest: Manifest) -> None:
        """Write the manifest, with one line for each cell."""
        head = json.dumps({key: value for key, value in manifest.items() if key != "cells"}, indent=1)
        cells = ",\n".join(f"  {json.dumps(key)}: {json.dumps(cell)}" for key, cell in manifest["cells"].items())
        self._hold()
        write_atomically(self._folder / MANIFEST, f'{head[:-2]},\n "cells": {{\n{cells}\n }}\n}}')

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
        if name == SAMPLED:
            columns.append(pl.Series(name, array.tolist(), pl.String))
            continue
        column = pl.Series(name, array.astype(np.float64 if array.dtype.kind == "f" else np.int64))
        column = column if array.ndim == 1 else column.arr.to_list()
        columns.append(column.list.eval(pl.element().replace(0, None)) if name == "hits" else column)
    return pl.DataFrame(columns)
