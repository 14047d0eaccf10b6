"""The code and calls with which commit fac3831 wrote `fixtures/*_second*`. Do not edit them."""

import jax.numpy as jnp
import numpy as np

import jqpso
from jqpso import parts

DATA = np.linspace(0, 1, 300)
OFFSET = 1
SCALE = [0.9]


class Gaussian(parts.Jump):
    width: float

    def jump(self, usual, block, guide, state, random):
        return SCALE[0] * self.width * jnp.log(1 / jnp.abs(random.normal(*usual.shape[:2])))


def gaussian(width=1.0):
    return jqpso.qpso(parts=[Gaussian(width)])


def fit(x):
    return jnp.mean((x[0] - DATA) ** 2) + x[1] ** 2


@jqpso.host
def simulated(x):
    return float(np.sum((x - 0.5) ** 2)) + OFFSET


SIZE = {"dim": 2, "swarm_size": 8, "iterations": 40}


def own(runs=2, methods=("qpso", gaussian)):
    grid = {"algorithm": list(methods), "function": [fit, simulated], "lower": -2, "upper": 2, "width": [0.5, 1.0]}
    return {"runs": runs, "grid": [grid | SIZE]}


def suite(runs=2, methods=("qpso", "random_search")):
    grid = {"algorithm": list(methods), "function": ["bbob_f1", "bbob_f2"], "instance": [1, 2, 3, 4]}
    return {"runs": runs, "grid": [grid | SIZE]}


TUNING = {
    "grid": [{"algorithm": "qpso", "function": ["sphere", "ackley"], "alpha_end": {"low": 0.1, "high": 3}} | SIZE]
}
CALLS = {
    "default": {"fun": fit, "bounds": [(-2, 2)] * 2},
    "variant": {"fun": simulated, "bounds": [(-2, 2)] * 2, "algorithm": gaussian(), "swarm_size": 8, "iterations": 9},
}
