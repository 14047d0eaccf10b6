"""How the loop is laid out for each kind of device. Every schedule runs anywhere, and takes the same steps."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core

from jqpso._core.algorithm import Attractor, Jump, Move
from jqpso._core.loop import MoveBlocks, in_order, next_state
from jqpso._core.numerics.arrays import FEWEST_MATERIALISED
from jqpso._core.stages import ROWS, Cursor, Stages, part_stages
from jqpso._core.types import Device, Numeric, PyTree
from jqpso._engine.job import Job
from jqpso._engine.loosen import loosened
from jqpso._engine.monitor import Progress, Status

ITERATIONS_A_WAIT = 16
_UNROLLED = 10  # blocks
_LARGEST = 4096  # elements in an array of a fused loop; past that, dispatch is no longer what costs
# What XLA cannot put into one function with the loop, or would compute there in another way.
_UNFUSED = ("barrier", "dot", "conv_", "sort", "top_k", "scatter", "fft", "callback", "custom_linear", "ffi")


def schedules(job: Job, device: Device) -> tuple[str, ...]:
    """Return the schedule for a job on a device, and then any to fall back on if XLA refuses it."""
    if device.platform != "cpu":
        return ("wide",)
    block = job.algorithm.block_size(job.start.capacity) * job.problem.box.dim
    can_fuse = job.is_small and block < FEWEST_MATERIALISED and jax.__version_info__ < (0, 12)
    return ("fused", "plain") if can_fuse else ("plain",)


def advance(schedule: str, job: Job, progress: Progress, until: Numeric) -> Progress:
    """Iterate up to iteration `until`, or until every run has stopped.

    Args:
        schedule: `"plain"`; `"fused"` for a CPU; `"wide"` for an accelerator; or `"by platform"`, for that of the
            platform which the program is lowered for.
    """
    if schedule == "by platform":
        on_cpu, elsewhere = (functools.partial(advance, name) for name in ("plain", "wide"))
        return lax.platform_dependent(job, progress, until, cpu=on_cpu, default=elsewhere)
    stages, move_blocks = job.stages, _BLOCKS[schedule]

    def is_going(progress: Progress) -> Array:
        return (progress.state.iteration < until) & (progress.status == Status.RUNNING).any()

    def iterate(progress: Progress) -> Progress:
        return job.monitor.observe(progress, next_state(stages, job.problem, progress.state, move_blocks), stages.box)

    if schedule != "wide":
        return lax.while_loop(is_going, iterate, progress)
    # The host must fetch a loop's condition, unless it knows the number of trips. Runs that stop on the way ride
    # along with nothing left to spend. Unrolling a short iteration saves the launches that count and copy.
    last = jnp.minimum(until, progress.state.iterations)
    loose, unroll = loosened(iterate, progress), 4 if stages.block_size == job.start.capacity else 1
    progress = lax.while_loop(
        lambda progress: is_going(progress) & (last - progress.state.iteration >= ITERATIONS_A_WAIT),
        lambda progress: lax.scan(lambda p, _: (loose(p), None), progress, length=ITERATIONS_A_WAIT, unroll=unroll)[0],
        progress,
    )
    return lax.while_loop(is_going, loose, progress)


def _fused(stages: Stages, move_block: Callable[[Cursor], Cursor], cursor: Cursor) -> Cursor:
    """Have XLA compile the loop over one swarm's blocks into one function, as it does by itself from JAX 0.12 on."""
    loop = jax.jit(functools.partial(in_order, stages, move_block))
    if not _can_fuse(loop.trace(cursor).jaxpr.jaxpr, max(_LARGEST, cursor.state.position.size)):
        return loop(cursor)
    return set_xla_metadata(loop(cursor), xla_cpu_small_call="true", inlineable="false")


def _can_fuse(jaxpr: core.Jaxpr, largest: int) -> bool:
    for equation in jaxpr.eqns:
        name, size = equation.primitive.name, max((getattr(v.aval, "size", 0) for v in equation.outvars), default=0)
        if any(word in name for word in _UNFUSED) or hasattr(lax.linalg, f"{name}_p") or size > largest:
            return False
        if name.startswith("jqpso_") and size >= FEWEST_MATERIALISED:  # a sine, which has a barrier once it is lowered
            return False
        if not all(_can_fuse(inner, largest) for inner in core.jaxprs_in_params(equation.params)):
            return False
    return True


def _unrolled(stages: Stages, move_block: Callable[[Cursor], Cursor], cursor: Cursor) -> Cursor:
    """Hand each block its own rows alone, and gather them afterwards, so that no launch goes into writing one back."""
    state, size = cursor.state, stages.block_size
    if stages.algorithm.is_uneven:  # most of its blocks may be empty
        return in_order(stages, move_block, cursor)
    blocks, rest = divmod(len(state.position), size)
    if rest or part_stages(stages.algorithm, Attractor | Jump | Move):  # blocks overlap, or parts read other rows
        return lax.scan(lambda cursor, _: (move_block(cursor), None), cursor, length=blocks + bool(rest))[0]

    def rows_of(cursor: Cursor) -> PyTree:
        return {name: getattr(cursor.state, name) for name in ROWS}

    def with_rows(cursor: Cursor, rows: PyTree) -> Cursor:
        return cursor.replace(state=cursor.state.replace(**rows))

    def one_block(cursor: Cursor, rows: PyTree) -> tuple[Cursor, PyTree]:
        cursor = move_block(with_rows(cursor, rows))
        # A CPU's compiler would compute each block again in all that follow it.
        cursor = lax.platform_dependent(cursor, cpu=lax.optimization_barrier, default=lambda cursor: cursor)
        return with_rows(cursor, dict.fromkeys(ROWS)), rows_of(cursor)

    rows = jax.tree.map(lambda array: array.reshape(blocks, size, *array.shape[1:]), rows_of(cursor))
    bare = with_rows(cursor, dict.fromkeys(ROWS)).replace(alone_of=len(state.position))
    bare, rows = lax.scan(one_block, bare, rows, unroll=min(blocks, _UNROLLED))
    return with_rows(bare, jax.tree.map(lambda array: array.reshape(-1, *array.shape[2:]), rows)).replace(alone_of=0)


_BLOCKS: dict[str, MoveBlocks] = {"plain": in_order, "fused": _fused, "wide": _unrolled}
