"""`hybrid_qpso`, the default of `minimize`."""

from typing import Any

from jqpso._algorithms.eigen import CoordinateProbes
from jqpso._algorithms.hybrid.agreement import with_agreement
from jqpso._algorithms.hybrid.bfgs import MultistartBFGS
from jqpso._algorithms.hybrid.step import STEP
from jqpso._algorithms.hybrid.xnes import XNES
from jqpso._algorithms.quantum import qpso, variant
from jqpso._algorithms.registry import named
from jqpso._checks import count, flag
from jqpso._core.algorithm import Algorithm, Part
from jqpso._core.restart import Restart
from jqpso._core.types import Numeric


@named(extends=qpso)
def hybrid_qpso(
    *,
    descents: bool = True,
    share: Numeric = 0.2,
    lines: bool = True,
    samples: int = 20,
    probes: int = 6,
    alpha_start: Numeric = 0.8,
    alpha_end: Numeric = 0.8,
    order: str | int = "synchronous",
    restart: bool | Restart = True,
    **options: Any,
) -> Algorithm:
    """QPSO with restarts, which shares its budget with multistart BFGS, STEP and xNES.

    Each wins on another kind of function: BFGS on smooth ones, STEP on separable ones, xNES on rugged
    and ill-conditioned ones. Their matrices cost dim² an evaluation.

    Args:
        descents: Whether to run multistart BFGS, from finite differences.
        share: Of the evaluations, for BFGS from random points.
        lines: Whether to run STEP, a search along each coordinate, if the function is separable.
        samples: The points that xNES draws, three times an iteration; or 0.
        probes: Points of each iteration that move one coordinate of the best point; or 0.
        **options: Those of `qpso`.
    """
    parts: list[Part] = [MultistartBFGS(share)] * flag("descents", descents)
    parts += [STEP()] * flag("lines", lines)
    parts += [XNES(samples)] if count("samples", samples, least=0) else []
    parts += [CoordinateProbes(probes)] if count("probes", probes, least=0) else []
    options |= {"alpha_start": alpha_start, "alpha_end": alpha_end, "order": order, "restart": restart}
    return with_agreement(variant(*parts, **options))
