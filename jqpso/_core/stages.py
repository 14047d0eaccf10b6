"""One iteration, cut into stages that each propose points and then accept their values.

The compiled loop evaluates the points itself, and the ask/tell loop hands them out. Both run these stages:

    begin: each part prepares, then each Steer part
    for each block of particles:  move (with any Attractor and Jump parts), then each Follow part
    each Trial part
    each Search part, for as many rounds as it is due
    finish
"""

from types import UnionType
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jqpso._core.algorithm import (
    Algorithm,
    Attractor,
    Changes,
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
from jqpso._core.node import Node, static
from jqpso._core.numerics.arrays import either, lowest, materialise, numbered
from jqpso._core.numerics.random import Random
from jqpso._core.region import Region
from jqpso._core.state import Block, State
from jqpso._core.types import Numeric, PyTree

# Stages by number. The number picks the random streams, so all algorithms share a start and move draws.
START, MOVE, FIRST_PART = 0, 1, 2
_PREPARING = 1 << 14  # added to a part's number for the streams of its `prepare`
_NOISE = 1 << 16  # added to a stage's number for the streams of a noisy objective
ROWS = ("position", "position_fun", "velocity", "personal_best", "personal_best_fun")


def part_stages(algorithm: Algorithm, kind: type | UnionType) -> list[int]:
    """Return the numbers of the stages that are parts of one kind."""
    return [FIRST_PART + i for i, part in enumerate(algorithm.parts) if isinstance(part, kind)]


class Cursor(Node):
    """A state in mid-iteration. With `alone_of`, a number of particles, it has the moving block's rows alone."""

    state: State
    guide: Guide | None = None
    index: Numeric = 0  # of the block that moves, or of the round of a search
    block: Block | None = None
    alone_of: int = static(default=0)


class Stages(Node):
    """An algorithm at work in a box. The numbers of both are scalars, or have the batch axes last.

    Attributes:
        grain: `[dim, *batch]` 1 for a variable that is rounded to integers and 0 for another, or None if none is.
    """

    algorithm: Algorithm
    box: Box
    init_box: Box
    grain: Array | None
    block_size: int = static()

    @property
    def region(self) -> Region:
        """The box with the start range."""
        return Region.of(self.box, self.init_box)

    def blocks(self, state: State) -> Numeric:
        """How many blocks an iteration moves."""
        size = len(state.position) if state.size is None else state.size.max()
        return (size + self.block_size - 1) // self.block_size

    def random(self, stage: int, cursor: Cursor, *, noise: bool = False) -> Random:
        """The random numbers of a stage, or of the objective during it."""
        state = cursor.state
        per_block = stage in (MOVE, *part_stages(self.algorithm, Attractor | Jump | Move | Follow))
        first, particles = (self._first(cursor), self.block_size) if per_block else (0, len(state.position))
        size = (
            jnp.full_like(state.swarm_size, cursor.alone_of)
            if cursor.alone_of and state.size is None
            else state.swarm_size
        )
        if (noise and cursor.block is not None) or stage in part_stages(self.algorithm, Search):
            first = cursor.index * _NOISE  # room for the points of each block or round, however many
        return Random(state.key, state.iteration, stage + noise * _NOISE, state.best_x.dtype, first, (particles, size))

    def begin(self, state: State) -> Cursor:
        """Start an iteration: work out the guide."""
        state, memory = state.replace(iteration=state.iteration + 1), list(state.memory)
        for i, part in enumerate(self.algorithm.parts):
            if type(part).prepare is not Part.prepare:
                random = self.random(_PREPARING + i, Cursor(state))
                state, memory[i] = part.prepare(state, memory[i], self.region, random)
        progress, age = state.progress, jnp.broadcast_to(state.iteration, state.best_fun.shape)
        if state.restart is not None:  # schedules run anew, over what is left
            born = state.restart["born_progress"]
            progress = (progress - born) / jnp.where(born < 1, 1 - born, 1)
            age = age - state.restart["born"]
        coefficient = self.algorithm.move.coefficient(progress, age)
        guide = Guide(state.mean(state.personal_best), coefficient, progress)
        for stage in part_stages(self.algorithm, Steer):
            i, random = stage - FIRST_PART, self.random(stage, Cursor(state))
            guide = self._part(stage).steer(guide.replace(memory=memory[i]), state, self.box, random)
            memory[i] = guide.memory
        return Cursor(state.replace(memory=tuple(memory)), materialise(guide.replace(memory=None)), jnp.int32(0))

    def is_due(self, stage: int, cursor: Cursor) -> Array:
        """`[*batch]` Whether a search gets the round that the cursor is at."""
        part, state = self._part(stage), cursor.state
        due = part.is_due(state.memory[stage - FIRST_PART], state) & (cursor.index < part.rounds)
        return due if state.max_evaluations is None else due & (state.nfev < state.max_evaluations)

    def propose(self, stage: int, cursor: Cursor) -> tuple[Cursor, Proposal]:
        """Return a stage's points `[n, dim, *batch]`, with those wanted that the budget allows."""
        state = cursor.state
        if stage == START:
            points, wanted = state.position, state.active
        elif stage == MOVE:
            cursor = cursor.replace(block=(block := self._move(cursor)))
            points, wanted = block.position, self._moving(cursor)
        elif isinstance(part := self._part(stage), Trial):
            points, wanted = self._tidy(part, part.propose(state, self.box, self.random(stage, cursor)), state, 1)
        elif isinstance(part, Search):
            proposal = part.propose(state.memory[stage - FIRST_PART], state, self.region, self.random(stage, cursor))
            points, wanted = self._tidy(part, proposal, state, 1)
            wanted &= self.is_due(stage, cursor)[None]
        else:
            proposal = part.propose(cursor.block, self.box, self.random(stage, cursor))
            points, wanted = self._tidy(part, proposal, state, 2)
            wanted = (wanted & self._moving(cursor)[:, None]).reshape(-1, *state.best_fun.shape)
            points = points.reshape(-1, *state.best_x.shape)
        if state.max_evaluations is not None:
            wanted &= jnp.cumsum(wanted, 0, state.nfev.dtype) <= (state.max_evaluations - state.nfev)[None]
        return cursor, Proposal(points, wanted)

    def accept(self, stage: int, cursor: Cursor, proposal: Proposal, values: Array) -> Cursor:
        """Take in the values `[n, *batch]` of a stage's points."""
        points, wanted = proposal
        values = materialise(jnp.where(wanted & ~jnp.isnan(values), values, jnp.inf))
        state, block = cursor.state, cursor.block
        hits = state.hits and state.hits.after(state.nfev, values, wanted)
        state = state.replace(hits=hits, nfev=state.nfev + wanted.sum(0, state.nfev.dtype))
        if stage == START:
            x, fun = lowest(points, values)
            state = state.replace(personal_best_fun=values, global_best=x, global_best_fun=fun)
            if any(part.reads_position_fun for part in self.algorithm.parts):
                state = state.replace(position_fun=values)
            state = state.with_best(x, fun)
            return Cursor(state.replace(memory=tuple(self._first_memory(p, state) for p in self.algorithm.parts)))
        if stage in part_stages(self.algorithm, Search):
            state = state.replace(**self._searched(stage, cursor, values, wanted.any(0)))
            return cursor.replace(state=state.with_best(*lowest(points, values)), index=cursor.index + 1)
        if block is None:
            if state.ends is not None:
                rises, moves = values - state.best_fun[None], points - state.best_x[None]
                state = state.replace(ends=state.ends.unless_level(moves, rises, self.box, self.grain))
            return cursor.replace(state=self._part(stage).accept(state, points, values))
        if stage == MOVE:
            known = values if block.position_fun is None else jnp.where(wanted, values, block.position_fun)
            if own := part_stages(self.algorithm, Move):
                block = self._part(own[0]).select(block.replace(position_fun=values)).replace(position_fun=known)
            else:
                block = block.replace(position_fun=known).offer(points, values)
        else:
            points, values = (a.reshape(self.block_size, -1, *a.shape[1:]) for a in (points, values))
            block = self._part(stage).accept(block, points, values)
        cursor = cursor.replace(state=state, block=block)
        return self._put(cursor) if stage == max([MOVE, *part_stages(self.algorithm, Follow)]) else cursor

    def finish(self, cursor: Cursor) -> State:
        """End an iteration: keep its best point, and restart the swarms that are spent."""
        state = cursor.state.with_best(cursor.state.global_best, cursor.state.global_best_fun)
        if self.algorithm.restart is None or state.restart is None:
            return state
        memory = tuple(
            kept if isinstance(part, Search) else either(state.restart["fresh"], self._first_memory(part, state), kept)
            for part, kept in zip(self.algorithm.parts, state.memory, strict=True)
        )
        return self.algorithm.restart.apply(state.replace(memory=memory))

    def _first_memory(self, part: Part, state: State) -> PyTree:
        return part.init(state, self.region.start if isinstance(part, Search) else self.box)

    def _searched(self, stage: int, cursor: Cursor, values: Array, was_due: Array) -> PyTree:
        """Return the fields of the state that a search's round changes."""
        state, memory, i = cursor.state, list(cursor.state.memory), stage - FIRST_PART
        assert state.ends is not None
        new, end = self._part(stage).accept(dict(memory[i]), state, values, self.region, self.random(stage, cursor))
        memory[i] = either(was_due, new, memory[i])
        return {"memory": tuple(memory), "ends": state.ends.after(end._replace(reached=end.reached & was_due))}

    def _part(self, stage: int) -> Any:
        return self.algorithm.parts[stage - FIRST_PART]

    def _first(self, cursor: Cursor) -> Array:
        """The block's first particle. A last block that would overhang overlaps the one before instead."""
        first = jnp.asarray(cursor.index * self.block_size)
        return first if cursor.alone_of else jnp.minimum(first, len(cursor.state.position) - self.block_size)

    def _moving(self, cursor: Cursor) -> Array:
        """`[n, *batch]` Which particles of the block are in use, and have not moved yet."""
        state = cursor.state
        if state.size is None and len(state.position) % self.block_size == 0:
            return jnp.ones((self.block_size, *state.best_fun.shape), bool)
        particle = self._first(cursor) + numbered(self.block_size, state.best_fun.ndim)
        return (particle >= cursor.index * self.block_size) & (particle < state.swarm_size[None])

    def _take(self, rows: PyTree, cursor: Cursor) -> PyTree:
        if rows is None or cursor.alone_of:
            return rows
        return lax.dynamic_slice_in_dim(rows, self._first(cursor), self.block_size, allow_negative_indices=False)

    def _move(self, cursor: Cursor) -> Block:
        state, guide = cursor.state, cursor.guide
        assert guide is not None
        old = Block(*(self._take(getattr(state, name), cursor) for name in ROWS))
        # Without this XLA copies every particle's value, for each block.
        old = old.replace(personal_best_fun=materialise(old.personal_best_fun))
        draws = self.random(MOVE, cursor).coordinates(self.block_size, state.dim)
        if own := part_stages(self.algorithm, Move):
            index = self._first(cursor) + numbered(self.block_size, state.best_fun.ndim)
            block = old.replace(index=jnp.broadcast_to(index, old.personal_best_fun.shape))
            guide = guide.replace(memory=state.memory[own[0] - FIRST_PART])
            new = self._part(own[0]).move(block, guide, state, self.box, self.random(own[0], cursor))
            self._check_shape(own[0], new.position, old.position)
        else:
            new = self.algorithm.move.move(old, guide.leader(state), guide, self.box, draws, self._changes(old, cursor))
        position = confine(self.algorithm.boundary, new.position, old.personal_best, self.box, draws.spare)
        velocity = new.velocity
        if state.restart is not None:
            fresh = state.restart["fresh"][None, None]
            position = jnp.where(fresh, self.init_box.clip(self.init_box.at(draws.spare)), position)
            velocity = None if velocity is None else jnp.where(fresh, 0, velocity)
        if len(state.position) % self.block_size:
            moving = self._moving(cursor)[:, None]
            position, velocity = jax.tree.map(
                lambda new, old: jnp.where(moving, new, old), (position, velocity), (old.position, old.velocity)
            )
        position, velocity = materialise((position, velocity))
        return old.replace(position=position, velocity=velocity)

    def _changes(self, block: Block, cursor: Cursor) -> Changes:
        """Let each Attractor and Jump part in turn change the usual values."""
        state, guide = cursor.state, cursor.guide
        assert guide is not None

        def changed(kind: type, method: str, values: Array) -> Array:
            for stage in part_stages(self.algorithm, kind):
                values = getattr(self._part(stage), method)(values, block, guide, state, self.random(stage, cursor))
                self._check_shape(stage, values, block.position)
            return values

        def attractor(offset: Array) -> Array:
            if not part_stages(self.algorithm, Attractor):
                return offset
            leader = guide.leader(state)[None]  # a part sees points as the objective does
            return guide.into(changed(Attractor, "attract", leader + guide.back(offset)) - leader)

        return Changes(attractor, lambda usual: changed(Jump, "jump", usual))

    def _check_shape(self, stage: int, given: Array, like: Array) -> None:
        if (jnp.shape(given), jnp.result_type(given)) != (like.shape, like.dtype):
            raise ValueError(
                f"{type(self._part(stage)).__name__} must return {like.dtype} of shape [n, dim, *batch] = "
                f"{like.shape}, not {jnp.result_type(given)} of shape {jnp.shape(given)}."
            )

    def _put(self, cursor: Cursor) -> Cursor:
        """Write the block back, and refresh the global best."""
        first, block, state = self._first(cursor), cursor.block, cursor.state
        state = state.replace(
            **{
                name: lax.dynamic_update_slice_in_dim(
                    rows, getattr(block, name), 0 if cursor.alone_of else first, 0, allow_negative_indices=False
                )
                for name in ROWS
                if (rows := getattr(state, name)) is not None
            }
        )
        # Reading the bests back from the state, and not from the block, lets XLA update the state in place.
        bests = (self._take(rows, cursor) for rows in (state.personal_best, state.personal_best_fun))
        return cursor.replace(state=state.with_global_best(*bests), index=cursor.index + 1, block=None)

    def _tidy(self, part: Part, proposal: Proposal, state: State, leading: int) -> Proposal:
        """Check the shape of a part's proposal, and bring its points into the box."""
        points, wanted = proposal
        if points.shape[leading:] != state.best_x.shape or (leading == 2 and len(points) != self.block_size):
            expected = "[n, k, dim, *batch]" if leading == 2 else "[k, dim, *batch]"
            raise ValueError(f"{type(part).__name__} must propose points {expected}, not of shape {points.shape}.")
        if self.algorithm.boundary == "none":
            points = jnp.where(jnp.broadcast_to(self.box.width > 0, points.shape), points, self.box.clip(points))
        else:
            points = self.box.clip(points)
        return Proposal(materialise(points), jnp.broadcast_to(wanted, points.shape[:leading] + state.best_fun.shape))
