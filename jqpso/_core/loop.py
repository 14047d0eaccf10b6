"""The compiled loop, for one swarm or a tile of swarms whose arrays have the batch axis last."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jqpso._core import streams
from jqpso._core.algorithm import Algorithm, Initializer, Proposal
from jqpso._core.hits import Hits
from jqpso._core.node import Node, static
from jqpso._core.numerics.arrays import materialise, numbered
from jqpso._core.numerics.random import Random
from jqpso._core.problem import Problem, Screened
from jqpso._core.setup import Cursor, Setup
from jqpso._core.stages import Searching, Stage, Starting, begin, finish, stages_of
from jqpso._core.state import State
from jqpso._core.types import ArrayLike, Numeric

Step = Callable[[Cursor], Cursor]
MoveBlock = Callable[[Setup, Cursor], Cursor]


class Start(Node):
    """How runs start.

    Attributes:
        key: `[2, *batch]`
        iterations: Iterations planned.
        max_evaluations: A budget, or None.
        x0: `[n, dim]` or `[n, dim, *batch]` Positions for the first `n` particles, or None.
        size: The particles in use at first, or None for all.
        capacity: The particles that there is room for.
        spent: `[*batch]` Evaluations that went into checks before the runs, or None.
        levels: `[level, *batch]` Values whose hitting times are to be recorded, or None.
        x0_merits: `[n]` or `[n, *batch]` The known values at `x0`, as the loop compares them, or None.
    """

    key: ArrayLike
    iterations: Numeric
    max_evaluations: Numeric | None
    x0: ArrayLike | None
    size: Numeric | None
    capacity: int = static()
    spent: Numeric | None = None
    levels: ArrayLike | None = None
    x0_merits: ArrayLike | None = None

    @property
    def stage(self) -> Starting:
        """The stage that evaluates the first points."""
        return Starting(known=0 if self.x0_merits is None else len(self.x0_merits))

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


def scatter(setup: Setup, start: Start) -> State:
    """Return a swarm spread uniformly over the start range, and not yet evaluated."""
    batch, dtype, box = start.key.shape[1:], setup.box.lower.dtype, setup.init_box
    iteration = jnp.int32(0)
    position = box.clip(box.at(Random(start.key, iteration, streams.START, dtype).uniform(start.capacity, box.dim)))
    position = _with_x0(setup, start, position)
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
        velocity=jnp.zeros_like(position) if setup.algorithm.has_velocity else None,
        personal_best=position,
        personal_best_fun=jnp.full((start.capacity, *batch), jnp.inf, dtype),
        global_best=position[0],
        global_best_fun=unknown,
        size=None if start.size is None else jnp.full(batch, start.size, jnp.int32),
        key=start.key,
        memory=(),
        restart=None,
        nan_from=jnp.full(batch, -1, jnp.int32) if setup.algorithm.has_users_parts else None,
    )
    if start.x0_merits is not None:
        known = jnp.asarray(start.x0_merits, dtype)
        known = jnp.expand_dims(known, range(known.ndim, 1 + len(batch)))
        state = state.replace(personal_best_fun=state.personal_best_fun.at[: len(known)].set(known))
    if start.levels is not None:
        levels = jnp.asarray(start.levels, dtype)
        state = state.replace(hits=Hits(levels, jnp.zeros(levels.shape, counter.dtype), jnp.zeros_like(levels)))
    if setup.algorithm.has(Initializer):
        state, position = _initialized(setup, state)
        position = _with_x0(setup, start, position)
        state = state.replace(position=position, personal_best=position[: start.capacity])
    restart = setup.algorithm.restart
    return state if restart is None else state.replace(restart=restart.init(state))


def _with_x0(setup: Setup, start: Start, position: Array) -> Array:
    """Put the user's starting points in the place of the first ones."""
    if start.x0 is None:
        return materialise(position)
    x0, batch_ndim = jnp.asarray(start.x0, position.dtype), position.ndim - 2
    given = jnp.pad(x0, [(0, len(position) - len(x0))] + [(0, 0)] * (x0.ndim - 1))
    given = jnp.expand_dims(given, range(x0.ndim, position.ndim))
    return materialise(setup.box.clip(jnp.where(numbered(len(position), 1 + batch_ndim) < len(x0), given, position)))


def _initialized(setup: Setup, state: State) -> tuple[State, Array]:
    """Return the state, and the `Initializer` parts' points, followed by those of the particles not yet in use."""
    size = setup.capacity // setup.algorithm.capacity(1, state.dim)
    points = state.position[:size]
    for placed in setup.parts(Initializer):
        random = setup.random(placed.stream(), state)
        points = placed.call(Initializer.initialize, state, points, setup.init_box, random)
        if jnp.shape(points)[1:] != state.best_x.shape or len(points) < size:
            shape = jnp.shape(points)[: jnp.ndim(points) - state.nfev.ndim]
            raise ValueError(
                f"An Initializer must return at least {size} points of {state.dim} variables, not {shape}."
            )
        state = placed.noted(state, points)
    return state, jnp.concatenate([setup.inside(points.astype(state.position.dtype)), state.position[size:]])


def first_state(setup: Setup, problem: Problem, start: Start) -> State:
    """Scatter and evaluate a swarm."""
    return Schedule().stage(setup, problem, start.stage, Cursor(scatter(setup, start))).state


class Schedule:
    """How an iteration's loops are laid out. A subclass may do that in its own way, if it takes the same steps."""

    def tell(
        self, setup: Setup, stage: Stage, cursor: Cursor, proposal: Proposal, screened: Screened, values: Array
    ) -> Cursor:
        """Take in a stage's values."""
        return stage.tell(setup, cursor, proposal, screened, values)

    def stage(self, setup: Setup, problem: Problem, stage: Stage, cursor: Cursor) -> Cursor:
        """Ask a stage for its points, evaluate them, and tell it their values."""
        cursor, proposal = stage.ask(setup, cursor)
        screened = problem.fun.screen(proposal.points)
        values = problem.fun.values_at(screened, problem.args, stage.noise(setup, cursor))
        return self.tell(setup, stage, cursor, proposal, screened, values)

    def blocks(self, setup: Setup, move_block: MoveBlock, cursor: Cursor) -> Cursor:
        """Move one block after another."""
        blocks = setup.blocks(cursor.state)
        return lax.while_loop(lambda cursor: cursor.index < blocks, functools.partial(move_block, setup), cursor)

    def rounds(self, is_due: Callable[[Cursor], Array], one_round: Step, cursor: Cursor) -> Cursor:
        """Do the rounds of a search."""
        return lax.while_loop(is_due, one_round, cursor)

    def iteration(self, setup: Setup, problem: Problem, state: State) -> State:
        """Do one iteration."""
        stages, cursor = stages_of(setup.algorithm), begin(setup, state)
        per_block = [stage for stage in stages if stage.is_per_block]

        def move_block(setup: Setup, cursor: Cursor) -> Cursor:
            for stage in per_block:
                cursor = self.stage(setup, problem, stage, cursor)
            return cursor

        if per_block:
            is_one_block = setup.block_size == len(state.position)
            cursor = move_block(setup, cursor) if is_one_block else self.blocks(setup, move_block, cursor)
        for stage in stages[len(per_block) :]:
            step, cursor = functools.partial(self.stage, setup, problem, stage), stage.entered(cursor)
            if isinstance(stage, Searching):
                cursor = self.rounds(functools.partial(_any_is_due, setup, stage), step, cursor)
            else:
                cursor = step(cursor)
        return finish(setup, cursor)


def _any_is_due(setup: Setup, stage: Searching, cursor: Cursor) -> Array:
    return stage.is_due(setup, cursor).any()


def next_state(setup: Setup, problem: Problem, state: State) -> State:
    """Do one iteration, in plain loops."""
    return Schedule().iteration(setup, problem, state)


def unfinished(state: State) -> Array:
    """`[*batch]` Whether there are iterations and evaluations left."""
    left = jnp.broadcast_to(state.iteration < state.iterations, state.nfev.shape)
    return left if state.max_evaluations is None else left & (state.nfev < state.max_evaluations)
