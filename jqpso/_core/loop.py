"""The compiled loop, for one swarm or a tile of swarms whose arrays have the batch axis last."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jqpso._core.algorithm import Algorithm, Follow, Initializer, Part, Proposal, Search, Trial
from jqpso._core.hits import Hits
from jqpso._core.mistakes import with_nans_noted
from jqpso._core.node import Node, static
from jqpso._core.numerics.arrays import materialise, numbered
from jqpso._core.numerics.random import Random
from jqpso._core.problem import Problem, Screened
from jqpso._core.stages import FIRST_PART, MOVE, START, Cursor, Stages, part_stages
from jqpso._core.state import State
from jqpso._core.types import ArrayLike, DType, Numeric, PyTree

Step = Callable[[Cursor], Cursor]
MoveBlock = Callable[[Stages, Cursor], Cursor]


class Start(Node):
    """How runs start.

    Attributes:
        key: `[2, *batch]`
        iterations: Iterations planned.
        max_evaluations: A budget, or None.
        x0: `[n, dim]` Positions for the first `n` particles, or None.
        size: The particles in use at first, or None for all.
        capacity: The particles that there is room for.
        spent: `[*batch]` Evaluations that went into checks before the runs, or None.
        levels: `[level, *batch]` Values whose hitting times are to be recorded, or None.
    """

    key: ArrayLike
    iterations: Numeric
    max_evaluations: Numeric | None
    x0: ArrayLike | None
    size: Numeric | None
    capacity: int = static()
    spent: Numeric | None = None
    levels: ArrayLike | None = None

    @classmethod
    def of(
        cls,
        algorithm: Algorithm,
        key: ArrayLike,
        swarm_size: int,
        dim: int,
        iterations: Numeric,
        budget: Numeric | None,
        x0: ArrayLike | None,
    ) -> "Start":
        """Plan a swarm of `swarm_size`, with room for what restarts will add."""
        capacity = algorithm.capacity(swarm_size, dim)
        size = swarm_size if capacity > swarm_size or algorithm.is_uneven else None
        return cls(key, iterations, budget, x0, size, capacity)


def stages_of(algorithm: Algorithm, problem: Problem, capacity: int, batch: tuple[int, ...], dtype: DType) -> Stages:
    """Bring the algorithm's numbers to the shape `[*batch]` and the boxes to `[dim, *batch]`."""

    def number(leaf: Numeric) -> Array:
        if jnp.shape(leaf) not in ((), batch):
            raise ValueError(f"An algorithm's numbers must be scalars, not {jnp.shape(leaf)}: jax.vmap maps over more.")
        return jnp.broadcast_to(jnp.asarray(leaf, dtype), batch)

    def bound(leaf: Array) -> Array:
        leaf = jnp.asarray(leaf, dtype)
        return leaf.reshape(leaf.shape + (1,) * (1 + len(batch) - leaf.ndim))

    region = jax.tree.map(bound, (problem.box, problem.init_box, problem.fun.rounded(), problem.fun.limits()))
    return Stages(jax.tree.map(number, algorithm), *region, capacity=capacity)  # type: ignore[misc]


def scatter(stages: Stages, start: Start) -> State:
    """Return a swarm spread uniformly over the start range, and not yet evaluated."""
    batch, dtype, box = start.key.shape[1:], stages.box.lower.dtype, stages.init_box
    iteration = jnp.int32(0)
    position = box.clip(box.at(Random(start.key, iteration, START, dtype).uniform(start.capacity, box.dim)))
    position = _with_x0(stages, start, position)
    unknown, counter = jnp.full(batch, jnp.inf, dtype), jnp.zeros(batch, int)
    state = State(
        best_x=position[0],
        best_fun=unknown,
        nfev=counter if start.spent is None else counter + start.spent,
        iteration=iteration,
        iterations=jnp.asarray(start.iterations, jnp.int32),
        max_evaluations=None if start.max_evaluations is None else counter + jnp.asarray(start.max_evaluations, int),
        position=position,
        position_fun=None,
        velocity=jnp.zeros_like(position) if stages.algorithm.has_velocity else None,
        personal_best=position,
        personal_best_fun=jnp.full((start.capacity, *batch), jnp.inf, dtype),
        global_best=position[0],
        global_best_fun=unknown,
        size=None if start.size is None else jnp.full(batch, start.size, jnp.int32),
        key=start.key,
        memory=(),
        restart=None,
        nan_from=jnp.full(batch, -1, jnp.int32) if stages.algorithm.has_users_parts else None,
    )
    if start.levels is not None:
        levels = jnp.asarray(start.levels, dtype)
        state = state.replace(hits=Hits(levels, jnp.zeros(levels.shape, counter.dtype), jnp.zeros_like(levels)))
    if stages.algorithm.has(Initializer):
        state, position = _initialized(stages, state)
        position = _with_x0(stages, start, position)
        state = state.replace(position=position, personal_best=position[: start.capacity])
    restart = stages.algorithm.restart
    return state if restart is None else state.replace(restart=restart.init(state))


def _with_x0(stages: Stages, start: Start, position: Array) -> Array:
    """Put the user's starting points in the place of the first ones."""
    if start.x0 is None:
        return materialise(position)
    x0, batch_ndim = jnp.asarray(start.x0, position.dtype), position.ndim - 2
    given = jnp.pad(x0, ((0, len(position) - len(x0)), (0, 0))).reshape(position.shape[:2] + (1,) * batch_ndim)
    return materialise(stages.box.clip(jnp.where(numbered(len(position), 1 + batch_ndim) < len(x0), given, position)))


def _initialized(stages: Stages, state: State) -> tuple[State, Array]:
    """Return the state, and the `Initializer` parts' points, followed by those of the particles not yet in use."""
    size = stages.capacity // stages.algorithm.capacity(1, state.dim)
    points, random = state.position[:size], functools.partial(stages.random, cursor=Cursor(state))
    for stage in part_stages(stages.algorithm, Initializer):
        points = stages.call(stage, "initialize", state, points, stages.init_box, random(stage))
        if jnp.shape(points)[1:] != state.best_x.shape or len(points) < size:
            shape = jnp.shape(points)[: jnp.ndim(points) - state.nfev.ndim]
            raise ValueError(
                f"An Initializer must return at least {size} points of {state.dim} variables, not {shape}."
            )
        state = with_nans_noted(state, stage - FIRST_PART, points)
    return state, jnp.concatenate([stages.inside(points.astype(state.position.dtype)), state.position[size:]])


def first_memories(stages: Stages, state: State) -> tuple[PyTree, ...]:
    """Return what each part would start with. A memory from a checkpoint is given that form."""
    return tuple(stages.first_memory(stage, state) for stage in part_stages(stages.algorithm, Part))


def first_state(stages: Stages, problem: Problem, start: Start) -> State:
    """Scatter and evaluate a swarm."""
    return Schedule().stage(stages, problem, START, Cursor(scatter(stages, start))).state


class Schedule:
    """How an iteration's loops are laid out. A subclass may do that in its own way, if it takes the same steps."""

    def accept(
        self, stages: Stages, stage: int, cursor: Cursor, proposal: Proposal, screened: Screened, values: Array
    ) -> Cursor:
        """Take in a stage's values."""
        return stages.accept(stage, cursor, proposal, screened, values)

    def stage(self, stages: Stages, problem: Problem, stage: int, cursor: Cursor) -> Cursor:
        """Propose a stage's points, evaluate them, and take their values in."""
        cursor, proposal = stages.propose(stage, cursor)
        screened = problem.fun.screen(proposal.points)
        values = problem.fun.values_at(screened, problem.args, stages.random(stage, cursor, noise=True))
        return self.accept(stages, stage, cursor, proposal, screened, values)

    def blocks(self, stages: Stages, move_block: MoveBlock, cursor: Cursor) -> Cursor:
        """Move one block after another."""
        blocks = stages.blocks(cursor.state)
        return lax.while_loop(lambda cursor: cursor.index < blocks, functools.partial(move_block, stages), cursor)

    def rounds(self, is_due: Callable[[Cursor], Array], one_round: Step, cursor: Cursor) -> Cursor:
        """Do the rounds of a search."""
        return lax.while_loop(is_due, one_round, cursor)

    def iteration(self, stages: Stages, problem: Problem, state: State) -> State:
        """Do one iteration."""

        def move_block(stages: Stages, cursor: Cursor) -> Cursor:
            for stage in (MOVE, *part_stages(stages.algorithm, Follow)):
                cursor = self.stage(stages, problem, stage, cursor)
            return cursor

        cursor = stages.begin(state)
        is_one_block = stages.block_size == len(state.position)
        if stages.algorithm.moves:
            cursor = move_block(stages, cursor) if is_one_block else self.blocks(stages, move_block, cursor)
        for stage in part_stages(stages.algorithm, Trial):
            cursor = self.stage(stages, problem, stage, cursor)
        for stage in part_stages(stages.algorithm, Search):
            is_due, one_round = (
                functools.partial(_any_is_due, stages, stage),
                functools.partial(self.stage, stages, problem, stage),
            )
            cursor = self.rounds(is_due, one_round, cursor.replace(index=jnp.int32(0)))
        return stages.finish(cursor)


def _any_is_due(stages: Stages, stage: int, cursor: Cursor) -> Array:
    return stages.is_due(stage, cursor).any()


def next_state(stages: Stages, problem: Problem, state: State) -> State:
    """Do one iteration, in plain loops."""
    return Schedule().iteration(stages, problem, state)


def unfinished(state: State) -> Array:
    """`[*batch]` Whether there are iterations and evaluations left."""
    left = jnp.broadcast_to(state.iteration < state.iterations, state.nfev.shape)
    return left if state.max_evaluations is None else left & (state.nfev < state.max_evaluations)
