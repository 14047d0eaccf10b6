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
from jqpso._core.calling import call, place_of_state
from jqpso._core.mistakes import check_guide, with_nans_noted
from jqpso._core.node import Node, static
from jqpso._core.numerics.arrays import either, like, lowest, materialise, numbered, take
from jqpso._core.numerics.random import Draws, Random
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
_PER_PARTICLE = {"coefficient": 1, "centre": 2, "offset": 2, "leaders": 2}  # fields of a guide, from so many axes on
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
        return call(self.algorithm, stage - FIRST_PART, method, state, args, self.limits is not None)

    def _noted(self, stage: int, state: State, arrays: PyTree, used: Array | None = None) -> State:
        """Note any NaN among what a user's part has returned."""
        return with_nans_noted(state, stage - FIRST_PART, arrays, used) if self._part(stage).is_users else state

    def _changed_state(self, stage: int, method: str, state: State, *args: PyTree) -> State:
        """Call a method that takes the state and returns it, perhaps with a new memory."""
        new = self.call(stage, method, state, state, *args)
        new = new if isinstance(new, State) else _with_memory(new[0], stage, new[1])
        return self._noted(stage, new, _new_points(new, state), new.active)

    def _changed_block(self, stage: int, method: str, cursor: Cursor, *args: PyTree) -> Cursor:
        """Call a method that takes the block and returns it, perhaps with a new memory."""
        state, new = cursor.state, self.call(stage, method, cursor.state, *args)
        if not isinstance(new, Block):
            new, state = new[0], _with_memory(state, stage, new[1])
        if state.nan_from is not None:
            old = next(arg for arg in args if isinstance(arg, Block))
            state = self._noted(stage, state, _new_points(new, old), self._steered(cursor))
        return cursor.replace(state=state, block=new)

    def _follows(self, stage: int, method: str, cursor: Cursor, *args: PyTree) -> tuple[PyTree, ...]:
        """Return the arguments of a `Follow`'s method. If it asks for the state, that has the block's move in it."""
        args = (cursor.block, *args)
        if (place := place_of_state(self._part(stage), method)) is None:
            return args
        return (*args[:place], self._put(cursor).state, *args[place:])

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
                state = self._changed_state(stage, "prepare", state, _memory(state, stage), self.region, random)
        progress, age = state.progress, jnp.broadcast_to(state.iteration, state.best_fun.shape)
        if state.restart is not None:  # schedules run anew, over what is left
            born = state.restart.born_progress
            progress = (progress - born) / jnp.where(born < 1, 1 - born, 1)
            age = age - state.restart.born
        coefficient = self.algorithm.move.coefficient(progress, age)
        guide = Guide(state.mean(state.personal_best), coefficient, progress)
        for stage in part_stages(self.algorithm, Steer):
            state, guide = self._steer(stage, state, guide)
        return Cursor(state, materialise(guide.replace(memory=None)), jnp.int32(0))

    def _steer(self, stage: int, state: State, guide: Guide) -> tuple[State, Guide]:
        old, random = guide.replace(memory=_memory(state, stage)), self.random(stage, Cursor(state), Steer)
        guide = self.call(stage, "steer", state, old, state, self.box, random)
        state, guide = _with_memory(state, stage, guide.memory), jax.tree.map(jnp.asarray, guide)  # of Python numbers
        for name, axes in _PER_PARTICLE.items() if state.nan_from is not None else ():
            if (new := getattr(guide, name)) is not None and new is not getattr(old, name):
                has_rows = new.ndim - state.nfev.ndim >= axes and len(new) == self.capacity
                used = _is_steered(state)
                state = self._noted(stage, state, new, state.active & used[None] if has_rows else used)
        return state, guide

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
            cursor, points, wanted = cursor.replace(block=block), block.position, self._moving(cursor)
        elif isinstance(self._part(stage), Trial):
            state, points, wanted = self._proposed(stage, cursor, Trial, state, self.box)
        elif isinstance(self._part(stage), Search):
            state, points, wanted = self._proposed(stage, cursor, Search, _memory(state, stage), state, self.region)
            wanted &= self.is_due(stage, cursor)[None]
        else:
            state, points, wanted = self._proposed(stage, cursor, Follow, self.box)
            points, wanted = points.reshape(-1, *state.best_x.shape), wanted.reshape(-1, *state.best_fun.shape)
        if state.max_evaluations is not None:
            wanted &= jnp.cumsum(wanted, 0, state.nfev.dtype) <= (state.max_evaluations - state.nfev)[None]
        return cursor.replace(state=state), Proposal(points, wanted)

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
            return cursor.replace(state=self._changed_state(stage, "accept", state, points, values))
        cursor = cursor.replace(state=state)
        if stage == MOVE:
            known = values if block.position_fun is None else jnp.where(wanted, values, block.position_fun)
            if own := part_stages(self.algorithm, Move):
                cursor = self._changed_block(own[0], "select", cursor, block.replace(position_fun=values))
            else:
                cursor = cursor.replace(block=block.offer(points, values))
            assert cursor.block is not None
            cursor = cursor.replace(block=cursor.block.replace(position_fun=known))
        else:
            points, values = (a.reshape(self.block_size, -1, *a.shape[1:]) for a in (points, values))
            cursor = self._changed_block(
                stage, "accept", cursor, *self._follows(stage, "accept", cursor, points, values)
            )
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
            guide, random = guide.replace(memory=_memory(state, own[0])), self.random(own[0], cursor, Move)
            moved = self._changed_block(own[0], "move", cursor, old, guide, state, self.box, random)
            state, new = moved.state, moved.block
            assert new is not None
            self._check_shape(own[0], new.position, old.position)
        else:
            state, new = self._usual_move(old, draws, cursor)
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

    def _usual_move(self, block: Block, draws: Draws, cursor: Cursor) -> tuple[State, Block]:
        """Do the algorithm's own move, in which each Attractor and Jump part in turn changes the usual values."""
        state, guide = cursor.state, self._guide_of_block(cursor)
        leader = guide.leader(state)

        def changed(kind: type, method: str, values: Array) -> Array:
            nonlocal state
            for stage in part_stages(self.algorithm, kind):
                own = guide.replace(memory=_memory(state, stage))
                values = self.call(stage, method, state, values, block, own, state, self.random(stage, cursor, kind))
                self._check_shape(stage, values, block.position)
                state = self._noted(stage, state, values, self._steered(cursor))
            return values

        def attractor(offset: Array) -> Array:
            if not self.algorithm.has(Attractor):
                return offset
            origin = like(leader, offset)  # a part sees points as the objective does
            return guide.into(changed(Attractor, "attract", origin + guide.back(offset)) - origin)

        changes = Changes(attractor, lambda usual: changed(Jump, "jump", usual))
        block = self.algorithm.move.move(block, leader, guide, self.box, draws, changes)
        return state, block

    def _guide_of_block(self, cursor: Cursor) -> Guide:
        """Return the guide, with the block's rows of whatever it has for each particle."""
        state, guide = cursor.state, cursor.guide
        assert guide is not None
        check_guide(guide, self.capacity, state, reads_centre=not self.algorithm.has_velocity)
        for name, axes in _PER_PARTICLE.items():
            if (rows := getattr(guide, name)) is not None and (own_axes := rows.ndim - state.nfev.ndim) >= axes:
                rows = Stages.read_rows(self, rows, cursor) if len(rows) == self.capacity else rows
                guide = guide.replace(**{name: rows if own_axes == 2 else rows[:, None]})
        return guide

    def _steered(self, cursor: Cursor) -> Array:
        """`[n, *batch]` Which particles of the block go where their move takes them."""
        return self._moving(cursor) & _is_steered(cursor.state)[None]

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

    def _proposed(self, stage: int, cursor: Cursor, kind: type, *args: PyTree) -> tuple[State, Array, Array]:
        """Ask a part for points, and bring them into the box. Return the state, the points and which are wanted."""
        state, leading = cursor.state, 2 if kind is Follow else 1  # the axes before that of the variables
        args = (*args, self.random(stage, cursor, kind))
        args = self._follows(stage, "propose", cursor, *args) if kind is Follow else args
        points, wanted = self.call(stage, "propose", state, *args)
        if points.shape[leading:] != state.best_x.shape or (leading == 2 and len(points) != self.block_size):
            expected, shape = (
                "[n, k, dim]" if leading == 2 else "[k, dim]",
                points.shape[: points.ndim - state.nfev.ndim],
            )
            raise ValueError(
                f"{type(self._part(stage)).__name__} must propose points {expected}, not of shape {shape}."
            )
        wanted = jnp.broadcast_to(wanted, points.shape[:leading] + state.best_fun.shape)
        wanted = wanted & self._moving(cursor)[:, None] if kind is Follow else wanted
        return self._noted(stage, state, points, wanted), materialise(self.inside(points)), wanted

    def inside(self, points: Array) -> Array:
        """Clip a part's points to the box, unless the algorithm ignores the bounds."""
        if self.algorithm.boundary != "none":
            return self.box.clip(points)
        return jnp.where(jnp.broadcast_to(self.box.width > 0, points.shape), points, self.box.clip(points))


def _is_steered(state: State) -> Array:
    """`[*batch]` Whether the moves of this iteration count. A swarm that restarts is scattered instead."""
    return jnp.ones(state.nfev.shape, bool) if state.restart is None else ~state.restart.fresh


def _new_points(new: State | Block, old: State | Block) -> list[Array]:
    """Return those of the particles' points and velocities that a part has replaced."""
    pairs = ((getattr(new, name), getattr(old, name)) for name in ("position", "velocity", "personal_best"))
    return [own for own, was in pairs if own is not was and jnp.shape(own) == jnp.shape(old.position)]


def _memory(state: State, stage: int) -> PyTree:
    return state.memory[stage - FIRST_PART]


def _with_memory(state: State, stage: int, memory: PyTree) -> State:
    i = stage - FIRST_PART
    return state.replace(memory=(*state.memory[:i], memory, *state.memory[i + 1 :]))
