"""What the tests of tracing share."""

import warnings

import jax

import jqpso

LINE = [(-10, 10)]
QUICK = {"algorithm": jqpso.qpso(order="synchronous"), "swarm_size": 20, "iterations": 60}


def solve(fun, bounds=LINE, says=None, **options):
    """Minimise, with exactly one warning that matches `says`, or with none."""
    with warnings.catch_warnings(record=True, action="always") as said:
        result = jqpso.minimize(fun, bounds, **QUICK | options)
    assert len(said) == (says is not None), [str(warning.message) for warning in said]
    for warning in said:
        assert says in str(warning.message)
        assert "jqpso.host(fun) silences" in str(warning.message)
        assert warning.filename == __file__
    return result


def is_real(x):
    return not isinstance(x, jax.core.Tracer)


def guarded(fun, penalty=1e10):
    def loss(x):
        try:
            return fun(x)
        except Exception:
            return penalty

    return loss
