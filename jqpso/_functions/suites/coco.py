"""COCO's generator of BBOB instances, from 2009."""

import math
from typing import NamedTuple

import numpy as np

from jqpso._core.types import ArrayLike

LAST_INSTANCE = 200_000  # whose seeds still fit the generator's 31 bits
PEAKS = {21: 101, 22: 21}  # of Gallagher's functions
SCHWEFEL_X = 4.2096874637
_MODULUS = 2**31 - 1


class Instance(NamedTuple):
    """The data of one BBOB function. The names are those of Hansen, Finck, Ros and Auger (2009).

    Attributes:
        x_opt: `[dim]`
        R, Q: `[dim, dim]` Rotations.
        RQ: R Λ Q, with the function's own diagonal Λ between the two.
        peaks: `[peak, dim]` The rotated centres of Gallagher's peaks. Every function has 101 rows, used or not.
        widths: `[peak, dim]` The diagonals of their quadratic forms.
    """

    x_opt: ArrayLike
    f_opt: ArrayLike
    R: ArrayLike
    Q: ArrayLike
    RQ: ArrayLike
    peaks: ArrayLike
    widths: ArrayLike


def _uniform(count: int, seed: int) -> np.ndarray:
    """Park and Miller's generator, through a shuffle table."""
    table, drawn = [], []
    for _ in range(40):
        table.append(seed := 16807 * seed % _MODULUS)
    table = table[:7:-1]
    last = table[0]
    for _ in range(count):
        slot, seed = last // 67108865, 16807 * seed % _MODULUS
        last, table[slot] = table[slot], seed
        drawn.append(last)
    return np.array(drawn) / _MODULUS


def _normal(count: int, seed: int) -> np.ndarray:
    radius, angle = _uniform(2 * count, seed).reshape(2, count)
    return np.sqrt(-2 * np.log(radius)) * np.cos(2 * np.pi * angle)


def _rotation(dim: int, seed: int) -> np.ndarray:
    """Gram and Schmidt's orthogonalisation of columns of normals."""
    q, r = np.linalg.qr(_normal(dim * dim, seed).reshape(dim, dim).T)
    return q * np.sign(np.diag(r))


def _gallagher(number: int, dim: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the peaks' centres and widths, the highest first."""
    count, (half, first) = PEAKS[number], (5, math.sqrt(1000)) if number == 21 else (4.9, 1000)
    centres = 2 * half * _uniform(count * dim, seed).reshape(count, dim) - half
    centres[0] *= 0.8
    conditions = np.append(first, 1000 ** (_uniform(count - 1, seed).argsort() / (count - 2)))
    orders = np.array([_uniform(dim, seed + 1000 * peak).argsort() for peak in range(count)])
    return centres, conditions[:, None] ** (orders / (dim - 1) - 0.5)


def generate(number: int, dim: int, instance: int) -> Instance:
    """Make an instance's data."""
    seed = {4: 3, 18: 17}.get(number, number) + 10_000 * instance
    R, Q = _rotation(dim, seed + 10**6), _rotation(dim, seed)
    f_opt = np.clip(np.floor(1e4 * _normal(1, seed)[0] / _normal(1, seed + 1)[0] + 0.5) / 100, -1000, 1000)
    x_opt = 8 * np.floor(1e4 * _uniform(dim, seed + 10**6 * (number == 12))) / 1e4 - 4
    x_opt[x_opt == 0] = -1e-5
    peaks = widths = np.broadcast_to(0.0, (PEAKS[21], dim))
    match number:
        case 4:
            x_opt[::2] = np.abs(x_opt[::2])
        case 5:
            x_opt = 5 * np.sign(x_opt)
        case 8:
            x_opt *= 0.75
        case 9 | 19:
            x_opt = Q.sum(0) / (2 * max(1, math.sqrt(dim) / 8))
        case 20:
            x_opt = np.where(_uniform(dim, seed) < 0.5, -0.5, 0.5) * SCHWEFEL_X
        case 21 | 22:
            centres, widths = (np.resize(rows, peaks.shape) for rows in _gallagher(number, dim, seed))
            x_opt, peaks = centres[0], centres @ Q.T
        case 24:
            x_opt = np.where(_normal(dim, seed) < 0, -1.25, 1.25)
    condition = {16: 0.01, 23: 100.0, 24: 100.0}.get(number, 10.0)
    return Instance(x_opt, np.asarray(f_opt), R, Q, R * condition ** np.linspace(0, 0.5, dim) @ Q, peaks, widths)
