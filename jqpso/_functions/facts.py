"""What is known of the test functions, for those who read results without JAX."""

import functools
import json
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

TARGETS = 10.0 ** (np.arange(10, -41, -1) / 5)  # the 51 errors whose hitting times are recorded
SUITES = {
    "classical": range(1, 24),
    "bbob": range(1, 25),
    "cec2014": range(1, 31),
    "cec2017": (1, *range(3, 31)),  # which withdrew F2
    "cec2020": range(1, 11),
    "cec2022": range(1, 13),
}
# The suites whose problems have constraints, and a dimension and a box of their own.
DESIGN_SUITES = {
    "cec2006": tuple(f"cec2006_g{number:02}" for number in range(1, 25)),
    "engineering": ("spring", "welded_beam", "pressure_vessel", "speed_reducer", "three_bar_truss", "gear_train"),
}
_DESIGNS = {name: (suite, i) for suite, names in DESIGN_SUITES.items() for i, name in enumerate(names, 1)}
FRONT_SUITES = {"zdt": ("zdt1", "zdt2", "zdt3", "zdt4", "zdt6"), "dtlz": tuple(f"dtlz{n}" for n in range(1, 8))}
FRONTS = {name: (suite, int(name[-1])) for suite, names in FRONT_SUITES.items() for name in names}
MEMBERS = (
    {suite: tuple(f"{suite}_f{number}" for number in numbers) for suite, numbers in SUITES.items()}
    | DESIGN_SUITES
    | FRONT_SUITES
)
BBOB_GROUPS = {
    "separable": range(1, 6),
    "moderately conditioned": range(6, 10),
    "ill-conditioned": range(10, 15),
    "multimodal, with global structure": range(15, 20),
    "multimodal, with weak structure": range(20, 25),
}

_SCHWEFEL_X = 420.96874635998205  # where x sin √x peaks
_SCHWEFEL_PEAK = 418.9828872724337


class Facts(NamedTuple):
    """One of the papers' functions. Its usual box is `[-bound, bound]` in each coordinate."""

    bound: float
    optimum_coordinate: float = 0.0
    optimum_per_dim: float = 0.0
    noisy: bool = False
    falls_outside: bool = False  # whether it has lower values outside its usual box


FACTS = {
    "sphere": Facts(100.0),
    "rosenbrock": Facts(30.0, optimum_coordinate=1.0),
    "rastrigin": Facts(5.12),
    "griewank": Facts(600.0),
    "ackley": Facts(32.0),
    "schwefel": Facts(500.0, _SCHWEFEL_X, 418.9829 - _SCHWEFEL_PEAK, falls_outside=True),
    "schwefel_2_26": Facts(500.0, _SCHWEFEL_X, -_SCHWEFEL_PEAK, falls_outside=True),
    "schaffer_f6": Facts(100.0),
    "noisy_quartic": Facts(1.28, noisy=True),
    "schwefel_2_21": Facts(100.0),
    "step": Facts(100.0),
    "schwefel_2_22": Facts(10.0),
    "schwefel_1_2": Facts(100.0),
}


@functools.lru_cache(1024)
def suite_of(function: str) -> tuple[str, int] | None:
    """Return the suite and the number that a name such as `bbob_f15` stands for."""
    found = re.fullmatch(rf"({'|'.join(SUITES)})_f(\d+)", function)
    return (found[1], int(found[2])) if found else _DESIGNS.get(function) or FRONTS.get(function)


def is_design(function: str) -> bool:
    """Whether a function is of one of the `DESIGN_SUITES`."""
    return function in _DESIGNS


def has_own_dim(function: str) -> bool:
    """Whether a function is of a suite whose members differ in their numbers of variables."""
    return is_design(function) or is_classical(function) or function in FRONTS


def is_classical(function: str) -> bool:
    """Whether a function is one of the 23 classical ones, of which papers print the values and not the errors."""
    return (suite_of(function) or [""])[0] == "classical"


def has_constraints(settings: Mapping[str, Any]) -> bool:
    """Whether a cell's runs may end infeasible."""
    return isinstance(settings.get("constraints"), str) or is_design(settings["function"])


def is_restricted(settings: Mapping[str, Any]) -> bool:
    """Whether a cell's constraints, kinds of variable or `maximize` may make the usual optimum wrong."""
    return (
        any(isinstance(settings.get(key), str) for key in ("constraints", "integrality", "variables"))
        or "maximize" in settings
    )


def has_fronts(settings: Mapping[str, Any]) -> bool:
    """Whether a cell has several objectives. An option of a user's algorithm may have the same name as their number."""
    return "objectives" in settings and "reference_point" in settings


def has_true_front(settings: Mapping[str, Any]) -> bool:
    """Whether a cell's Pareto front is known."""
    return settings["function"] in FRONTS and not is_restricted(settings)


def error_floor(function: str, optimum: float | None) -> float:
    """Return the error below which a run counts as having none. An engineering problem's optimum may be tiny."""
    if (suite := suite_of(function)) is None or is_classical(function):
        return -np.inf
    return TARGETS[-1] * (min(1, abs(optimum or 1)) if suite[0] == "engineering" else 1)


def sides(settings: Mapping[str, Any]) -> np.ndarray:
    """Return the lower and the upper bounds of a cell, `[2, dim]` or `[2, 1]`."""
    pairs = json.loads(settings["bounds"]) if "bounds" in settings else [(settings["lower"], settings["upper"])]
    return np.transpose(pairs)


def usual_optimum(settings: Mapping[str, Any]) -> float | None:
    """Return the lowest value in a cell's box, if its function is one of the papers' and that value is known."""
    if (facts := FACTS.get(settings["function"])) is None or is_restricted(settings):
        return None
    lower, upper = sides(settings).tolist()
    is_walled = settings["shift"] or settings["rotation"] or max(-min(lower), *upper) <= facts.bound
    is_known = max(lower) <= facts.optimum_coordinate <= min(upper) and (is_walled or not facts.falls_outside)
    return facts.optimum_per_dim * settings["dim"] if is_known else None
