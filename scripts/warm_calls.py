"""Time calls in a process that has made them before, each beside what it is compared with. They take turns.

python scripts/warm_calls.py
"""

import itertools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import differential_evolution

import jqpso

TIMES, BOUNDS = np.linspace(0, 10, 50), [(0.1, 5), (0.01, 2), (0.5, 5), (-3.2, 3.2)]
SHORT = {"algorithm": "qpso", "iterations": 100}


def model(p: Any, xp: Any) -> Any:
    """A damped cosine."""
    return p[0] * xp.exp(-p[1] * TIMES) * xp.cos(p[2] * TIMES + p[3])


def misfit(p: Any, data: Any) -> Any:
    return jnp.sum((model(p, jnp) - data) ** 2)


def numpy_misfit(p: np.ndarray, data: np.ndarray) -> float:
    return np.sum((model(p, np) - data) ** 2)


def samples(number: int) -> np.ndarray:
    random = np.random.default_rng(number)
    return model(random.uniform([1, 0.1, 1, -1], [3, 0.5, 4, 1]), np) + 0.05 * random.normal(size=len(TIMES))


def compare(name: str, ours: Callable[[Any], Any], theirs: Callable[[Any], Any]) -> None:
    """Print the median milliseconds of each over 30 sets of data, and their ratio."""
    seconds = []
    for data, call in itertools.product(map(samples, range(32)), (ours, theirs)):
        started = time.perf_counter()
        jax.block_until_ready(call(data))
        seconds.append(time.perf_counter() - started)
    first, second = 1e3 * np.median(np.reshape(seconds, (-1, 2))[2:], 0)
    print(f"| {name} | {first:.1f} | {second:.1f} | {first / second:.2f} |", flush=True)


def stepping(step: Callable[..., jqpso.State]) -> Callable[[Any], jqpso.State]:
    algorithm, box = jqpso.qpso(), jqpso.Box(*np.transpose(BOUNDS))
    first = jqpso.init(algorithm, jqpso.Problem(misfit, box, args=(samples(0),)), jax.random.key(0))

    def hundred_steps(data: np.ndarray) -> jqpso.State:
        problem, state = jqpso.Problem(misfit, box, args=(data,)), first
        for _ in range(100):
            state = step(algorithm, problem, state)
        return state

    return hundred_steps


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print("| | ms | the other | ratio |\n|:--|--:|--:|--:|")
    compare(
        "The default, beside `differential_evolution`",
        lambda data: jqpso.minimize(misfit, BOUNDS, (data,)).fun,
        lambda data: differential_evolution(numpy_misfit, BOUNDS, (data,), rng=0).fun,
    )
    compare(
        "QPSO for 100 iterations, beside the same under `jit`",
        short := lambda data: jqpso.minimize(misfit, BOUNDS, (data,), **SHORT).fun,
        jax.jit(short),
    )
    compare("100 calls of `step`, beside `jit(step)`", stepping(jqpso.step), stepping(jax.jit(jqpso.step)))
