"""Six engineering design problems. Each circulates in several forms, so its docstring names the one that this is."""

import math

import jax.numpy as jnp
from jax import Array

from jqpso._core.types import PyTree
from jqpso._functions.suites.design import Design


def spring(x: Array) -> PyTree:
    """The weight of a tension spring, after Arora (1989): wire diameter, coil diameter and number of coils."""
    wire, coil, turns = x
    deflection = 1 - coil**3 * turns / (71785 * wire**4)
    shear = (4 * coil**2 - wire * coil) / (12566 * (coil * wire**3 - wire**4)) + 1 / (5108 * wire**2) - 1
    surge, diameter = 1 - 140.45 * wire / (coil**2 * turns), (wire + coil) / 1.5 - 1
    return (turns + 2) * coil * wire**2, [deflection, shear, surge, diameter], []


def welded_beam(x: Array) -> PyTree:
    """The cost of a welded beam, in Coello's form (2000) with seven constraints: the weld's size and length, and the
    bar's height and width."""
    size, length, height, width = x
    load, span, young, rigidity = 6000, 14, 30e6, 12e6
    radius_squared = length**2 / 4 + ((size + height) / 2) ** 2
    polar_moment = 2 * math.sqrt(2) * size * length * (length**2 / 12 + ((size + height) / 2) ** 2)
    direct = load / (math.sqrt(2) * size * length)
    torsion = load * (span + length / 2) * jnp.sqrt(radius_squared) / polar_moment
    shear = jnp.sqrt(direct**2 + direct * torsion * length / jnp.sqrt(radius_squared) + torsion**2)
    bending, deflection = 6 * load * span / (width * height**2), 4 * load * span**3 / (young * height**3 * width)
    buckling = (
        4.013 * young * height * width**3 / 6 / span**2 * (1 - height / (2 * span) * math.sqrt(young / 4 / rigidity))
    )
    bar = 0.04811 * height * width * (span + length)
    limits = [shear - 13600, bending - 30000, size - width, 0.10471 * size**2 + bar - 5, 0.125 - size]
    return 1.10471 * size**2 * length + bar, [*limits, deflection - 0.25, load - buckling], []


def pressure_vessel(x: Array) -> PyTree:
    """The cost of a pressure vessel, after Kannan and Kramer (1994), with a length of up to 200: the thicknesses of the
    shell and the heads in whole sixteenths of an inch, the radius and the length."""
    shell, head, radius, length = x[0] / 16, x[1] / 16, x[2], x[3]
    cost = 0.6224 * shell * radius * length + 1.7781 * head * radius**2 + shell**2 * (3.1661 * length + 19.84 * radius)
    volume = math.pi * radius**2 * (length + 4 / 3 * radius)
    return cost, [0.0193 * radius - shell, 0.00954 * radius - head, 1296000 - volume, length - 240], []


def speed_reducer(x: Array) -> PyTree:
    """The weight of Golinski's speed reducer (1973), with both shafts from 7.3 long: face width, module, number of
    teeth, and the two shafts' lengths and diameters."""
    face, module, teeth = x[:3]
    lengths, diameters = x[3:5], x[5:]
    gears = 0.7854 * face * module**2 * (3.3333 * teeth**2 + 14.9334 * teeth - 43.0934)
    shafts = (diameters**2 * (7.4777 * diameters + 0.7854 * lengths - 1.508 * face)).sum()
    moments = jnp.sqrt((745 * lengths / (module * teeth)) ** 2 + jnp.array([16.9e6, 157.5e6]))
    ratios = [
        27 / (face * module**2 * teeth),
        397.5 / (face * module**2 * teeth**2),
        1.93 * lengths**3 / (module * teeth * diameters**4),
        moments / (jnp.array([110, 85]) * diameters**3),
        module * teeth / 40,
        5 * module / face,
        face / (12 * module),
        (jnp.array([1.5, 1.1]) * diameters + 1.9) / lengths,
    ]
    return gears + shafts, [ratio - 1 for ratio in ratios], []


def three_bar_truss(x: Array) -> PyTree:
    """The volume of a truss of three bars, after Nowacki (1974): the areas of the outer bars and of the middle one."""
    outer, middle = x
    root = math.sqrt(2)
    stiffness = root * outer**2 + 2 * outer * middle
    stresses = [(root * outer + middle) / stiffness, middle / stiffness, 1 / (outer + root * middle)]
    return 100 * (2 * root * outer + middle), [2 * stress - 2 for stress in stresses], []


def gear_train(x: Array) -> PyTree:
    """The squared error of a gear ratio, after Sandgren (1990): the teeth of four gears."""
    return (1 / 6.931 - x[0] * x[1] / (x[2] * x[3])) ** 2, [], []


ENGINEERING = {
    "spring": Design(spring, [0.05, 0.25, 2], [2, 1.3, 15], 0.01266523278831),
    "welded_beam": Design(welded_beam, [0.1] * 4, [2, 10, 10, 2], 1.72485230859736),
    "pressure_vessel": Design(pressure_vessel, [1, 1, 10, 10], [99, 99, 200, 200], 6059.71433504844, [0, 1]),
    "speed_reducer": Design(
        speed_reducer, [2.6, 0.7, 17, 7.3, 7.3, 2.9, 5], [3.6, 0.8, 28, 8.3, 8.3, 3.9, 5.5], 2994.47106614682, [2]
    ),
    "three_bar_truss": Design(three_bar_truss, [0, 0], [1, 1], 263.895843376468),
    "gear_train": Design(gear_train, [12] * 4, [60] * 4, 2.70085714888651e-12, range(4)),
}
