import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jqpso
from jqpso._engine import compiler
from jqpso._jax import xla

from helpers import bowl, forget_kernels


def test_an_option_that_xla_does_not_know_is_dropped(monkeypatch):
    known = dict(xla._CPU_OPTIONS)
    monkeypatch.setitem(xla._CPU_OPTIONS, "xla_cpu_option_of_the_past", True)
    assert xla.compiler_options(jax.devices("cpu")[0], quick=False) == known


def log_determinant(x):
    return jnp.linalg.slogdet(jnp.eye(len(x)) + jnp.outer(x, x))[1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fun", "algorithm", "takes_turns"),
    [(log_determinant, "qpso", True), (bowl, "li_qpso", False), (bowl, "eigen_qpso", False)],
)
def test_tiles_never_all_wait_in_batched_lapack_calls(monkeypatch, fun, algorithm, takes_turns):
    """XLA's threads would deadlock. The algorithms avoid such calls, and an objective with them takes turns."""
    forget_kernels(monkeypatch)
    result = jqpso.minimize(
        fun, [(-1, 1)] * 30, algorithm=algorithm, iterations=20, runs=64, polish=False, device="cpu"
    )
    assert np.isfinite(result.fun).all()
    assert {made.result().wait().has_batched_lapack for made in compiler._memory.entries.values()} == {takes_turns}


@pytest.mark.slow
def test_algorithms_that_start_alike_share_that_kernel(monkeypatch):
    forget_kernels(monkeypatch)
    for algorithm in ("qpso", "pso", "rrqpso"):
        jqpso.minimize(bowl, [(-1, 1)] * 2, algorithm=algorithm, iterations=2)
    requests = [key[-1] for key in compiler._memory.entries if hasattr(key[-1], "kernel")]
    assert sorted(request.kernel.__name__ for request in requests) == [*["advance"] * 3, "begin"]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", ["arctan", "arccos", "arcsin", "tanh", "exp", "expm1", "log", "log1p", "tan"])
def test_the_tuning_options_change_no_elementary_function(x64, name, dtype):
    x = np.linspace(0.05, 0.95, 1000, dtype=dtype)
    kernel = compiler.Compiler()(lambda x: getattr(jax.numpy, name)(x), jax.devices()[0], x, quick=False)
    np.testing.assert_allclose(kernel(x), getattr(np, name)(x), rtol=10 * np.finfo(dtype).eps)
