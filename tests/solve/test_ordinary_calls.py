"""Starts, seeds, masks and callbacks, in the forms in which people give them."""

import jax
import numpy as np
import pytest
from scipy import optimize

import jqpso
from jqpso._engine import devices

from helpers import bowl, spec

BOX, SMALL = [(-2, 3)] * 3, {"algorithm": "qpso", "swarm_size": 8, "iterations": 5}


@pytest.mark.parametrize("start", [np.float32(0.7), float(np.float32(1.1)), 0.7 - 1e-16, 0.1 * 11])
def test_a_start_that_is_on_a_bound_but_for_rounding_is_moved_onto_it(start):
    bounds = [(0.7, 1.1)] * 3
    for where in ({"x0": [start] * 3}, {"init_bounds": [(start, start)] * 3}):
        (first, *_) = jqpso.AskTell(bounds, **SMALL | where).ask()
        assert first.tolist() == [0.7 if start < 1 else 1.1] * 3
    assert jqpso.Problem(bowl, jqpso.Box(0.7, 1.1, 3), init_box=jqpso.Box(start, start, 3)).init_box.lower[0] >= 0.7


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"x0": [0.69999999]}, r"variable 0 is 0.69999999, but its bounds are \(0.7, 1.1\)"),
        ({"init_bounds": [(0.69999999, 1)]}, r"\(0.69999999, 1\) of variable 0 .* whose bounds are \(0.7, 1.1\)"),
        ({"bounds": [(1.0000001, 1)]}, r"\(1.0000001, 1\) of variable 0 are reversed"),
        ({"bounds": [(1.0000001, 1.9999999)], "integrality": True}, r"none lies in \(1.0000001, 1.9999999\)"),
    ],
)
def test_a_message_has_the_digits_that_make_it_true(arguments, message):
    with pytest.raises(ValueError, match=message):
        jqpso.minimize(bowl, **{"bounds": [(0.7, 1.1)]} | arguments)


def test_a_choice_that_was_rounded_to_float32_is_a_start():
    assert (
        jqpso.AskTell([jqpso.Choice([0.1, 0.7])] * 3, x0=np.float32([0.7] * 3), **SMALL).ask()[0].tolist() == [0.7] * 3
    )


@pytest.mark.parametrize(
    "seed", [jax.random.key(7), jax.random.PRNGKey(7), np.array([0, 7], np.uint32), jax.numpy.int32(7)]
)
def test_a_key_is_the_seed_that_it_was_made_from(seed, tmp_path):
    first = jqpso.minimize(bowl, BOX, seed=seed, checkpoint=tmp_path / "run", **SMALL)
    assert first.fun == jqpso.minimize(bowl, BOX, seed=7, checkpoint=tmp_path / "run", **SMALL).fun
    np.testing.assert_array_equal(*(jqpso.AskTell(BOX, seed=one, **SMALL).ask() for one in (seed, 7)))


@pytest.mark.filterwarnings("error")
def test_with_jit_disabled_the_objective_sees_each_point(without_report):
    seen = []

    def debugged(x):
        seen.append(float(jax.jit(lambda x: x if x > -9 else 0)(x.at[0].get())))
        return bowl(x)

    with jax.disable_jit():
        result = jqpso.minimize(debugged, BOX, **SMALL)
        assert len(seen) == result.nfev == 48
        assert len(jqpso.sweep(spec(runs=1, function=debugged, lower=-2, upper=3, iterations=2))) == 1
        assert jqpso.minimize(jqpso.functions.sphere, BOX, constraints=lambda x: 1 - x[0], **SMALL).x[0] >= 1
    np.testing.assert_allclose(result.x, jqpso.minimize(bowl, BOX, **SMALL).x)


def test_choices_between_true_and_false_make_a_mask_wherever_they_stand_together():
    gains, either = np.array([2.0, -1.0, 3.0]), jqpso.Choice([False, True])
    result = jqpso.minimize(
        lambda p: -gains[p["keep"]].sum(), {"keep": [either] * 3}, x0={"keep": gains < 0}, **SMALL | {"iterations": 30}
    )
    assert gains[result.x["keep"]].tolist() == [2, 3]
    assert jqpso.AskTell([either] * 3, **SMALL).ask().dtype == bool
    assert jqpso.AskTell([either, either, (0, 1)], **SMALL).ask().dtype == object


def forms(log):
    return {
        "intermediate_result": lambda *, intermediate_result: log.append(
            (intermediate_result.x, intermediate_result.fun)
        ),
        "xk": lambda xk: log.append((xk.copy(), bowl(xk))),
        "x, as the result": lambda x: log.append((x["x"], x.fun)),
        "convergence": lambda xk, convergence=None: log.append((xk, bowl(xk) + 0 * convergence)),
        "state": lambda xk, state: log.append((xk, state.fun)),
        "context": lambda x, f, context: log.append((x, f + context)),
        "accept": lambda x, f, accept: log.append((x, f * accept)),
        "anything": lambda *args, **_: log.append((args[0].x, args[0].fun)),
    }


@pytest.mark.parametrize("form", forms(None))
def test_a_callback_in_each_of_scipys_forms_gets_the_best_point(form):
    result = jqpso.minimize(bowl, BOX, callback=forms(log := [])[form], **SMALL)
    assert len(log) == 5 and log[-1][0].tolist() == result.x.tolist() and log[-1][1] == pytest.approx(result.fun)


def test_scipys_minimize_gives_a_single_argument_the_point():
    log, call = [], {"method": jqpso.scipy_method, "bounds": BOX, "options": SMALL}
    for callback in (lambda point: log.append(point), forms(log)["state"]):
        result = optimize.minimize(bowl, [0, 0, 0], callback=callback, **call)
    assert log[4].tolist() == log[9][0].tolist() == result.x.tolist()


@pytest.mark.parametrize("callback", [lambda: None, lambda p: p - 1, lambda p: p.copy(), lambda p: p[0]])
def test_any_other_callback_is_told_what_it_gets(callback):
    with pytest.raises((TypeError, KeyError), match="gets the Result so far"):
        jqpso.minimize(bowl, BOX, callback=callback, **SMALL)


@pytest.mark.parametrize("returned", [[], (), {}, "", np.zeros(0), False, (None, None)], ids=repr)
def test_a_callback_that_returns_nothing_true_does_not_stop_the_search(returned):
    assert jqpso.minimize(bowl, BOX, callback=lambda result: returned, **SMALL).nit == 5


def test_a_history_that_does_not_fit_in_memory_is_refused_at_once(monkeypatch):
    assert devices._memory() > 2**28
    monkeypatch.setattr(devices, "_memory", lambda: 2**32)
    for call in (
        lambda: jqpso.minimize(bowl, BOX, algorithm="qpso", iterations=10**9, history=1),
        lambda: jqpso.minimize(bowl, BOX, algorithm="qpso", iterations=10**6, history=1, runs=1000),
        lambda: jqpso.sweep(spec(iterations=10**9) | {"history": 1}),
    ):
        with pytest.raises(ValueError, match=r"The history needs about .* GiB of memory, and there are 4\.0 GiB"):
            call()


@pytest.mark.slow
def test_a_small_objective_with_data_is_compiled_into_the_loop_unless_told_otherwise(compilations):
    def solve(power, centre, **options):
        before = len(compilations)
        result = jqpso.minimize(lambda x, c: ((x - c) ** power).sum(), [(-5, 5)] * 2, (centre,), **options)
        assert result.x == pytest.approx([centre] * 2, abs=1e-2)
        return len(compilations) - before

    solve(2, 1.0, compile_apart=True)  # whose searches an earlier test may have compiled
    assert solve(4, 1.0, compile_apart=True) == 1
    assert solve(2, 1.0) > 1 and solve(2, 3.0) == solve(2, -2.0, compile_apart=False) == 0
