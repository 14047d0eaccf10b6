import json
import pickle
import shutil

import jax
import numpy as np
import pytest

import jqpso
from jqpso._solve import checkpoint

import released
from helpers import ROOT, bowl, python

BOUNDS = [(-2, 3)] * 3
PROBLEM = jqpso.Problem(jqpso.functions.rastrigin, jqpso.Box(-2, 3, dim=3))
FIXTURES = ROOT / "tests" / "fixtures"


@pytest.mark.slow
def test_a_state_resumes_in_a_new_process_with_the_same_bits(x64, tmp_path):
    state = jqpso.init(jqpso.eigen_qpso(), PROBLEM, jax.random.key(0))
    for i in range(10):
        if i == 4:
            jqpso.save_state(tmp_path / "state", state)
        state = jqpso.step(jqpso.eigen_qpso(), PROBLEM, state)
    code = """
import jax, jqpso
jax.config.update("jax_enable_x64", True)
state, problem = jqpso.load_state("state"), jqpso.Problem(jqpso.functions.rastrigin, jqpso.Box(-2, 3, dim=3))
for _ in range(6):
    state = jqpso.step(jqpso.eigen_qpso(), problem, state)
print(state.position.tobytes().hex())
"""
    assert python(code, cwd=tmp_path).strip() == state.position.tobytes().hex()
    with jax.enable_x64(False), pytest.raises(ValueError, match="jax_enable_x64"):
        jqpso.load_state(tmp_path / "state")


def finish(solver, after_each_ask=lambda i: None):
    for i in range(10**6):
        if solver.done:
            return solver.result()
        points = solver.ask()
        after_each_ask(i)
        solver.tell([bowl(x) for x in points])


def ask_tell(seed=0):
    return jqpso.AskTell(BOUNDS, algorithm="cx_qpso", swarm_size=4, iterations=4, seed=seed)


@pytest.mark.slow
def test_ask_tell_resumes_from_any_moment(tmp_path):
    solver = ask_tell()
    expected = finish(solver, lambda i: solver.save(tmp_path / str(i)))
    solver.save(tmp_path / "end")
    for path in tmp_path.iterdir():
        solver = ask_tell()
        solver.restore(path)
        result = finish(solver)
        assert (result.x.tobytes(), result.nfev) == (expected.x.tobytes(), expected.nfev)
    with pytest.raises(ValueError, match="other arguments"):
        ask_tell(seed=1).restore(tmp_path / "3")


def test_minimize_carries_on_after_its_objective_failed(tmp_path):
    calls = []

    def fun(x):
        calls.append(1)
        if len(calls) == 100:
            raise OSError("the simulator is down")
        return bowl(x)

    options = {"algorithm": "qpso", "swarm_size": 8, "iterations": 20}
    with pytest.raises(OSError, match="simulator"):
        jqpso.minimize(jqpso.host(fun), BOUNDS, checkpoint=tmp_path / "run", **options)
    resumed = jqpso.minimize(jqpso.host(fun), BOUNDS, checkpoint=tmp_path / "run", **options)
    assert len(calls) == 8 * 21 + 1 + 5  # the call that failed is made again, and five compare the function
    np.testing.assert_array_equal(resumed.x, jqpso.minimize(jqpso.host(bowl), BOUNDS, **options).x)


def test_minimize_carries_on_after_a_callback_and_refuses_another_call(tmp_path):
    options = {"algorithm": "qpso", "swarm_size": 10, "iterations": 60, "runs": 40, "checkpoint": tmp_path / "run"}
    jqpso.minimize(bowl, BOUNDS, callback=lambda result: result.nit >= 7, **options)
    for fun, seed in ((bowl, 1), (lambda x: bowl(x) + 1, 0)):
        with pytest.raises(ValueError, match="other arguments"):
            jqpso.minimize(fun, BOUNDS, seed=seed, **options)
    seen = []
    resumed = jqpso.minimize(bowl, BOUNDS, callback=lambda result: seen.append(result.nit[0]), **options)
    assert seen[0] == 8
    np.testing.assert_array_equal(resumed.x, jqpso.minimize(bowl, BOUNDS, **options | {"checkpoint": None}).x)


def test_a_damaged_or_newer_file_is_named(tmp_path):
    content = (FIXTURES / "state_format_1.npz").read_bytes()
    (tmp_path / "cut").write_bytes(content[: len(content) // 2])
    with pytest.raises(ValueError, match="cut is damaged"):
        jqpso.load_state(tmp_path / "cut")
    np.savez(tmp_path / "newer.npz", header=json.dumps({"format": 4, "kind": "state"}))
    with pytest.raises(ValueError, match=r"format 4.*upgrade jqpso"):
        jqpso.load_state(tmp_path / "newer.npz")


def test_checkpoints_of_format_1_still_resume(x64, tmp_path):
    state = jqpso.load_state(FIXTURES / "state_format_1.npz")
    assert state.best_fun == pytest.approx(jqpso.functions.rastrigin(state.best_x))
    assert jqpso.step(jqpso.eigen_qpso(), PROBLEM, state).iteration == 4

    solver = ask_tell()
    solver.restore(FIXTURES / "asktell_format_1.npz")
    assert solver.result().nit == 1
    np.testing.assert_allclose(finish(solver).x, finish(ask_tell()).x, rtol=1e-5)

    (tmp_path / "run").write_bytes((FIXTURES / "minimize_format_1.npz").read_bytes())
    seen = []
    options = {"algorithm": "qpso", "swarm_size": 4, "iterations": 5, "checkpoint": tmp_path / "run"}
    jqpso.minimize(bowl, BOUNDS, callback=lambda result: seen.append(result.nit), **options)
    assert seen == [4, 5]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", released.CALLS)
def test_checkpoints_of_format_1_with_a_users_data_still_resume(tmp_path, name):
    (tmp_path / "run").write_bytes((FIXTURES / f"{name}_own_format_1.npz").read_bytes())
    seen, call = [], released.CALLS[name]
    result = jqpso.minimize(
        **call, checkpoint=tmp_path / "run", callback=lambda result: seen.append(np.max(result.nit))
    )
    assert seen == [4, 5]
    assert np.all(result.success)
    assert name == "logged" or result.fun == pytest.approx(jqpso.minimize(**call).fun)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("wrap", [lambda value: value, float], ids=["traced", "untraceable"])
def test_a_finished_checkpoint_gives_its_result_unless_the_data_changed(tmp_path, wrap):
    data, options = np.zeros(3), {"algorithm": "qpso", "swarm_size": 8, "iterations": 5, "checkpoint": tmp_path / "run"}
    first, again = (jqpso.minimize(lambda x: wrap(bowl(x - data)), BOUNDS, **options) for _ in range(2))
    assert (again.fun, again.nfev, again.success) == (first.fun, 48, True)
    data += 1
    with pytest.raises(ValueError, match="another objective"):
        jqpso.minimize(lambda x: wrap(bowl(x - data)), BOUNDS, **options)


def test_a_checkpoint_replaces_no_file_of_the_users(tmp_path):
    np.savez(path := tmp_path / "data.npz", header=np.arange(3))
    before, state = path.read_bytes(), jqpso.init(jqpso.qpso(), PROBLEM, jax.random.key(0))
    for save in (ask_tell().save, lambda path: jqpso.save_state(path, state)):
        with pytest.raises(FileExistsError, match=r"data\.npz"):
            save(path)
        (tmp_path / "reserved").touch()
        save(tmp_path / "reserved")
    assert path.read_bytes() == before


@pytest.mark.slow
def test_todays_default_takes_over_from_the_first_releases(tmp_path):
    """That release saved both files with these arguments, after three iterations and five tells."""
    call = {"bounds": [(-2, 2)] * 2, "max_evaluations": 900}
    path = shutil.copy(FIXTURES / "minimize_default_format_1.npz", tmp_path)
    stored, seen = checkpoint.read(path, "minimize")[0][0].state, []
    first = jqpso.minimize(jqpso.host(bowl), **call, checkpoint=path, callback=lambda now: True)
    assert first.nit == 4 and first.nfev > stored.nfev and first.fun <= stored.best_fun
    last = jqpso.minimize(jqpso.host(bowl), **call, checkpoint=path, callback=lambda now: seen.append(now.nit))
    assert (seen[0], last.nfev) == (5, 900) and last.fun == pytest.approx(bowl(np.full(2, 0.6)))

    (solver := jqpso.AskTell(**call)).restore(FIXTURES / "asktell_default_format_1.npz")
    before, solver = solver.result(), pickle.loads(pickle.dumps(solver))
    solver.save(path := tmp_path / "converted")
    (solver := jqpso.AskTell(**call)).restore(path)
    assert (solver.result().nfev, solver.result().fun) == (before.nfev, before.fun)
    told = before.nfev
    while not solver.done:
        solver.tell(values := [bowl(x) for x in solver.ask()])
        told += len(values)
    assert told == solver.result().nfev == 900 and solver.result().fun == pytest.approx(last.fun)


def test_an_empty_file_is_a_new_checkpoint(tmp_path):
    (path := tmp_path / "run").touch()
    with pytest.raises(ValueError, match="is empty"):
        ask_tell().restore(path)
    assert jqpso.minimize(bowl, BOUNDS, algorithm="qpso", swarm_size=4, iterations=5, checkpoint=path).nit == 5


def scheduled(alpha):
    return {"algorithm": jqpso.qpso(alpha=lambda t: alpha + 0.0 * t)}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("first", "second", "named"),
    [
        (scheduled(0.5), scheduled(0.6), "the algorithm"),
        ({}, {"algorithm": jqpso.qpso(boundary="clip")}, "the algorithm"),
        ({"target": 3}, {"stall": 3}, "target, stall"),
        ({}, {"maximize": True}, "maximize"),
        ({}, {"seed": 1}, "seed or runs"),
        ({}, {"swarm_size": 5}, "swarm_size"),
        ({}, {"history": True}, "history"),
        ({}, {"x0": np.mean(BOUNDS, 1)}, "x0"),
        ({}, {"bounds": 2 * np.array(BOUNDS)}, "bounds"),
        ({}, {"algorithm": jqpso.qpso(alpha_end=0.4)}, "the algorithm's numbers"),
        ({"constraints": lambda x: x[0] - 9}, {"constraints": lambda x: x[1] - 9}, "constraint 0"),
        ({"fun": bowl}, {"fun": lambda x: bowl(x) + (x[0] > 2.9)}, "the objective"),
    ],
)
def test_another_call_is_refused_by_name_and_the_same_is_not(tmp_path, first, second, named):
    call = {"fun": jqpso.host(bowl), "bounds": BOUNDS, "algorithm": "qpso", "swarm_size": 4, "iterations": 5}
    once, again = (jqpso.minimize(**call | first, checkpoint=tmp_path / "run") for _ in range(2))
    assert once.fun == again.fun
    with pytest.raises(ValueError, match=f"they differ in {named}"):
        jqpso.minimize(**call | second, checkpoint=tmp_path / "run")


def test_a_run_that_stopped_by_agreement_does_not_answer_for_a_whole_budget(tmp_path):
    call = {"fun": jqpso.host(bowl), "bounds": [(-2, 2)] * 2, "checkpoint": tmp_path / "run"}
    assert jqpso.minimize(**call).nfev < 20_000
    assert [jqpso.minimize(**call, max_evaluations=budget).nfev for budget in (9000, 20_000)] == [9000, 20_000]


def test_a_host_objective_that_was_mended_carries_on_with_a_warning(tmp_path):
    call = {"bounds": BOUNDS, "algorithm": "qpso", "swarm_size": 4, "iterations": 5, "checkpoint": tmp_path / "run"}
    jqpso.minimize(jqpso.host(lambda x: bowl(x)), **call, callback=lambda result: True)
    with pytest.warns(UserWarning, match="a change in the objective"):
        assert jqpso.minimize(jqpso.host(lambda x: bowl(x) if len(x) else 0), **call).nit == 5
