"""One iteration, cut into stages that each propose points and then accept their values.

The compiled loop evaluates the points itself, and the ask/tell loop hands them out. Both run these stages:

    begin: each part prepares, then each Steer part
    for each block of particles:  move (with any Attractor and Jump parts), then each Follow part
    each Trial part
    each Search part, for as many rounds as it is due
    finish
"""

import functools
import operator
from types import UnionType
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jqpso._core.algorithm import (
    Algorithm,
    Attractor,
    Changes,
    Convergence,
    Evaluated,
    Follow,
    Guide,
    Jump,
    Move,
    Part,
    Proposal,
    Search,
    Steer,
    Trial,
)
from jqpso._core.box import Box, confine
from jqpso._core.calling import call
from jqpso._core.mistakes import check_guide
from jqpso._core.node import Node, static
from jqpso._core.numerics.arrays import either, lowest, materialise, numbered, take
from jqpso._core.numerics.random import Random
from jqpso._core.problem import Screened
from jqpso._core.region import Region
from jqpso._core.state import Block, State
from jqpso._core.types import Numeric, PyTree

# Stages by number. The number picks the random streams, so all algorithms share a start and move draws.
START, MOVE, FIRST_PART = 0, 1, 2
_PREPARING = 1 << 14  # added to a part's number for the streams of its `prepare`
_NOISE = 1 << 16  # added to a stage's number for the streams of a noisy objective
_KIND = 1 << 17  # added to a part's number for each kind that it has, in `_KINDS`, before the one that draws
_PER_BLOCK = (Move, Attractor, Jump, Follow)
_KINDS = (*_PER_BLOCK, Trial, Steer)
ROWS = ("position", "position_fun", "velocity", "personal_best", "personal_best_fun")


def part_stages(algorithm: Algorithm, kind: type | UnionType) -> list[int]:
    """Return the numbers of the stages that are parts of one kind."""
    return [FIRST_PART + i for i, part in enumerate(algorithm.parts) if isinstance(part, kind)]


def has_converged(algorithm: Algorithm, state: State) -> Array:
    """`[*batch]` Whether a `Convergence` part says so. NumPy arrays stay NumPy arrays."""
    parts = ((part, memory) for part, memory in zip(algorithm.parts, state.memory, strict=True))
    verdicts = (part.has_converged(memory, state) for part, memory in parts if isinstance(part, Convergence))
    return functools.reduce(operator.or_, verdicts, state.nfev < 0)


class Cursor(Node):
    """A state in mid-iteration."""

    state: State
    guide: Guide | None = None
    index: Numeric = 0  # of the block that moves, or of the round of a search
    block: Block | None = None


class Stages(Node):
    """An algorithm at work in a box. In a tile, all arrays have the swarms on a last axis, which is `*batch` here.

    Attributes:
        integers, limits: See `Region`.
        capacity: The particles that there is room for.
    """

    algorithm: Algorithm
    box: Box
    init_box: Box
    integers: Array | None
    limits: tuple[Array, Array] | None
    capacity: int = static()

    @property
    def region(self) -> Region:
        """The box with the start range."""
        return Region.of(self.box, self.init_box, self.integers, self.limits)

    @property
    def block_size(self) -> int:
        """How many particles move together."""
        return self.algorithm.block_size(self.capacity)

    def blocks(self, state: State) -> Numeric:
        """How many blocks an iteration moves."""
        size = self.capacity if state.size is None else state.size.max()
        return (size + self.block_size - 1) // self.block_size

    def random(self, stage: int, cursor: Cursor, kind: type = Part, *, noise: bool = False) -> Random:
        """The random numbers of a stage, or of the objective during it.

        Args:
            kind: The kind of part that the stage is asked as. A part of several kinds has other numbers for each.
        """
        state = cursor.state
        per_block = stage == MOVE or kind in _PER_BLOCK or (noise and cursor.block is not None)
        first, particles = (self._first(cursor), self.block_size) if per_block else (0, self.capacity)
        if (noise and cursor.block is not None) or stage in part_stages(self.algorithm, Search):
            first = cursor.index * _NOISE  # room for the points of each block or round, however many
        earlier_kinds = _KINDS[: _KINDS.index(kind)] if kind in _KINDS else ()
        stream = stage + noise * _NOISE + _KIND * sum(isinstance(self._part(stage), one) for one in earlier_kinds)
        swarm, dtype = (particles, self._size(state)), state.best_x.dtype
        return Random(state.key, state.iteration, stream, dtype, first, swarm, per_block and not noise)

    def call(self, stage: int, method: str, state: State, *args: PyTree) -> PyTree:
        """Call a method of a stage's part, for each swarm."""
        memory = _memory(state, stage) if state.memory else None
        result = call(self._part(stage), method, memory, args, state.best_fun.shape)

        def counted(node: PyTree) -> PyTree:  # a tile's swarms count their iterations together
            return node.replace(iteration=state.iteration, iterations=state.iterations) if _is_state(node) else node

        return jax.tree.map(counted, result, is_leaf=_is_state)

    def first_memory(self, stage: int, state: State) -> PyTree:
        """Return the memory with which a part starts."""
        if type(part := self._part(stage)).init is Part.init:
            return None
        box = self.region if isinstance(part, Search) else self.box
        return self.call(stage, "init", state.replace(memory=()), state, box)

    def begin(self, state: State) -> Cursor:
        """Start an iteration: work out the guide."""
        state = state.replace(iteration=state.iteration + 1)
        for stage in part_stages(self.algorithm, Part):
            if type(self._part(stage)).prepare is not Part.prepare:
                random = self.random(_PREPARING + stage - FIRST_PART, Cursor(state))
                state, memory = self.call(stage, "prepare", state, state, _memory(state, stage), self.region, random)
                state = _with_memory(state, stage, memory)
        progress, age = state.progress, jnp.broadcast_to(state.iteration, state.best_fun.shape)
        if state.restart is not None:  # schedules run anew, over what is left
            born = state.restart.born_progress
            progress = (progress - born) / jnp.where(born < 1, 1 - born, 1)
            age = age - state.restart.born
        coefficient = self.algorithm.move.coefficient(progress, age)
        guide = Guide(state.mean(state.personal_best), coefficient, progress)
        for stage in part_stages(self.algorithm, Steer):
            guide, random = guide.replace(memory=_memory(state, stage)), self.random(stage, Cursor(state), Steer)
            guide = self.call(stage, "steer", state, guide, state, self.box, random)
            state = _with_memory(state, stage, guide.memory)
            guide = guide.replace(coefficient=jnp.asarray(guide.coefficient))  # which may be a Python number
        return Cursor(state, materialise(guide.replace(memory=None)), jnp.int32(0))

    def is_due(self, stage: int, cursor: Cursor) -> Array:
        """`[*batch]` Whether a search gets the round that the cursor is at."""
        state = cursor.state
        due = self.call(stage, "is_due", state, _memory(state, stage), state) & (
            cursor.index < self._part(stage).rounds
        )
        return due if state.max_evaluations is None else due & (state.nfev < state.max_evaluations)

    def propose(self, stage: int, cursor: Cursor) -> tuple[Cursor, Proposal]:
        """Return a stage's points `[n, dim, *batch]`, with those wanted that the budget allows."""
        state = cursor.state
        if stage == START:
            points, extra = state.position, len(state.position) - self.capacity
            wanted = numbered(len(points), state.best_fun.ndim) < self._size(state)[None] + extra
        elif stage == MOVE:
            state, block = self._move(cursor)
            cursor, points, wanted = cursor.replace(state=state, block=block), block.position, self._moving(cursor)
        elif isinstance(self._part(stage), Trial):
            points, wanted = self._proposed(stage, cursor, Trial, state, self.box)
        elif isinstance(self._part(stage), Search):
            points, wanted = self._proposed(stage, cursor, Search, _memory(state, stage), state, self.region)
            wanted &= self.is_due(stage, cursor)[None]
        else:
            points, wanted = self._proposed(stage, cursor, Follow, cursor.block, self.box)
            wanted = (wanted & self._moving(cursor)[:, None]).reshape(-1, *state.best_fun.shape)
            points = points.reshape(-1, *state.best_x.shape)
        if state.max_evaluations is not None:
            wanted &= jnp.cumsum(wanted, 0, state.nfev.dtype) <= (state.max_evaluations - state.nfev)[None]
        return cursor, Proposal(points, wanted)

    def accept(self, stage: int, cursor: Cursor, proposal: Proposal, screened: Screened, values: Array) -> Cursor:
        """Take in the values `[n, *batch]` of a stage's points."""
        points, wanted = proposal
        values = materialise(jnp.where(wanted & ~jnp.isnan(values), values, jnp.inf))
        state, block = cursor.state, cursor.block
        hits = state.hits and state.hits.after(state.nfev, values, wanted)
        state = state.replace(hits=hits, nfev=state.nfev + wanted.sum(0, state.nfev.dtype))
        if stage == START:
            return Cursor(self._started(state, points, values))
        if stage in part_stages(self.algorithm, Search):
            told = Evaluated(points, screened.points, values, wanted, screened.constraints, self.is_due(stage, cursor))
            args = (_memory(state, stage), state, told, self.region, self.random(stage, cursor))
            state, memory, report = self.call(stage, "accept", state, *args)
            state = self._watched(_with_memory(state, stage, memory), "after_round", report)
            return cursor.replace(state=state, index=cursor.index + 1)
        if block is None:
            state = self._watched(state, "after_trial", state, points, values, self.region)
            return cursor.replace(state=self.call(stage, "accept", state, state, points, values))
        if stage == MOVE:
            known = values if block.position_fun is None else jnp.where(wanted, values, block.position_fun)
            if own := part_stages(self.algorithm, Move):
                block = self.call(own[0], "select", state, block.replace(position_fun=values)).replace(
                    position_fun=known
                )
            else:
                block = block.replace(position_fun=known).offer(points, values)
        else:
            points, values = (a.reshape(self.block_size, -1, *a.shape[1:]) for a in (points, values))
            block = self.call(stage, "accept", state, block, points, values)
        cursor = cursor.replace(state=state, block=block)
        return self._put(cursor) if stage == max([MOVE, *part_stages(self.algorithm, Follow)]) else cursor

    def finish(self, cursor: Cursor) -> State:
        """End an iteration: keep its best point, and restart the swarms that are spent."""
        state = cursor.state.with_best(cursor.state.global_best, cursor.state.global_best_fun)
        if (restart := self.algorithm.restart) is None or state.restart is None:
            return self._watched(state, "after_iteration", state)
        for stage in part_stages(self.algorithm, Part):
            if not isinstance(self._part(stage), Search | Convergence):
                memory = either(state.restart.fresh, self.first_memory(stage, state), _memory(state, stage))
                state = _with_memory(state, stage, memory)
        state = restart.watch(state)
        return restart.apply(self._watched(state, "after_iteration", state))

    def _started(self, state: State, points: Array, values: Array) -> State:
        """Make a swarm of the first points, or of the best of them if there are more than particles."""
        if len(points) > self.capacity:
            best = jnp.argsort(values, 0, stable=True)[: self.capacity]
            state = state.replace(position=(points := take(points, best)), personal_best=points)
            values = jnp.where(state.active, take(values, best), jnp.inf)
        x, fun = lowest(points, values)
        state = state.replace(personal_best_fun=values, global_best=x, global_best_fun=fun).with_best(x, fun)
        if any(part.reads_position_fun for part in self.algorithm.parts):
            state = state.replace(position_fun=values)
        return state.replace(memory=tuple(self.first_memory(s, state) for s in part_stages(self.algorithm, Part)))

    def _watched(self, state: State, method: str, *args: PyTree) -> State:
        """Show the `Convergence` parts what has happened."""
        for stage in part_stages(self.algorithm, Convergence):
            state = _with_memory(state, stage, self.call(stage, method, state, _memory(state, stage), *args))
        return state

    def _part(self, stage: int) -> Any:
        return self.algorithm.parts[stage - FIRST_PART]

    def _size(self, state: State) -> Array:
        return jnp.full(state.best_fun.shape, self.capacity, jnp.int32) if state.size is None else state.size

    def _first(self, cursor: Cursor) -> Array:
        """The block's first particle. A last block that would overhang overlaps the one before instead."""
        return jnp.minimum(jnp.asarray(cursor.index * self.block_size), self.capacity - self.block_size)

    def _moving(self, cursor: Cursor) -> Array:
        """`[n, *batch]` Which particles of the block are in use, and have not moved yet."""
        state = cursor.state
        if state.size is None and self.capacity % self.block_size == 0:
            return jnp.ones((self.block_size, *state.best_fun.shape), bool)
        particle = self._first(cursor) + numbered(self.block_size, state.best_fun.ndim)
        return (particle >= cursor.index * self.block_size) & (particle < self._size(state)[None])

    def read_rows(self, rows: Array, cursor: Cursor) -> Array:
        """Return the moving block's rows of one of the state's arrays."""
        return lax.dynamic_slice_in_dim(rows, self._first(cursor), self.block_size, allow_negative_indices=False)

    def write_rows(self, rows: Array, new: Array, cursor: Cursor) -> Array:
        """Return one of the state's arrays with new rows for the moving block."""
        return lax.dynamic_update_slice_in_dim(rows, new, self._first(cursor), 0, allow_negative_indices=False)

    def _move(self, cursor: Cursor) -> tuple[State, Block]:
        state, guide = cursor.state, cursor.guide
        assert guide is not None
        old = Block(*jax.tree.map(lambda rows: self.read_rows(rows, cursor), [getattr(state, name) for name in ROWS]))
        index = self._first(cursor) + numbered(self.block_size, state.best_fun.ndim)
        old = old.replace(
            index=jnp.broadcast_to(index, old.personal_best_fun.shape),
            personal_best_fun=materialise(old.personal_best_fun),  # or XLA copies all values, for each block
        )
        draws = self.random(MOVE, cursor).coordinates(self.block_size, state.dim)
        if own := part_stages(self.algorithm, Move):
            guide = guide.replace(memory=_memory(state, own[0]))
            new = self.call(own[0], "move", state, old, guide, state, self.box, self.random(own[0], cursor, Move))
            if isinstance(new, tuple):
                new, state = new[0], _with_memory(state, own[0], new[1])
            self._check_shape(own[0], new.position, old.position)
        else:
            check_guide(guide, state, reads_centre=not self.algorithm.has_velocity)
            new = self.algorithm.move.move(old, guide.leader(state), guide, self.box, draws, self._changes(old, cursor))
        position = confine(self.algorithm.boundary, new.position, old.personal_best, self.box, draws.spare)
        velocity = new.velocity
        if state.restart is not None:
            fresh = state.restart.fresh[None, None]
            position = jnp.where(fresh, self.init_box.clip(self.init_box.at(draws.spare)), position)
            velocity = None if velocity is None else jnp.where(fresh, 0, velocity)
        if self.capacity % self.block_size:
            moving = self._moving(cursor)[:, None]
            position, velocity = jax.tree.map(
                lambda new, old: jnp.where(moving, new, old), (position, velocity), (old.position, old.velocity)
            )
        position, velocity = materialise((position, velocity))
        return state, old.replace(position=position, velocity=velocity)

    def _changes(self, block: Block, cursor: Cursor) -> Changes:
        """Let each Attractor and Jump part in turn change the usual values."""
        state, guide = cursor.state, cursor.guide
        assert guide is not None

        def changed(kind: type, method: str, values: Array) -> Array:
            for stage in part_stages(self.algorithm, kind):
                own = guide.replace(memory=_memory(state, stage))
                values = self.call(stage, method, state, values, block, own, state, self.random(stage, cursor, kind))
                self._check_shape(stage, values, block.position)
            return values

        def attractor(offset: Array) -> Array:
            if not self.algorithm.has(Attractor):
                return offset
            leader = guide.leader(state)[None]  # a part sees points as the objective does
            return guide.into(changed(Attractor, "attract", leader + guide.back(offset)) - leader)

        return Changes(attractor, lambda usual: changed(Jump, "jump", usual))

    def _check_shape(self, stage: int, given: Array, like: Array) -> None:
        if (jnp.shape(given), jnp.result_type(given)) != (like.shape, like.dtype):
            shape = jnp.shape(given)[: jnp.ndim(given) + 2 - like.ndim]
            raise ValueError(
                f"{type(self._part(stage)).__name__} must return {like.dtype} of shape [n, dim] = "
                f"{like.shape[:2]}, not {jnp.result_type(given)} of shape {shape}."
            )

    def _put(self, cursor: Cursor) -> Cursor:
        """Write the block back, and refresh the global best."""
        block, state = cursor.block, cursor.state
        kept = (name for name in ROWS if getattr(state, name) is not None)
        state = state.replace(**{n: self.write_rows(getattr(state, n), getattr(block, n), cursor) for n in kept})
        # Reading the bests back from the state, and not from the block, lets XLA update the state in place.
        bests = (self.read_rows(rows, cursor) for rows in (state.personal_best, state.personal_best_fun))
        return cursor.replace(state=state.with_global_best(*bests), index=cursor.index + 1, block=None)

    def _proposed(self, stage: int, cursor: Cursor, kind: type, *args: PyTree) -> Proposal:
        """Ask a part for points, and bring them into the box."""
        state, leading = cursor.state, 2 if kind is Follow else 1  # the axes before that of the variables
        points, wanted = self.call(stage, "propose", state, *args, self.random(stage, cursor, kind))
        if points.shape[leading:] != state.best_x.shape or (leading == 2 and len(points) != self.block_size):
            expected, shape = (
                "[n, k, dim]" if leading == 2 else "[k, dim]",
                points.shape[: points.ndim - state.nfev.ndim],
            )
            raise ValueError(
                f"{type(self._part(stage)).__name__} must propose points {expected}, not of shape {shape}."
            )
        wanted = jnp.broadcast_to(wanted, points.shape[:leading] + state.best_fun.shape)
        return Proposal(materialise(self.inside(points)), wanted)

    def inside(self, points: Array) -> Array:
        """Clip a part's points to the box, unless the algorithm ignores the bounds."""
        if self.algorithm.boundary != "none":
            return self.box.clip(points)
        return jnp.where(jnp.broadcast_to(self.box.width > 0, points.shape), points, self.box.clip(points))


def _is_state(node: PyTree) -> bool:
    return isinstance(node, State)


def _memory(state: State, stage: int) -> PyTree:
    return state.memory[stage - FIRST_PART]


def _with_memory(state: State, stage: int, memory: PyTree) -> State:
    i = stage - FIRST_PART
    return state.replace(memory=(*state.memory[:i], memory, *state.memory[i + 1 :]))
