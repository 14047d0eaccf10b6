"""The code and calls with which commit 99985cf wrote `fixtures/*_fifth*`. Do not edit them."""

import numpy as np

import jqpso


def bowls(x, other=2.0):
    return [(x**2).sum(), ((x - other) ** 2).sum()]


@jqpso.host
def packed(bits):
    return bits.sum(), ~bits @ np.arange(1, 9)


def moved_bowl(x, centre):
    return ((x - centre) ** 2).sum()


def hill(x):
    return 3 - ((x - 1) ** 2).sum()


BOUNDS, CENTRES = [(-5, 5)] * 2, np.linspace(-2, 2, 5)
FRONTS = {
    "front": {"fun": bowls, "bounds": BOUNDS, "max_evaluations": 2000},
    "bits": {"fun": packed, "bounds": jqpso.Binary(8), "objectives": 2, "max_evaluations": 2000},
}
LONG = {"algorithm": "qpso", "swarm_size": 8, "iterations": 20_000}
MANY = {"fun": moved_bowl, "bounds": BOUNDS, "args": (CENTRES,), "in_axes": 0} | LONG
STUDIES = {
    "fronts": {"algorithm": "mo_qpso", "function": "zdt1", "dim": 2, "max_evaluations": 300},
    "maximised": {"algorithm": "qpso", "function": hill, "bounds": BOUNDS, "iterations": 50, "maximize": True},
}
