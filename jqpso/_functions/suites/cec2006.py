"""The 24 constrained problems of CEC 2006.

Liang, Runarsson, Mezura-Montes, Clerc, Suganthan, Coello Coello and Deb, "Problem Definitions and Evaluation Criteria
for the CEC 2006 Special Session on Constrained Real-Parameter Optimization". Variables are numbered as there, from 1.
The best known values are the report's, but for g17 and g22: docs/functions.md says where those are from.
Each formula returns the objective, the inequalities g ≤ 0 and the equalities h = 0.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import xlogy

from jqpso._core.types import PyTree
from jqpso._functions.suites.cec2006_large import g16, g19, g20, g22
from jqpso._functions.suites.design import Design

EQUALITY_SLACK = 1e-4  # within which the competition takes an equality as met. Its best known values use that.


def g01(x: Array) -> PyTree:
    x1, x2, x3, x4, x5, x6, x7, x8, x9, x10, x11, x12, _ = x
    pairs = [2 * (x1 + x2) + x10 + x11 - 10, 2 * (x1 + x3) + x10 + x12 - 10, 2 * (x2 + x3) + x11 + x12 - 10]
    others = [x[9:12] - 8 * x[:3], x10 - 2 * x4 - x5, x11 - 2 * x6 - x7, x12 - 2 * x8 - x9]
    return 5 * (x[:4] - x[:4] ** 2).sum() - x[4:].sum(), pairs + others, []


def g02(x: Array) -> PyTree:
    squares = jnp.cos(x) ** 2
    height = ((squares**2).sum() - 2 * squares.prod()) / jnp.sqrt((np.arange(1, 21) * x**2).sum())
    return -jnp.abs(height), [0.75 - x.prod(), x.sum() - 150], []


def g03(x: Array) -> PyTree:
    return -1e5 * x.prod(), [], [(x**2).sum() - 1]


def g04(x: Array) -> PyTree:
    x1, x2, x3, x4, x5 = x
    u = 85.334407 + 0.0056858 * x2 * x5 + 0.0006262 * x1 * x4 - 0.0022053 * x3 * x5
    v = 80.51249 + 0.0071317 * x2 * x5 + 0.0029955 * x1 * x2 + 0.0021813 * x3**2
    w = 9.300961 + 0.0047026 * x3 * x5 + 0.0012547 * x1 * x3 + 0.0019085 * x3 * x4
    f = 5.3578547 * x3**2 + 0.8356891 * x1 * x5 + 37.293239 * x1 - 40792.141
    return f, [u - 92, -u, v - 110, 90 - v, w - 25, 20 - w], []


def g05(x: Array) -> PyTree:
    x1, x2, x3, x4 = x

    def waves(a: Array, b: Array) -> Array:
        return 1000 * (jnp.sin(a - 0.25) + jnp.sin(b - 0.25))

    h = [waves(-x3, -x4) + 894.8 - x1, waves(x3, x3 - x4) + 894.8 - x2, waves(x4, x4 - x3) + 1294.8]
    return 3 * x1 + 1e-6 * x1**3 + 2 * x2 + 2e-6 / 3 * x2**3, [x3 - x4 - 0.55, x4 - x3 - 0.55], h


def g06(x: Array) -> PyTree:
    x1, x2 = x
    circles = [100 - (x1 - 5) ** 2 - (x2 - 5) ** 2, (x1 - 6) ** 2 + (x2 - 5) ** 2 - 82.81]
    return (x1 - 10) ** 3 + (x2 - 20) ** 3, circles, []


def g07(x: Array) -> PyTree:
    x1, x2, x3, x4, x5, x6, x7, x8, x9, x10 = x
    bowl = (np.array([1, 4, 1, 2, 5, 7, 2, 1]) * (x[2:] - np.array([10, 5, 3, 1, 0, 11, 10, 7])) ** 2).sum()
    g = [
        4 * x1 + 5 * x2 - 3 * x7 + 9 * x8 - 105,
        10 * x1 - 8 * x2 - 17 * x7 + 2 * x8,
        2 * x2 - 8 * x1 + 5 * x9 - 2 * x10 - 12,
        3 * (x1 - 2) ** 2 + 4 * (x2 - 3) ** 2 + 2 * x3**2 - 7 * x4 - 120,
        5 * x1**2 + 8 * x2 + (x3 - 6) ** 2 - 2 * x4 - 40,
        x1**2 + 2 * (x2 - 2) ** 2 - 2 * x1 * x2 + 14 * x5 - 6 * x6,
        0.5 * (x1 - 8) ** 2 + 2 * (x2 - 4) ** 2 + 3 * x5**2 - x6 - 30,
        6 * x2 - 3 * x1 + 12 * (x9 - 8) ** 2 - 7 * x10,
    ]
    return x1**2 + x2**2 + x1 * x2 - 14 * x1 - 16 * x2 + bowl + 45, g, []


def g08(x: Array) -> PyTree:
    (x1, x2), (s1, s2) = x, jnp.sin(2 * math.pi * x)
    return -(s1**3) * s2 / (x1**3 * (x1 + x2)), [x1**2 - x2 + 1, 1 - x1 + (x2 - 4) ** 2], []


def g09(x: Array) -> PyTree:
    x1, x2, x3, x4, x5, x6, x7 = x
    f = (x1 - 10) ** 2 + 5 * (x2 - 12) ** 2 + x3**4 + 3 * (x4 - 11) ** 2 + 10 * x5**6 + 7 * x6**2 + x7**4
    g = [
        2 * x1**2 + 3 * x2**4 + x3 + 4 * x4**2 + 5 * x5 - 127,
        7 * x1 + 3 * x2 + 10 * x3**2 + x4 - x5 - 282,
        23 * x1 + x2**2 + 6 * x6**2 - 8 * x7 - 196,
        4 * x1**2 + x2**2 - 3 * x1 * x2 + 2 * x3**2 + 5 * x6 - 11 * x7,
    ]
    return f - 4 * x6 * x7 - 10 * x6 - 8 * x7, g, []


def g10(x: Array) -> PyTree:
    x1, x2, x3, x4, x5, x6, x7, x8 = x
    linear = [0.0025 * (x4 + x6) - 1, 0.0025 * (x5 + x7 - x4) - 1, 0.01 * (x8 - x5) - 1]
    others = [
        x1 * (100 - x6) + 833.33252 * x4 - 83333.333,
        x2 * (x4 - x7) + 1250 * (x5 - x4),
        x3 * (x5 - x8) - 2500 * x5 + 1250000,
    ]
    return x1 + x2 + x3, linear + others, []


def g11(x: Array) -> PyTree:
    return x[0] ** 2 + (x[1] - 1) ** 2, [], [x[1] - x[0] ** 2]


def g12(x: Array) -> PyTree:
    """A point is feasible in any of 9³ balls, and so if it is in the nearest."""
    return ((x - 5) ** 2).sum() / 100 - 1, [((x - jnp.clip(jnp.round(x), 1, 9)) ** 2).sum() - 0.0625], []


def g13(x: Array) -> PyTree:
    x1, x2, x3, x4, x5 = x
    return jnp.exp(x.prod()), [], [(x**2).sum() - 10, x2 * x3 - 5 * x4 * x5, x1**3 + x2**3 + 1]


def g14(x: Array) -> PyTree:
    x1, x2, x3, x4, x5, x6, x7, x8, x9, x10 = x
    c = np.array([-6.089, -17.164, -34.054, -5.914, -24.721, -14.986, -24.1, -10.708, -26.662, -22.179])
    h = [x1 + 2 * (x2 + x3) + x6 + x10 - 2, x4 + 2 * x5 + x6 + x7 - 1, x3 + x7 + x8 + 2 * x9 + x10 - 1]
    return (c * x + xlogy(x, x / x.sum())).sum(), [], h


def g15(x: Array) -> PyTree:
    x1, x2, x3 = x
    f = 1000 - x1**2 - 2 * x2**2 - x3**2 - x1 * (x2 + x3)
    return f, [], [(x**2).sum() - 25, 8 * x1 + 14 * x2 + 7 * x3 - 56]


def g17(x: Array) -> PyTree:
    """The objective is the report's, of x1 and x2. The organisers' code puts in what the equalities give for those."""
    x1, x2, x3, x4, x5, x6 = x
    mixed, third, fourth = x3 * x4 / 131.078, 0.90798 * x3**2 / 131.078, 0.90798 * x4**2 / 131.078
    h = [
        300 - x1 - mixed * jnp.cos(1.48477 - x6) + third * math.cos(1.47588),
        -x2 - mixed * jnp.cos(1.48477 + x6) + fourth * math.cos(1.47588),
        -x5 - mixed * jnp.sin(1.48477 + x6) + fourth * math.sin(1.47588),
        200 - mixed * jnp.sin(1.48477 - x6) + third * math.sin(1.47588),
    ]
    return jnp.where(x1 < 300, 30, 31) * x1 + jnp.where(x2 < 100, 28, jnp.where(x2 < 200, 29, 30)) * x2, [], h


def g18(x: Array) -> PyTree:
    x1, x2, x3, x4, x5, x6, x7, x8, x9 = x
    sides = [(x3, x4), (x9, 0), (x5, x6), (x1, x2 - x9), (x1 - x5, x2 - x6), (x1 - x7, x2 - x8)]
    sides += [(x3 - x5, x4 - x6), (x3 - x7, x4 - x8), (x7, x8 - x9)]
    areas = [x2 * x3 - x1 * x4, -x3 * x9, x5 * x9, x6 * x7 - x5 * x8]
    return 0.5 * sum(areas), [a**2 + b**2 - 1 for a, b in sides] + areas, []


def g21(x: Array) -> PyTree:
    x1, x2, x3, x4, x5, x6, x7 = x
    h = [
        (x4 - 300) * x3 + (7500 - 25 * x4) * (x5 - x6),
        (100 - x4) * (x2 + 25 * x7) + 155.365 * x4 - 15536.5,
        jnp.log(900 - x4) - x5,
        jnp.log(x4 + 300) - x6,
        jnp.log(700 - 2 * x4) - x7,
    ]
    return x1, [35 * (x2**0.6 + x3**0.6) - x1], h


def g23(x: Array) -> PyTree:
    x1, x2, x3, x4, x5, x6, x7, x8, x9 = x
    g = [x9 * x3 + 0.02 * x6 - 0.025 * x5, x9 * x4 + 0.02 * x7 - 0.015 * x8]
    h = [x1 + x2 - x3 - x4, 0.03 * x1 + 0.01 * x2 - x9 * (x3 + x4), x3 + x6 - x5, x4 + x7 - x8]
    return 6 * x1 + 16 * x2 + 10 * (x6 + x7) - 9 * x5 - 15 * x8, g, h


def g24(x: Array) -> PyTree:
    x1, x2 = x
    return -x1 - x2, [x2 - 2 - 2 * (x1 * (x1 - 2)) ** 2, x2 - 4 * ((x1 - 1) * (x1 - 3)) ** 2], []


_DESIGNS = [
    Design(g01, [0] * 13, [1] * 9 + [100] * 3 + [1], -15.0),
    Design(g02, [0] * 20, [10] * 20, -0.80361910412559),
    Design(g03, [0] * 10, [1] * 10, -1.00050010001),
    Design(g04, [78, 33, 27, 27, 27], [102, 45, 45, 45, 45], -30665.538671783317),
    Design(g05, [0, 0, -0.55, -0.55], [1200, 1200, 0.55, 0.55], 5126.4967140071),
    Design(g06, [13, 0], [100, 100], -6961.81387558014),
    Design(g07, [-10] * 10, [10] * 10, 24.30620906818),
    Design(g08, [0, 0], [10, 10], -0.0958250414180359),
    Design(g09, [-10] * 7, [10] * 7, 680.630057374402),
    Design(g10, [100, 1000, 1000] + [10] * 5, [10000] * 3 + [1000] * 5, 7049.24802052867),
    Design(g11, [-1, -1], [1, 1], 0.7499),
    Design(g12, [0] * 3, [10] * 3, -1.0),
    Design(g13, [-2.3] * 2 + [-3.2] * 3, [2.3] * 2 + [3.2] * 3, 0.053941514041898),
    Design(g14, [0] * 10, [10] * 10, -47.7648884594915),
    Design(g15, [0] * 3, [10] * 3, 961.715022289961),
    Design(g16, [704.4148, 68.6, 0, 193, 25], [906.3855, 288.88, 134.75, 287.0966, 84.1988], -1.90515525853479),
    Design(g17, [0, 0, 340, 340, -1000, 0], [400, 1000, 420, 420, 1000, 0.5236], 8853.5338748065),
    Design(g18, [-10] * 8 + [0], [10] * 8 + [20], -math.sqrt(3) / 2),
    Design(g19, [0] * 15, [10] * 15, 32.6555929502463),
    Design(g20, [0] * 24, [10] * 24, None),
    Design(g21, [0, 0, 0, 100, 6.3, 5.9, 4.5], [1000, 40, 40, 300, 6.7, 6.4, 6.25], 193.724510070035),
    Design(
        g22,
        [0] * 7 + [100, 100, 100.01, 100, 100, 0, 0, 0, 0.01, 0.01] + [-4.7] * 5,
        [2e4] + [1e6] * 3 + [4e7] * 3 + [299.99, 399.99, 300, 400, 600, 500, 500, 500, 300, 400] + [6.25] * 5,
        236.313132748,
    ),
    Design(g23, [0] * 8 + [0.01], [300, 300, 100, 200, 100, 300, 100, 200, 0.03], -400.0551),
    Design(g24, [0, 0], [3, 4], -5.50801327159536),
]
CEC2006 = {f"cec2006_{design.formula.__name__}": design for design in _DESIGNS}
