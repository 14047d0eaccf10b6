"""What every algorithm must do."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jqpso
from jqpso import parts

from helpers import ALGORITHMS, BASELINES, bowl, quickly, slow_except

MIXTURE = [parts.RandomWeights(), parts.ChaoticOffsets(), parts.QuadraticInterpolation()]
EVERY = {name: getattr(jqpso, name)() for name in ALGORITHMS + BASELINES} | {
    "mixture": jqpso.qpso(parts=MIXTURE, order=5),
    "restarting_pso": jqpso.pso(restart=parts.Restart(patience=2, tolerance=0.5)),
}
every_algorithm = pytest.mark.parametrize("algorithm", slow_except(EVERY, "qpso"))


@every_algorithm
def test_the_contract(algorithm):
    with jax.numpy_rank_promotion("raise"):
        assert jqpso.check_contract(algorithm) is None


@every_algorithm
def test_it_lowers_for_accelerators_with_no_round_trip_and_full_precision(algorithm):
    function = jqpso.functions.rotated(jqpso.functions.rastrigin, dim=4)

    def tile(keys):
        return jqpso.minimize(function, [(-5, 5)] * 4, algorithm=algorithm, iterations=5, runs=4, seed=keys).fun

    text = jax.export.export(jax.jit(tile), platforms=["cuda", "tpu"])(jax.random.key(0)).mlir_module()
    assert "stablehlo.while" in text
    assert not any(word in text for word in ("callback", "infeed", "outfeed", "stablehlo.send"))
    products = [line for line in text.splitlines() if "dot_general" in line and "stablehlo" in line]
    assert products
    assert all("HIGHEST" in line for line in products)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [name for name in ALGORITHMS + BASELINES if "mutation" not in name or "adaptive" in name]
)
def test_no_default_favours_the_origin(x64, name):
    def offset_of_best(centre):
        problem = jqpso.Problem(lambda x, c: bowl(x - c), jqpso.Box(centre - 3, centre + 4, dim=3), args=(centre,))
        return jqpso.run(EVERY[name], problem, jax.random.key(1), swarm_size=8, iterations=6).best_x - centre

    at_origin, far_away = quickly(jax.vmap(offset_of_best))(jnp.array([0.0, 100.0]))
    np.testing.assert_allclose(at_origin, far_away, atol=1e-6)


@pytest.mark.parametrize("name", ["li_qpso", "q_qpso"])
def test_too_small_a_swarm_is_refused(name):
    with pytest.raises(ValueError, match=r"swarm_size.*at least"):
        jqpso.minimize(bowl, [(0, 1)], algorithm=name, swarm_size=2)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("qpso", {"alpha_strat": 1}, "Did you mean 'alpha_start'"),
        ("cx_qpso", {"boundry": "clip"}, "Did you mean 'boundary'"),
        ("qpso", {"boundary": "reflct"}, "Did you mean 'reflect'"),
        ("qpso", {"order": 0}, "order must be at least 1"),
        ("qpso", {"alpha_end": float("nan")}, "alpha_end must be finite"),
        ("qpso", {"alpha_end": "0.5"}, "alpha_end must be a number"),
        ("qpso", {"parts": [parts.RandomWeights]}, "instance of Steer"),
        ("cx_qpso", {"p_chaos": 1.5}, "p_chaos must be between 0 and 1"),
        ("pso_constriction", {"c1": 1.0}, "at least 4"),
        ("pso_constriction", {"inertia_start": 1.0}, "Unknown pso_constriction option"),
    ],
)
def test_bad_options_are_named(name, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        getattr(jqpso, name)(**options)
