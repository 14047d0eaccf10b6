"""evosax's algorithms as methods, against evosax's own loop."""

import evosax.algorithms
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jqpso
from jqpso._algorithms.evosax import evosax_options, from_evosax

from helpers import quickly, slow_except, spec

pytestmark = pytest.mark.usefixtures("without_report", "x64")

KINDS = {kind.__name__: kind for name, kind in evosax.algorithms.algorithms.items() if not name.startswith("SV_")}
USUAL = {"CMA_ES", "DiffusionEvolution", "Open_ES", "PSO"}  # one of each family
DIM, GENERATIONS, KEYS = 3, 25, jax.random.split(jax.random.key(0), 16)


def ellipsoid(x, centre):
    return (np.logspace(0, 1, DIM) * (x - centre) ** 2).sum(-1)


def through_us(algorithm, centre, wall=2.5, generations=GENERATIONS, key=KEYS[0]):
    """The start range is 5 wide about zero, which is how evosax sees any start range."""
    problem = jqpso.Problem(ellipsoid, jqpso.Box(-wall, wall, DIM), (centre,), jqpso.Box(-2.5, 2.5, DIM))
    return jqpso.run(algorithm, problem, key, iterations=generations)


def by_itself(strategy, params, first, keys, centre):
    """Return the last generation and the best value of evosax's own loop, which knows no bounds."""

    def generation(state, keys):
        x, state = strategy.ask(keys[1], state, params)
        return strategy.tell(keys[2], x, values := ellipsoid(x, centre), state, params)[0], (x, values.min())

    values = ellipsoid(first, centre)
    is_population = isinstance(strategy, evosax.algorithms.population_based.base.PopulationBasedAlgorithm)
    state = strategy.init(keys[0, 0], *((first, values) if is_population else (first[values.argmin()],)), params)
    like = jax.eval_shape(generation, state, keys[0])[0]
    state = jax.tree.map(lambda a, like: jnp.broadcast_to(a, like.shape).astype(like.dtype), state, like)
    points, lowest = jax.lax.scan(generation, state, keys)[1]
    return points[-1], jnp.minimum(lowest.min(), values.min())


def our_keys(state, generations):
    """Return `[generation, 3]` the keys that jqpso gives to init, ask and tell."""

    def of(iteration):
        words = jqpso.parts.Random(state.key, iteration, 1 << 14, jnp.float64).words()
        return jax.random.split(jax.random.wrap_key_data(jnp.stack(words)))

    keys = jax.vmap(of)(jnp.arange(1, generations + 2))
    return jnp.stack([keys[:-1, 0], keys[:-1, 1], keys[1:, 0]], 1)


def built(kind, algorithm, generations, **arguments):
    if kind.__name__ == "RandomSearch":
        arguments["sampling_fn"] = lambda key: 5 * (jax.random.uniform(key, (DIM,)) - 0.5)
    if kind.__name__ == "DiffusionEvolution":
        arguments["num_generations"] = generations
    return kind(population_size=algorithm.sizing(DIM).usual, solution=jnp.zeros(DIM), **arguments)


def assert_same_steps(algorithm, strategy, params, generations=3):
    """With distant walls and the same keys, the last generations are the same."""

    def both():
        first, last = (through_us(algorithm, 0.7, 1e6, n) for n in (0, generations))
        return last.position, by_itself(strategy, params, first.position, our_keys(last, generations), 0.7)[0]

    np.testing.assert_allclose(*quickly(both)(), rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("kind", slow_except(KINDS, longest=KINDS.keys() - USUAL))
def test_each_algorithm_takes_the_steps_of_its_own_loop(kind, monkeypatch):
    monkeypatch.setitem(globals(), "DIM", 40 if kind.__name__ == "LM_MA_ES" else DIM)  # which gives NaN in few
    strategy = built(kind, algorithm := from_evosax(kind), 3)
    assert_same_steps(algorithm, strategy, strategy.default_params)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["DifferentialEvolution", "SNES"])
def test_walls_do_not_weaken_an_algorithm_even_where_they_are_near_the_minimum(name):
    algorithm = from_evosax(KINDS[name])
    errors = quickly(
        jax.vmap(lambda key, centre, wall: through_us(algorithm, centre, wall, 40, key).best_fun, (0, None, None))
    )
    for centre in (0.7, 2.2):
        assert np.median(errors(KEYS, centre, 2.5)) < 4 * np.median(errors(KEYS, centre, 1e6)) < 1e-2
    assert np.median(errors(KEYS, 3.0, 2.5)) == pytest.approx(ellipsoid(2.5, 3.0), abs=1e-3)


@pytest.mark.slow
def test_options_reach_the_constructor_the_attributes_and_the_parameters():
    kind, options = KINDS["DifferentialEvolution"], {"elitism": False, "num_diff": 2}
    strategy = built(kind, algorithm := from_evosax(kind, **options), 3, num_diff=2)
    assert_same_steps(algorithm, strategy, strategy.default_params.replace(elitism=False))

    kind, options = KINDS["ARS"], {"learning_rate": 0.3, "std_init": 0.5, "std_decay": 0.9, "elite_ratio": 1.0}
    arguments = {"optimizer": optax.sgd(0.3), "std_schedule": optax.exponential_decay(0.5, 1, 0.9)}
    strategy = built(kind, algorithm := from_evosax(kind, optimizer="sgd", **options), 3, **arguments)
    strategy.elite_ratio = 1.0
    assert_same_steps(algorithm, strategy, strategy.default_params)


@pytest.mark.slow
def test_a_step_that_is_set_in_a_spec_makes_open_es_a_solver():
    grid = {"algorithm": KINDS["Open_ES"], "swarm_size": None, "iterations": 200, "lower": -3, "upper": 7}
    runs = jqpso.sweep(spec(runs=8, learning_rate=[1e-3, 0.1], std_init=0.1, **grid))
    assert runs[8:]["fun"].median() < 0.01 * runs[:8]["fun"].median()


def test_a_bad_option_and_an_algorithm_with_several_populations_are_refused_by_name():
    assert {"elitism", "crossover_rate", "num_diff"} <= set(evosax_options(KINDS["DifferentialEvolution"]))
    for name, options, message in (
        ("DifferentialEvolution", {"elitism": 0.5}, "elitism must be true or false"),
        ("iAMaLGaM_Full", {"nis_max_gens": 2.5}, "nis_max_gens must be a whole number"),
        ("Open_ES", {"optimizer": "adan"}, "Did you mean 'adam'"),
        ("SV_CMA_ES", {}, "SV_CMA_ES cannot run here"),
    ):
        with pytest.raises(ValueError, match=message):
            jqpso.sweep(spec(algorithm=f"evosax.algorithms:{name}", **options))
