"""An optimiser from another library, as a method of a study. `my_designs.toml` uses it."""

from scipy import optimize


def scipy_de(fun, bounds, max_evaluations, seed):
    """It need not count its evaluations: `fun` ends the run when the budget is spent."""
    optimize.differential_evolution(fun, bounds, maxiter=max_evaluations, tol=0, polish=False, rng=seed)
