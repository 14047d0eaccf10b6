"""The code and calls with which commit 9ec78e2 wrote `fixtures/*_third*`. Do not edit them."""

import os

import jax.numpy as jnp
import numpy as np

import jqpso
from jqpso import parts


def setting(name):
    """A number from outside, which no look at the code can find."""
    return float(os.environ.get(f"RELEASED_{name}", 0))


@jqpso.host
def simulated(x):
    return float(np.sum((x - 0.5) ** 2)) + setting("OFFSET")


@jqpso.host
def margin(x):
    return float(0.75 + setting("MARGIN") - x[0])


def fit(x):
    return jnp.sum((x - 0.5) ** 2) + setting("OFFSET")


class Gaussian(parts.Jump):
    def jump(self, usual, block, guide, state, random):
        return jnp.log(1 / jnp.abs(random.normal(*usual.shape)))


def gaussian():
    return jqpso.qpso(parts=[Gaussian()])


def sampling(fun, bounds, max_evaluations, seed):
    for x in np.random.default_rng(seed).uniform(*np.transpose(bounds), (max_evaluations, len(bounds))):
        fun(x)


SIZE = {"lower": -2, "upper": 2, "dim": 2, "swarm_size": 8, "iterations": 20}
OWN = {
    "runs": 2,
    "grid": [
        {"algorithm": ["qpso", gaussian], "function": [fit, simulated]} | SIZE,
        {"algorithm": "qpso", "function": simulated, "constraints": margin} | SIZE,
    ],
}
METHODS = [{"algorithm": "random_search"}, {"solver": sampling}]
EQUALITY = {"runs": 2, "grid": [{"function": "cec2006_g11", "max_evaluations": 80, "method": METHODS}]}

BOUNDS = [(-2, 2)] * 2
CALLS = {
    "host": {"fun": simulated, "bounds": BOUNDS, "constraints": margin, "max_evaluations": 400},
    "default": {"fun": fit, "bounds": BOUNDS, "max_evaluations": 900},
    "part": {"fun": fit, "bounds": BOUNDS, "algorithm": gaussian(), "swarm_size": 8, "iterations": 9},
}
ASK_TELL = {"bounds": BOUNDS, "max_evaluations": 400, "batch_size": 4}
