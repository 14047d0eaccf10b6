"""An optimiser from another library, as a method of a study. `my_designs.toml` uses it."""

import numpy as np
from scipy import optimize


def scipy_de(fun, bounds, max_evaluations, seed):
    """SciPy's differential evolution, restarted when it converges. `fun` ends the run when the budget is spent."""
    rng = np.random.default_rng(seed)
    while True:
        optimize.differential_evolution(fun, bounds, maxiter=max_evaluations, tol=0, polish=False, rng=rng)
