"""After one thing has changed, each user of the module gives what a clean process gives, or says so."""

import gc
import json
import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jqpso
from jqpso import parts
from jqpso._algorithms import quantum
from jqpso._core.numerics import random
from jqpso._engine import compiler
from jqpso._identity import package_state

from helpers import bowl, forget_kernels, python, spec

pytestmark = pytest.mark.usefixtures("without_report")

CODE = """
import jax, jax.numpy as jnp, numpy as np, jqpso
GLOBAL, ARRAY = {global_}, np.ones(3000)
ARRAY[7] = {element}
def helper(): return {helper}
def make(number={number}):
    # The array stands in a nested program, and is read at a traced index.
    def factor(i): return number * GLOBAL * helper() * jax.jit(lambda i: jnp.asarray(ARRAY)[i])(7 + 0 * i)
    class Scaled(jqpso.parts.Jump):
        field: float = jqpso.parts.static()
        def jump(self, usual, block, guide, state, random):
            return usual * factor(state.iteration) * self.field
    traced = lambda x, field={field}: jnp.sum((x - 0.7) ** 2) + field * factor(x[0].astype(int))
    host = lambda x, field={field}: float(((x - 0.7) ** 2).sum()) + field * number * GLOBAL * helper() * ARRAY[7]
    back = lambda x: jax.pure_callback(lambda x: np.float32(host(x)), jnp.float32(0), x, vmap_method="sequential")
    return {{"part": (jqpso.functions.sphere, jqpso.qpso(parts=[Scaled({field})])), "traced": (traced, jqpso.qpso()),
            "host": (jqpso.host(host), jqpso.qpso()), "callback": (back, jqpso.qpso())}}
def solve(user, where, place):
    fun, algorithm = make()[where]
    size = dict(swarm_size=8, iterations=20)
    if user == "sweep":
        grid = dict(algorithm=algorithm, function=fun, dim=3, lower=-2, upper=3, **size)
        return float(jqpso.sweep(dict(runs=1, grid=[grid]), place)["fun"][0])
    if user == "run":
        return float(jqpso.run(algorithm, jqpso.Problem(fun, jqpso.Box(-2, 3, 3)), jax.random.key(0), **size).best_fun)
    checkpoint = place if user == "checkpoint" else None
    return float(jqpso.minimize(fun, [(-2, 3)] * 3, algorithm=algorithm, checkpoint=checkpoint, **size).fun)
"""
USUAL = dict.fromkeys(["number", "element", "helper", "field", "global_"], 1.0)
USES = [(user, where) for user in ("kernels", "sweep", "checkpoint") for where in ("part", "traced")]
USES += [("sweep", "host"), ("sweep", "callback"), ("checkpoint", "host"), ("run", "part"), ("run", "traced")]


def module(**changes):
    exec(CODE.format(**USUAL | changes), vars(made := types.ModuleType("changing")))
    return made


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    """All five things are factors of one product, so one process without a cache gives the result of any change."""
    code = CODE.format(**USUAL | {"number": 0.5}) + f"print([solve(*use, None) for use in {USES}])"
    return dict(zip(USES, json.loads(python(code, env={"JQPSO_CACHE": "off"})), strict=True))


@pytest.mark.slow
@pytest.mark.parametrize("use", USES, ids=" ".join)
@settings(max_examples=4)
@given(st.sampled_from(list(USUAL)), st.booleans())
def test_a_change_is_never_missed(clean, tmp_path_factory, use, thing, in_place):
    place, code = tmp_path_factory.mktemp("place") / "stored", module()
    before = code.solve(*use, place)
    if in_place and thing in ("global_", "element"):
        code.GLOBAL, code.ARRAY[7] = (0.5, 1) if thing == "global_" else (1.0, 0.5)
    else:
        code = module(**{thing: 0.5})
    with pytest.MonkeyPatch.context() as patch:
        if not in_place:  # so that the cache on disk is asked
            forget_kernels(patch)
        try:
            after = code.solve(*use, place)
        except ValueError as error:
            assert use[0] in ("sweep", "checkpoint")
            assert "has changed" in str(error) or "they differ in" in str(error)
        else:
            assert after == pytest.approx(clean[use], rel=1e-6)
            assert after != pytest.approx(before, rel=1e-6)


def solve(algorithm="qpso", fun=bowl):
    return jqpso.minimize(fun, [(-2, 3)] * 2, algorithm=algorithm, iterations=9).fun


def test_the_same_part_is_traced_again_but_not_compiled_again(compilations):
    scale = [1.0]

    class Scaled(parts.Jump):
        def jump(self, usual, block, guide, state, random):
            return scale[0] * usual

    algorithm, results = jqpso.qpso(parts=[Scaled()]), []
    for scale[0] in (0.9, 0.3, 0.9):
        compilations.clear()
        results.append(solve(algorithm))
    assert results[0] == results[2] != results[1]
    assert not compilations


def test_a_kernel_does_not_follow_an_array_that_has_changed_since():
    def part_of(weights):
        class Scheduled(parts.Jump):
            def jump(self, usual, block, guide, state, random):
                return usual * jnp.asarray(weights)[state.iteration]

        return jqpso.qpso(parts=[Scheduled()])

    room = np.full(4000, 0.75)
    aligned = room[-room.ctypes.data % 64 // 8 :][:3000]  # which JAX may use without a copy
    before = solve(part_of(aligned))
    aligned[:] = 9
    assert solve(part_of(np.full(3000, 0.75))) == before


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_an_array_that_changes_in_place_is_seen_in_float32_too():
    data = np.ones(300)

    class Scheduled(parts.Jump):
        def jump(self, usual, block, guide, state, random):
            return usual * jnp.asarray(data)[state.iteration]

    def fun(x):
        return jax.jit(lambda x: jnp.mean((x[0] - data) ** 2))(x)

    results, options = [], {"dtype": "float32", "iterations": 30}
    for data[:] in (0.25, 0.75):
        assert jqpso.minimize(fun, [(-2, 3)], algorithm="qpso", **options).x == pytest.approx(data[0], abs=1e-2)
        results.append(jqpso.minimize(bowl, [(-2, 3)] * 2, algorithm=jqpso.qpso(parts=[Scheduled()]), **options).x)
    assert not np.array_equal(*results)


PATCHES = {
    "a method": (quantum.Quantum, "coefficient", lambda self, progress, age: 0.1 + 0 * progress),
    "a constant under a jit": (random, "_KEY_STEP", 12345),
    "a function of JAX": (jnp, "abs", lambda x: 0.5 * jax.lax.abs(x)),
}


@pytest.mark.slow
@pytest.mark.parametrize("patch", PATCHES.values(), ids=PATCHES)
def test_a_monkeypatch_acts_at_once_and_leaves_nothing_behind(monkeypatch, tmp_path, patch):
    usual = solve()
    monkeypatch.setenv("JQPSO_CACHE", str(tmp_path))
    with monkeypatch.context() as patched:
        patched.setattr(*patch)
        assert solve() != usual
    assert solve() == usual
    forget_kernels(monkeypatch)
    assert solve() == usual


@pytest.mark.parametrize(
    ("name", "value"), [("_KEY_STEP", float(random._KEY_STEP)), ("run_keys", np.zeros(3)), ("run_keys", len)]
)
def test_any_other_object_under_a_name_of_jqpsos_is_noticed(monkeypatch, name, value):
    before = package_state()[0]
    assert package_state()[0] is before
    monkeypatch.setattr(random, name, value)
    assert package_state()[0] is not before


def test_runs_of_a_monkeypatched_algorithm_do_not_stay_in_a_sweep(monkeypatch, tmp_path, caplog):
    with monkeypatch.context() as patched:
        patched.setattr(*PATCHES["a method"])
        wrong = jqpso.sweep(spec(), tmp_path)
    assert jqpso.sweep(spec(), tmp_path).equals(right := jqpso.sweep(spec()))
    assert not wrong.equals(right)
    assert "1 cell of qpso" in caplog.text


def test_step_is_traced_once_while_nothing_changes_but_the_objectives_own_count():
    traces, centre = [], [0.0]
    problem = jqpso.Problem(lambda x: (traces.append(1), ((x - centre[0]) ** 2).sum())[1], jqpso.Box(-2, 3, 2))
    state = jqpso.step(jqpso.qpso(), problem, jqpso.init(jqpso.qpso(), problem, jax.random.key(0)))
    counted, same = len(traces), jqpso.step(jqpso.qpso(), problem, state)
    assert len(traces) == counted
    centre[0] = 1.0
    assert not np.array_equal(jqpso.step(jqpso.qpso(), problem, state).personal_best, same.personal_best)


def test_a_builder_that_sets_a_global_is_refused():
    pull = [0.0]

    class Scaled(parts.Jump):
        def jump(self, usual, block, guide, state, random):
            return pull[0] * usual

    def build(factor):
        pull[0] = factor
        return jqpso.qpso(parts=[Scaled()])

    with pytest.raises(ValueError, match="Make it a field"):
        jqpso.sweep(spec(algorithm=build, factor=[0.5, 1.0]))


@pytest.mark.slow
def test_the_programs_of_earlier_calls_are_let_go(monkeypatch, request):
    def programs():
        gc.collect()
        gc.collect()
        return len(jax.devices()[0].client.live_executables())

    gc.freeze()  # what earlier tests have left would make each collection take seconds
    request.addfinalizer(gc.unfreeze)
    forget_kernels(monkeypatch)
    monkeypatch.setattr(compiler, "_KEPT", 2)
    monkeypatch.setattr(sys.modules["jqpso._identity.jit"], "_KEPT", 1)
    counts = [(solve(fun=lambda x, n=n: bowl(x) + n), programs())[1] for n in range(5)]
    assert counts[-1] <= counts[1]
