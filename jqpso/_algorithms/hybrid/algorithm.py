"""`hybrid_qpso`, the default of `minimize`."""

from typing import Any

from jqpso._algorithms.hybrid.agreement import with_agreement
from jqpso._algorithms.hybrid.portfolio import Portfolio
from jqpso._algorithms.hybrid.swarm import Swarm
from jqpso._algorithms.quantum import Quantum, qpso
from jqpso._algorithms.registry import named
from jqpso._checks import count, flag
from jqpso._core.algorithm import Algorithm, Rule
from jqpso._core.restart import Restart
from jqpso._core.types import Numeric

_BLOCK = 12  # particles of a round, beside the samples of xNES; tuned on BBOB's instances 1 to 64


@named(extends=qpso)
def hybrid_qpso(
    *,
    descents: bool = True,
    share: Numeric = 0.2,
    lines: bool = True,
    samples: int = 20,
    probes: int = 6,
    swarm: bool = True,
    alpha_start: Numeric = 0.8,
    alpha_end: Numeric = 0.8,
    order: str | int = "synchronous",
    restart: bool | Restart = True,
    **options: Any,
) -> Algorithm:
    """A swarm that shares its budget with multistart BFGS or SQP, with STEP, and with xNES.

    Each wins on another kind of function: BFGS on smooth ones, SQP under constraints, STEP on separable ones, xNES on
    kinked and ill-conditioned ones, and the swarm on rugged ones. Most of the swarm's jumps are differential. With
    `parts` or another `order`, it is a plain QPSO swarm instead, which is evaluated apart from the searches.

    Args:
        descents: Whether to run multistart BFGS, or under constraints SQP, from finite differences.
        share: The share of the evaluations that goes to descents from random points.
        lines: Whether to run STEP, a search along each coordinate, if the function is separable.
        samples: The points in a generation of xNES. Its later runs have twice as many. 0 turns xNES off.
        probes: How many points per iteration move one coordinate of the best point. 0 turns them off.
        swarm: Whether the swarm moves after its first points have been evaluated.
        **options: Those of `qpso`.

    >>> import jqpso
    >>> only_bfgs = jqpso.hybrid_qpso(swarm=False, lines=False, samples=0, probes=0)
    >>> result = jqpso.minimize(jqpso.functions.rosenbrock, [(-5, 5)] * 3, algorithm=only_bfgs, max_evaluations=1000)
    >>> result.x.round(3)
    array([1., 1., 1.])
    """
    plain = qpso(alpha_start=alpha_start, alpha_end=alpha_end, order=order, restart=restart, **options)
    samples = count("samples", samples, least=0) and count("samples", samples, least=6, most=10_000)
    probes = count("probes", probes, least=0, most=10_000)
    portfolio = Portfolio(share, None, flag("descents", descents), flag("lines", lines), samples, probes)
    if not flag("swarm", swarm):
        if plain.parts or not (descents or samples or probes):
            raise ValueError("With swarm=False there can be no parts, and descents, samples or probes must be left.")
        return with_agreement(Algorithm(Rule(), (portfolio,), None, "synchronous", plain.boundary))
    if plain.parts or plain.order != "synchronous":
        return with_agreement(plain.replace(parts=(portfolio, *plain.parts)))
    assert isinstance(plain.move, Quantum)
    portfolio = portfolio.replace(swarm=Swarm(plain.move, plain.restart, plain.boundary, _BLOCK))
    return with_agreement(Algorithm(Rule(), (portfolio,), None, plain.order, plain.boundary))
