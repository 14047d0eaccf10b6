"""Works out an iteration's guide, and moves a block of particles by it."""

import jax
import jax.numpy as jnp
from jax import Array

from jqpso._core import streams
from jqpso._core.algorithm import Attractor, Changes, Guide, Jump, Move, Part, Steer
from jqpso._core.box import confine
from jqpso._core.calling import Method, Placed
from jqpso._core.mistakes import check_guide, check_points
from jqpso._core.numerics.arrays import like, materialise, numbered
from jqpso._core.numerics.random import Draws
from jqpso._core.setup import ROWS, Cursor, Setup
from jqpso._core.state import Block, State

_PER_PARTICLE = {"coefficient": 1, "centre": 2, "offset": 2, "leaders": 2}  # fields of a guide, from so many axes on


def guided(setup: Setup, state: State) -> tuple[State, Guide]:
    """Return the guide of the iteration that has begun, as the `Steer` parts leave it."""
    progress, age = state.progress, jnp.broadcast_to(state.iteration, state.best_fun.shape)
    if state.restart is not None:  # schedules run anew, over what is left
        born = state.restart.born_progress
        progress = (progress - born) / jnp.where(born < 1, 1 - born, 1)
        age = age - state.restart.born
    coefficient = setup.algorithm.move.coefficient(progress, age)
    guide = Guide(state.mean(state.personal_best), coefficient, progress)
    for steer in setup.parts(Steer):
        state, guide = _steered(setup, steer, state, guide)
    return state, materialise(guide.replace(memory=None))


def _steered(setup: Setup, steer: Placed, state: State, guide: Guide) -> tuple[State, Guide]:
    old, random = guide.replace(memory=steer.memory(state)), setup.random(steer.stream(Steer), state)
    guide = steer.call(Steer.steer, state, old, state, setup.box, random)
    state, guide = steer.with_memory(state, guide.memory), jax.tree.map(jnp.asarray, guide)  # of Python numbers
    for name, axes in _PER_PARTICLE.items() if state.nan_from is not None else ():
        if (new := getattr(guide, name)) is not None and new is not getattr(old, name):
            has_rows, used = new.ndim - state.nfev.ndim >= axes and len(new) == setup.capacity, _is_guided(state)
            state = steer.noted(state, new, state.active & used[None] if has_rows else used)
    return state, guide


def _is_guided(state: State) -> Array:
    """`[*batch]` Whether the moves of this iteration count. A swarm that restarts is scattered instead."""
    return jnp.ones(state.nfev.shape, bool) if state.restart is None else ~state.restart.fresh


def counted_rows(setup: Setup, cursor: Cursor) -> Array | None:
    """`[n, *batch]` In which rows of the block a NaN would do harm; or None if nobody looks for NaN."""
    return None if cursor.state.nan_from is None else setup.moving(cursor) & _is_guided(cursor.state)[None]


def moved(setup: Setup, cursor: Cursor) -> Cursor:
    """Return the cursor with its block at new positions in the box."""
    state, guide = cursor.state, cursor.guide
    assert guide is not None
    old = Block(*jax.tree.map(lambda rows: setup.read_rows(rows, cursor), [getattr(state, name) for name in ROWS]))
    index = setup.first(cursor) + numbered(setup.block_size, state.best_fun.ndim)
    old = old.replace(
        index=jnp.broadcast_to(index, old.personal_best_fun.shape),
        personal_best_fun=materialise(old.personal_best_fun),  # or XLA copies all values, for each block
    )
    draws = setup.random_of_block(streams.MOVE, cursor).coordinates(setup.block_size, state.dim)
    if own := next(iter(setup.parts(Move)), None):
        guide, random = guide.replace(memory=own.memory(state)), setup.random_of_block(own.stream(Move), cursor)
        args = (old, guide, state, setup.box, random)
        state, new = own.changed(Move.move, state, old, args, counted_rows(setup, cursor))
        check_points(own.part, new.position, old.position)
    else:
        state, new = _usual_move(setup, old, draws, cursor)
    position = confine(setup.algorithm.boundary, new.position, old.personal_best, setup.box, draws.spare)
    velocity = new.velocity
    if state.restart is not None:
        fresh = state.restart.fresh[None, None]
        position = jnp.where(fresh, setup.init_box.clip(setup.init_box.at(draws.spare)), position)
        velocity = None if velocity is None else jnp.where(fresh, 0, velocity)
    if setup.capacity % setup.block_size:
        moving = setup.moving(cursor)[:, None]
        position, velocity = jax.tree.map(
            lambda new, old: jnp.where(moving, new, old), (position, velocity), (old.position, old.velocity)
        )
    position, velocity = materialise((position, velocity))
    return cursor.replace(state=state, block=old.replace(position=position, velocity=velocity))


def _usual_move(setup: Setup, block: Block, draws: Draws, cursor: Cursor) -> tuple[State, Block]:
    """Do the algorithm's own move, in which each Attractor and Jump part in turn changes the usual values."""
    state, guide = cursor.state, _guide_of_block(setup, cursor)
    leader = guide.leader(state)

    def changed(kind: type[Part], method: Method, values: Array) -> Array:
        nonlocal state
        for placed in setup.parts(kind):
            own, random = guide.replace(memory=placed.memory(state)), setup.random_of_block(placed.stream(kind), cursor)
            values = placed.call(method, state, values, block, own, state, random)
            check_points(placed.part, values, block.position)
            values = materialise(values) if placed.part.is_users else values  # or the look for NaN computes them again
            state = placed.noted(state, values, counted_rows(setup, cursor))
        return values

    def attractor(offset: Array) -> Array:
        if not setup.algorithm.has(Attractor):
            return offset
        origin = like(leader, offset)  # a part sees points as the objective does
        return guide.into(changed(Attractor, Attractor.attract, origin + guide.back(offset)) - origin)

    changes = Changes(attractor, lambda usual: changed(Jump, Jump.jump, usual))
    new = setup.algorithm.move.move(block, leader, guide, setup.box, draws, changes)
    return state, new


def _guide_of_block(setup: Setup, cursor: Cursor) -> Guide:
    """Return the guide, with the block's rows of whatever it has for each particle."""
    state, guide = cursor.state, cursor.guide
    assert guide is not None
    check_guide(guide, setup.capacity, state, reads_centre=not setup.algorithm.has_velocity)
    for name, axes in _PER_PARTICLE.items():
        if (rows := getattr(guide, name)) is not None and (own_axes := rows.ndim - state.nfev.ndim) >= axes:
            rows = Setup.read_rows(setup, rows, cursor) if len(rows) == setup.capacity else rows
            guide = guide.replace(**{name: rows if own_axes == 2 else rows[:, None]})
    return guide
