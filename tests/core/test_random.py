import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jqpso._algorithms.quantum import _ratio
from jqpso._core.numerics import elementary
from jqpso._core.numerics.elementary import log_inverse
from jqpso._core.numerics.random import Random, key_of, philox, run_keys
from jqpso._core.numerics.ranking import sum_up_to

import plain

# Random123's known answers for Philox-2x32-10: key, counter, output.
KNOWN = [
    (0, (0, 0), (0xFF1DAE59, 0x6CD10DF2)),
    (0xFFFFFFFF, (0xFFFFFFFF, 0xFFFFFFFF), (0x2C3F628B, 0xAB4FD7AD)),
    (0x13198A2E, (0x243F6A88, 0x85A308D3), (0xDD7CE038, 0xF62A4C12)),
]
N = 50_000


def dice(dtype=jnp.float64, iteration=1, stage=1, run=0):
    return Random(jnp.asarray(run_keys(0, [run])[:, 0]), jnp.int32(iteration), stage, dtype)


@pytest.mark.parametrize(("key", "counter", "expected"), KNOWN)
@pytest.mark.parametrize("word", [np.uint32, np.uint64])
def test_known_answers(x64, key, counter, expected, word):
    output = jax.jit(philox)(*(jnp.array(word(value)) for value in (key, *counter)))
    assert tuple(int(value) % 2**32 for value in output) == expected == plain.philox(key, *counter)


@given(st.integers(0, 2**63 - 1), st.integers(0, 2**31 - 1))
def test_a_run_has_the_same_key_from_a_seed_and_from_a_jax_key(seed, run):
    with jax.enable_x64(True):
        np.testing.assert_array_equal(key_of(jax.random.key(seed), run), run_keys(seed, [run])[:, 0])


@pytest.mark.slow
def test_phi_and_the_jump_have_their_distributions(x64):
    draws = dice().coordinates(N)
    jump = np.where(draws.negative, -1, 1) * log_inverse(draws.u)
    r1, r2 = np.random.default_rng(0).random((2, N))
    assert stats.kstest(draws.phi, "uniform").pvalue > 1e-3
    assert stats.kstest(draws.spare, "uniform").pvalue > 1e-3
    assert stats.kstest(jump, "laplace").pvalue > 1e-3
    assert stats.ks_2samp(_ratio(draws.phi), r1 / (r1 + r2)).pvalue > 1e-3
    assert stats.kstest(dice().cauchy(N), "cauchy").pvalue > 1e-3
    assert stats.chisquare(np.bincount(dice().integers(7, N), minlength=7)).pvalue > 1e-3


@pytest.mark.parametrize("dtype", [jnp.float32, jnp.float64])
def test_draws_are_uncorrelated_across_uses(x64, dtype):
    random = dice(dtype)
    draws = random.coordinates(N)
    others = [dice(dtype, **change).coordinates(N).u for change in ({"iteration": 2}, {"stage": 2}, {"run": 1})]
    streams = [draws.u, draws.phi, draws.spare, draws.negative, np.roll(draws.u, 1), random.uniform(N), *others]
    assert np.abs(np.corrcoef(streams) - np.eye(len(streams))).max() < 4.5 / np.sqrt(N)


def test_the_logarithm_is_accurate_for_every_u():
    u = ((np.arange(2**23) + 0.5) / 2**23).astype(np.float32)
    assert (
        np.abs(np.asarray(jax.jit(log_inverse)(u)) / -np.log(u.astype(float)) - 1).max() < 2 * np.finfo(np.float32).eps
    )


@pytest.mark.parametrize("n", [7, 300])
def test_running_sums_by_rank_break_ties_by_index(x64, n):
    rng = np.random.default_rng(0)
    keys, amounts = rng.integers(5, size=(n, 3)).astype(float), rng.random((n, 3))
    order = np.argsort(keys, 0, kind="stable")
    sums = np.take_along_axis(np.asarray(sum_up_to(jnp.array(keys), jnp.array(amounts))), order, 0)
    np.testing.assert_allclose(sums, np.take_along_axis(amounts, order, 0).cumsum(0))


@pytest.mark.slow
def test_ranked_weights_are_distributed_as_sorted_uniforms(x64):
    gaps = np.asarray(log_inverse(dice().coordinates(4, 5000).u), float)
    ours = np.asarray(sum_up_to(jnp.zeros((4, 5000)), jnp.array(gaps)))
    theirs = np.sort(np.random.default_rng(0).random((4, 5000)), 0)
    for a, b in zip(ours / ours.sum(0), theirs / theirs.sum(0), strict=True):
        assert stats.ks_2samp(a, b).pvalue > 1e-3


def test_the_normal_quantile_is_scipys_far_into_the_tails(x64):
    tail = np.round(np.geomspace(1, 2.0**51, 500)) * 2.0**-52 - 2.0**-53
    u = np.concatenate([tail, np.linspace(0.01, 0.99, 500), 1 - tail])
    np.testing.assert_allclose(elementary.normal_quantile(jnp.asarray(u)), stats.norm.ppf(u), rtol=1e-13)


def test_the_logarithm_of_a_draw_is_numpys_for_any_number(x64):
    x = np.concatenate([np.geomspace(1e-300, 1e300, 999), [1, 0, -0.0, -1, np.inf, -np.inf, np.nan]])
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(elementary.any_log(jnp.asarray(x)), np.log(x), rtol=1e-15)
