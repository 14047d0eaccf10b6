"""Which of a sweep's runs go to a device together, and in which lanes.

Run i of every cell with the same seed draws the same random numbers. Where such runs are neighbours in a tile, the
numbers are drawn once for all of them.
"""

import collections
import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping

import numpy as np

from jqpso._engine.devices import MOST_PADDING, Hardware, fitting_width
from jqpso._engine.lanes import EMPTY, Lanes, Tiling
from jqpso._sweep.spec.cells import Cell

Share = tuple[Cell, np.ndarray]  # a cell, and the indices of some of its runs

_SHARED_COST = 0.65  # the time of a CPU's tile that draws once, over that of one that draws in every lane
_FEWEST_REPEATS = 4  # that are worth a separate launch for the draws, on an accelerator
# A sweep that moves fewer coordinates than these, in an iteration and in all, is not worth a kernel of its own.
_SMALL_ITERATION, _SMALL_SWEEP = 1e5, 1e8
_FEWEST_STACKED, _DEEPEST, _STACK_BYTES = 128, 32, 2**25
_STACK_WORK = 10**8  # coordinates moved: a few tenths of a second


def work_of(cell: Cell) -> int:
    """Return the coordinates that one run of a cell moves, which its time is roughly proportional to."""
    settings = cell.settings
    evaluations = settings.get("swarm_size", math.inf) * (
        settings.get("iterations", 0) + 1
    )  # a solver has only a budget
    return (settings["dim"] + 2) * min(evaluations, settings.get("max_evaluations", evaluations))


@dataclasses.dataclass
class TilePlan:
    """The runs of one tile, or of one stack of tiles. Arrays `[run]` follow the order of the shares.

    Attributes:
        beside: A cell for each objective that its program holds, if that holds several.
    """

    tiling: Tiling
    on_host: bool
    shares: list[Share]
    beside: tuple[Cell, ...] = ()

    @property
    def cells(self) -> list[Cell]:
        """The cell of each share."""
        return [cell for cell, _ in self.shares]

    @functools.cached_property
    def runs(self) -> np.ndarray:
        """`[run]` The index of each within its cell."""
        return np.concatenate([runs for _, runs in self.shares])

    @functools.cached_property
    def owners(self) -> np.ndarray:
        """`[run]` The number of each one's share."""
        return np.repeat(np.arange(len(self.shares)), [len(runs) for _, runs in self.shares])

    def without(self, cells: set[str]) -> "TilePlan":
        """Return the plan less the runs of some cells."""
        return dataclasses.replace(self, shares=[share for share in self.shares if share[0].id not in cells])

    def lanes(self, seeds: Mapping[str, int]) -> Lanes:
        """Put the runs into lanes, so that each block of `repeats` lanes has one key."""
        runs, repeats = np.arange(len(self.runs)), self.tiling.repeats
        if repeats == 1:
            return Lanes(self.tiling, runs)
        streams = np.unique(np.array([seeds[cell.id] for cell, _ in self.shares], np.uint64), return_inverse=True)[1]
        keys = streams[self.owners] << 32 | self.runs
        order = keys.argsort(stable=True)
        places = (runs - keys[order].searchsorted(keys[order])) % repeats  # among the neighbours with the same key
        lanes = ((places == 0).cumsum() - 1) * repeats + places
        in_lane = np.full(lanes[-1] + 1, EMPTY)
        in_lane[lanes] = order
        return Lanes(self.tiling, in_lane)


def _alike(shares: Iterable[Share], seeds: Mapping[str, int]) -> list[tuple[list[Cell], np.ndarray]]:
    """Gather the cells that have the same seed, and the same runs to do."""
    found: dict[tuple[int, bytes], tuple[list[Cell], np.ndarray]] = {}
    for cell, runs in shares:
        if len(runs):
            found.setdefault((seeds[cell.id], runs.tobytes()), ([], runs))[0].append(cell)
    return list(found.values())


def tiles_of(shares: Iterable[Share], seeds: Mapping[str, int], tiling: Tiling, on_host: bool) -> Iterator[TilePlan]:
    """Fill tiles with some runs of cells that can share them."""
    width, repeats, depth = tiling
    blocks: Iterable[tuple[list[Cell], np.ndarray]] = (([cell], runs) for cell, runs in shares)
    if repeats > 1:
        blocks = (
            (own[i : i + repeats], runs) for own, runs in _alike(shares, seeds) for i in range(0, len(own), repeats)
        )
    tile, room = TilePlan(tiling, on_host, []), 0
    for cells, runs in blocks:
        while len(runs):
            if not tile.shares:  # long runs leave most of a stack empty, so that they are stored as often
                room = width // repeats * min(depth, max(1, _STACK_WORK // (width * work_of(cells[0]))))
            share, runs = runs[:room], runs[room:]
            tile.shares += [(cell, share) for cell in cells]
            if not (room := room - len(share)):
                yield tile
                tile = TilePlan(tiling, on_host, [])
    if tile.shares:
        yield tile


def _counter(groups: list[list[Share]], seeds: Mapping[str, int]) -> tuple[list[int], Callable[[int], list[int]]]:
    """Return how many cells share each key, and what counts each group's blocks of so many lanes with one key."""
    sizes = [collections.Counter[int]() for _ in groups]
    for own, group in zip(sizes, groups, strict=True):
        for cells, runs in _alike(group, seeds):
            own[len(cells)] += len(runs)
    return (
        [size for own in sizes for size in own.elements()],
        lambda repeats: [sum(-(-size // repeats) * keys for size, keys in own.items()) for own in sizes if own],
    )


def cpu_tiling(groups: list[list[Share]], seeds: Mapping[str, int], width: int, run_bytes: int) -> Tiling:
    """Lay groups of runs out in tiles of some width. A run has the same bits in all such tilings."""
    if width == 1:
        return Tiling()
    blocks, shares = _counter(groups, seeds)[1], [share for group in groups for share in group]
    apart, shared = sum(-(-runs // width) for runs in blocks(1)), sum(blocks(width))
    per_iteration = sum(len(runs) * cell.settings["swarm_size"] * cell.settings["dim"] for cell, runs in shares)
    is_large = per_iteration >= _SMALL_ITERATION or sum(len(runs) * work_of(c) for c, runs in shares) >= _SMALL_SWEEP
    repeats = width if is_large and _SHARED_COST * shared < apart else 1
    depth = min(_DEEPEST, max(1, _STACK_BYTES // (width * run_bytes)))
    return Tiling(width, repeats, depth if apart >= max(_FEWEST_STACKED, 4 * len(groups)) else 1)


def accelerator_tiling(
    groups: list[list[Share]], seeds: Mapping[str, int], hardware: Hardware, run_bytes: int
) -> Tiling:
    """Lay groups of runs out in few tiles, with little padding."""
    sizes, blocks = _counter(groups, seeds)
    most = hardware.most_lanes(run_bytes, sum(sizes))
    if (repeats := fitting_width(sizes, most, MOST_PADDING / 2)) < _FEWEST_REPEATS:
        return Tiling(hardware.tile_width(run_bytes, blocks(1)))
    keys = fitting_width(blocks(repeats), most // repeats, MOST_PADDING / 2)
    return Tiling(keys * repeats, repeats)
