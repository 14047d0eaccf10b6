import jax
import numpy as np
import pytest

import jqpso

import plain
from helpers import bowl

COOLED = {"p_mutation": 0.5, "mutation_scale": 0.1, "cooling": 0.01}
CASES = [
    ("qpso", plain.Swarm, {}),
    ("qpso", plain.Swarm, {"order": "synchronous", "boundary": "clip", "alpha_start": 1.5}),
    ("qpso", plain.Swarm, {"order": 3, "boundary": "redraw", "phi": "ratio", "alpha_start": 1.5}),
    ("qpso", plain.Swarm, {"order": 4, "boundary": "reflect", "phi": "particle", "alpha_start": 4.0}),
    ("qpso", plain.Swarm, {"boundary": "none", "sign": "particle", "alpha_start": 1.5}),
    ("pso", plain.Pso, {}),
    ("pso", plain.Pso, {"order": "synchronous", "boundary": "redraw"}),
    ("pso", plain.Pso, {"order": 3, "boundary": "clip"}),
    ("pso_constriction", plain.Constriction, {}),
    ("rqpso", plain.RandomWeights, {}),
    ("rrqpso", plain.RankedWeights, {}),
    ("srqpso", plain.RankedTheOtherWay, {}),
    ("qpso_dc", plain.Diversity, {"d_low": 0.15}),
    ("qpso_dc", plain.Diversity, {"d_low": 0.15, "redraw": "all"}),
    ("cx_qpso", plain.Chaos, {"offset_scale": 0.02}),
    ("cx_qpso", plain.Chaos, {"offset_sign": "positive", "mutant": "replaces", "mutant_range": "printed", "order": 3}),
    ("q_qpso", plain.Quadratic, {}),
    ("q_qpso", plain.Quadratic, {"interpolate": "position", "order": 3}),
    ("li_qpso", plain.Linear, {}),
    ("qpso_mutation_gbest", plain.MutatedGlobalBest, {"p_mutation": 0.5}),
    ("qpso_mutation_mbest", plain.MutatedMeanBest, {"p_mutation": 0.5}),
    ("qpso_adaptive_mutation_gbest", plain.MutatedGlobalBest, COOLED),
    ("qpso_adaptive_mutation_mbest", plain.MutatedMeanBest, COOLED),
]


@pytest.mark.parametrize(("name", "reference", "options"), CASES, ids=[f"{c[0]}-{i}" for i, c in enumerate(CASES)])
def test_each_step_equals_a_plain_loop(x64, name, reference, options):
    algorithm, problem = getattr(jqpso, name)(**options), jqpso.Problem(bowl, jqpso.Box(-2, 3, dim=3))
    swarm = reference(bowl, -2, 3, size=8, dim=3, iterations=6, seed=11, **options)
    state = jqpso.init(algorithm, problem, jax.random.key(11), swarm_size=8, iterations=6)
    np.testing.assert_allclose(state.position, swarm.x, rtol=1e-14)
    for _ in range(6):
        swarm.step()
        state = jqpso.step(algorithm, problem, state)
        # ln(1/u) is computed in float32.
        for ours, theirs in ((state.position, swarm.x), (state.personal_best, swarm.p), (state.best_x, swarm.g)):
            np.testing.assert_allclose(ours, theirs, rtol=1e-4, atol=1e-4)
        assert state.nfev == swarm.nfev
