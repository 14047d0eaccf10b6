"""The one function that runs a job, and the lanes that it runs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jqpso
from jqpso._core.numerics.random import run_keys
from jqpso._engine.compiler import Compiler
from jqpso._engine.host_tile import Evaluator
from jqpso._engine.lanes import EMPTY, ByRun, Lanes, Tiling
from jqpso._engine.monitor import Monitor, Status
from jqpso._engine.run import Observer, run
from jqpso._problem.reading import read_problem
from jqpso._runs.jobs import job_of, side_by_side

# The centre of a bowl, the bounds, and the start.
CASES = [(0.5, (-1, 1), 0.25), (7.0, (2, 3), 2.5), (-4.0, (-9, 0), -8.0)]
CHOSEN = np.array([2, 0, 1, 1, 2])


def bowl(x, centre):
    return jnp.sum((x - centre) ** 2)


class FromPython(Evaluator):
    def answer(self, question):
        centres = np.array([CASES[case][0] for case in CHOSEN[question.lanes]])
        return question.answered(((question.points - centres[:, None]) ** 2).sum(1))


def solved(tiling, iterations, evaluator=None, observers=()):
    """Return each run's best point, iterations and status."""
    jobs = []
    for centre, bounds, x0 in CASES:
        problem = read_problem(bowl, [bounds] * 2, np.dtype(float), args=(centre,), x0=[x0] * 2, traces={})
        job = job_of(
            problem, jqpso.qpso(), None, 1 if iterations == 0 else 8, iterations, None, Monitor(), bool(evaluator)
        )
        jobs.append(job.as_arrays())
    job = side_by_side(jobs, CHOSEN)
    job = job.replace(start=job.start.replace(key=ByRun(run_keys(0, np.arange(len(CHOSEN))))))

    def read(tile, runs):
        best_x = np.moveaxis(tile.progress.state.best_x, int(tile.job.is_stack), -1).reshape(-1, 2)
        return np.column_stack([best_x, np.ravel(tile.progress.nit), np.ravel(tile.progress.status)])[runs != EMPTY]

    lanes = Lanes(tiling, np.arange(len(CHOSEN)))
    finished = run(job, lanes, evaluator, observers, read=read, slots=jax.devices()[:1], compiler=Compiler())
    return np.concatenate(finished.results)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("tiling", "evaluator"),
    [(Tiling(), None), (Tiling(2, depth=2), None), (Tiling(8), FromPython())],
    ids=["single", "stack", "host"],
)
def test_lanes_may_differ_in_data_bounds_and_start(x64, tiling, evaluator):
    np.testing.assert_array_equal(solved(tiling, 0, evaluator)[:, 0], np.array([0.25, 2.5, -8])[CHOSEN])
    np.testing.assert_allclose(solved(tiling, 200, evaluator)[:, 0], np.array([0.5, 3, -4])[CHOSEN], atol=1e-3)


def test_an_observer_sees_each_iteration_of_all_tiles_and_can_stop_them(x64):
    seen = []

    class Watching(Observer):
        def seconds(self):
            return 0

        def look(self, tiles):
            seen.append([tile.iteration for tile in tiles])
            return Status.CALLBACK if len(seen) == 3 else Status.RUNNING

    assert solved(Tiling(), 200, observers=[Watching()])[:, 2:].tolist() == [[3, Status.CALLBACK]] * 5
    assert seen == [[1] * 5, [2] * 5, [3] * 5]


@given(st.integers(1, 6), st.integers(1, 4), st.integers(1, 3), st.integers(2, 9), st.data())
def test_narrower_tiles_keep_every_run_beside_those_with_its_key(repeats, keys, depth, times, data):
    counts = data.draw(st.lists(st.integers(1, repeats), min_size=1, max_size=9))
    key_of = np.repeat(np.arange(len(counts)), counts)
    in_lane = np.full((len(counts), repeats), EMPTY)
    in_lane[np.arange(repeats) < np.array(counts)[:, None]] = np.arange(len(key_of))
    tiling = Tiling(repeats * keys, repeats, depth)
    narrow = Lanes(tiling, in_lane.ravel()).retiled(tiling.narrower(times))
    assert narrow.runs[narrow.runs != EMPTY][narrow.order].tolist() == list(range(len(key_of)))
    assert (narrow.runs[:, 0] != EMPTY).all()
    for block in narrow.runs.reshape(-1, narrow.tiling.repeats):
        assert len(set(key_of[block[block != EMPTY]])) == (block[0] != EMPTY)
