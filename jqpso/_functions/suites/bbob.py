"""The 24 noiseless BBOB functions.

Hansen, Finck, Ros and Auger, "Real-Parameter Black-Box Optimization Benchmarking 2009: Noiseless Functions
Definitions". Where COCO's code differs from that report, this follows the code. Each formula maps
`x [n, dim, *batch]` and an instance to the value less the optimum's.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jqpso._core.node import static
from jqpso._core.numerics.arrays import materialise, total
from jqpso._core.numerics.elementary import exp, sine
from jqpso._core.numerics.matrices import transform
from jqpso._core.numerics.random import Random
from jqpso._core.problem import Objective
from jqpso._core.types import ArrayLike, PyTree
from jqpso._functions.suites import shapes
from jqpso._functions.suites.coco import PEAKS, SCHWEFEL_X, Instance
from jqpso._functions.suites.shapes import along, logarithm, power, rising, sin_squared


def _turned(matrix: ArrayLike, z: Array) -> Array:
    return materialise(transform(jnp.asarray(matrix), z))


def _shifted(x: Array, p: Instance) -> Array:
    return x - p.x_opt[None]


@functools.partial(jax.jit, inline=True)  # traced once for all the functions
def _oscillated(z: Array) -> Array:
    """T_osz"""
    log, up = logarithm(jnp.abs(z)), z > 0
    wobble = sine(jnp.where(up, 10, 5.5) * log) + sine(jnp.where(up, 7.9, 3.1) * log)
    return materialise(z * exp(0.049 * materialise(wobble)))


def _asymmetric(z: Array, beta: float) -> Array:
    """T_asy"""
    slant = along(np.linspace(0, beta, z.shape[1]), z) * jnp.sqrt(jnp.where(z > 0, z, 1))
    return materialise(z * exp(slant * logarithm(z)))


def _outside(x: Array, bound: float = 5.0) -> Array:
    """f_pen"""
    return total(jnp.maximum(jnp.abs(x) - bound, 0) ** 2, 1)


def _stretch(x: Array) -> float:
    return max(1, math.sqrt(x.shape[1]) / 8)


def f1(x: Array, p: Instance) -> Array:
    """Sphere"""
    return total(_shifted(x, p) ** 2, 1)


def f2(x: Array, p: Instance) -> Array:
    """Separable ellipsoid"""
    return shapes.ellipsoid(_oscillated(_shifted(x, p)))


def f3(x: Array, p: Instance) -> Array:
    """Separable Rastrigin"""
    return shapes.rastrigin(rising(x, 10**0.5) * _asymmetric(_oscillated(_shifted(x, p)), 0.2))


def f4(x: Array, p: Instance) -> Array:
    """Büche-Rastrigin"""
    z, tenfold = _oscillated(_shifted(x, p)), along(np.where(np.arange(x.shape[1]) % 2, 1, 10), x)
    return shapes.rastrigin(rising(x, 10**0.5) * jnp.where(z > 0, tenfold * z, z)) + 100 * _outside(x)


def f5(x: Array, p: Instance) -> Array:
    """Linear slope"""
    return total(rising(x, 10) * jnp.maximum(5 - x * jnp.sign(p.x_opt)[None], 0), 1)


def f6(x: Array, p: Instance) -> Array:
    """Attractive sector"""
    z = _turned(p.RQ, _shifted(x, p))
    return power(_oscillated(total(jnp.where(z * p.x_opt[None] > 0, 1e4, 1) * z**2, 1)), 0.9)


def f7(x: Array, p: Instance) -> Array:
    """Step ellipsoid"""
    smooth = rising(x, 10**0.5) * _turned(p.Q, _shifted(x, p))
    z = _turned(p.R, jnp.where(jnp.abs(smooth) > 0.5, jnp.floor(smooth + 0.5), jnp.floor(10 * smooth + 0.5) / 10))
    return 0.1 * jnp.maximum(jnp.abs(smooth[:, 0]) / 1e4, total(rising(x, 100) * z**2, 1)) + _outside(x)


def f8(x: Array, p: Instance) -> Array:
    """Rosenbrock"""
    return shapes.rosenbrock(_stretch(x) * _shifted(x, p) + 1)


def f9(x: Array, p: Instance) -> Array:
    """Rotated Rosenbrock"""
    return shapes.rosenbrock(_stretch(x) * _turned(p.Q, x) + 0.5)


def f10(x: Array, p: Instance) -> Array:
    """Ellipsoid"""
    return shapes.ellipsoid(_oscillated(_turned(p.R, _shifted(x, p))))


def f11(x: Array, p: Instance) -> Array:
    """Discus"""
    return shapes.discus(_oscillated(_turned(p.R, _shifted(x, p))))


def f12(x: Array, p: Instance) -> Array:
    """Bent cigar"""
    return shapes.bent_cigar(_turned(p.R, _asymmetric(_turned(p.R, _shifted(x, p)), 0.5)))


def f13(x: Array, p: Instance) -> Array:
    """Sharp ridge"""
    squares, along_ridge = _turned(p.RQ, _shifted(x, p)) ** 2, math.ceil(x.shape[1] / 40)
    smooth, sharp = (total(part, 1) / along_ridge for part in jnp.split(squares, [along_ridge], 1))
    return smooth + 100 * jnp.sqrt(sharp)


def f14(x: Array, p: Instance) -> Array:
    """Different powers"""
    z = _turned(p.R, _shifted(x, p))
    return jnp.sqrt(total(materialise(power(jnp.abs(z), along(np.linspace(2, 6, x.shape[1]), x))), 1))


def f15(x: Array, p: Instance) -> Array:
    """Rastrigin"""
    return shapes.rastrigin(_turned(p.RQ, _asymmetric(_oscillated(_turned(p.R, _shifted(x, p))), 0.2)))


def f16(x: Array, p: Instance) -> Array:
    """Weierstrass"""
    z, dim = _turned(p.RQ, _oscillated(_turned(p.R, _shifted(x, p)))), x.shape[1]
    return 10 * (shapes.weierstrass(z, 12) / dim) ** 3 + 10 / dim * _outside(x)


def _schaffer(x: Array, p: Instance, condition: float) -> Array:
    z = rising(x, condition**0.5) * _turned(p.Q, _asymmetric(_turned(p.R, _shifted(x, p)), 0.5))
    return shapes.schaffer_f7(z) + 10 * _outside(x)


def f17(x: Array, p: Instance) -> Array:
    """Schaffer's F7"""
    return _schaffer(x, p, 10)


def f18(x: Array, p: Instance) -> Array:
    """Schaffer's F7, ill-conditioned"""
    return _schaffer(x, p, 1000)


def f19(x: Array, p: Instance) -> Array:
    """Griewank-Rosenbrock"""
    z = _stretch(x) * _turned(p.Q, x) + 0.5
    s = shapes.valley(z[:, :-1], z[:, 1:])
    return 10 / (x.shape[1] - 1) * total(materialise(s / 4000 + 2 * sin_squared(s / 2)), 1)


def f20(x: Array, p: Instance) -> Array:
    """Schwefel"""
    offset = 2 * jnp.sign(p.x_opt)[None] * x - SCHWEFEL_X
    before = jnp.concatenate([jnp.zeros_like(offset[:, :1]), offset[:, :-1]], 1)
    z = materialise(100 * (rising(x, 10**0.5) * (offset + 0.25 * before) + SCHWEFEL_X))
    waves = total(materialise(z * sine(jnp.sqrt(jnp.abs(z)))), 1)
    return 0.01 * (418.9828872724339 - waves / x.shape[1] + _outside(z, 500))


def _gallagher(x: Array, p: Instance, peaks: int) -> Array:
    offsets = _turned(p.Q, x)[:, None] - p.peaks[None, :peaks]
    distance = total(p.widths[None, :peaks] * offsets**2, 2) / (2 * x.shape[1])
    log_height = along(np.log(np.append(10, np.linspace(1.1, 9.1, peaks - 1))), distance)
    return _oscillated(10 - jnp.exp((log_height - distance).max(1))) ** 2 + _outside(x)


def f21(x: Array, p: Instance) -> Array:
    """Gallagher's 101 peaks"""
    return _gallagher(x, p, PEAKS[21])


def f22(x: Array, p: Instance) -> Array:
    """Gallagher's 21 peaks"""
    return _gallagher(x, p, PEAKS[22])


def f23(x: Array, p: Instance) -> Array:
    """Katsuura"""
    return shapes.katsuura(_turned(p.RQ, _shifted(x, p))) + _outside(x)


def f24(x: Array, p: Instance) -> Array:
    """Lunacek's bi-Rastrigin"""
    z = 2 * jnp.sign(p.x_opt)[None] * x - 2.5
    return shapes.two_funnels(z) + shapes.ripples(_turned(p.RQ, z)) + 1e4 * _outside(x)


FORMULAS = (
    *(f1, f2, f3, f4, f5, f6, f7, f8, f9, f10, f11, f12),
    *(f13, f14, f15, f16, f17, f18, f19, f20, f21, f22, f23, f24),
)


class Bbob(Objective):
    """An instance of a BBOB function. Its arrays have the batch axes last, or none."""

    instance: Instance
    number: int = static()

    def values(self, points: Array, args: tuple[PyTree, ...], random: Random | None) -> Array:
        lacking = (1,) * (points.ndim - 2 - self.instance.f_opt.ndim)
        p = jax.tree.map(lambda leaf: jnp.asarray(leaf, points.dtype).reshape(leaf.shape + lacking), self.instance)
        return FORMULAS[self.number - 1](points, p) + p.f_opt[None]
