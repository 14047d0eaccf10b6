"""The default solver of jqpso 0.1. It serves only to read that version's checkpoints, and it must not change.

An ask/tell checkpoint of that version holds the values of an unfinished iteration without their points. Only the same
steps give those back, and the best point may be among them. After that, today's default takes over.
"""

from jqpso._algorithms.eigen import CoordinateProbes, eigen_qpso
from jqpso._algorithms.hybrid.agreement import with_agreement
from jqpso._algorithms.hybrid.algorithm import hybrid_qpso
from jqpso._algorithms.hybrid.portfolio import Portfolio
from jqpso._core.algorithm import Algorithm, Part
from jqpso._formats.default.bfgs import Descents
from jqpso._formats.default.step import CoordinateLines
from jqpso._formats.default.xnes import Cloud


def defaults() -> list[Algorithm | None]:
    """Return all that have been the default: without constraints, with them, and for many variables or at first."""
    return [as_it_was(hybrid_qpso()), with_agreement(eigen_qpso(parts=[Descents(share=0.05)])), eigen_qpso()]


def as_it_was(algorithm: Algorithm) -> Algorithm | None:
    """Return what `hybrid_qpso` was, for the options of today's; or None for any other algorithm."""
    if not algorithm.parts or not isinstance(portfolio := algorithm.parts[0], Portfolio):
        return None
    parts: list[Part] = [Descents(portfolio.share)] * portfolio.descents
    parts += [CoordinateLines()] * portfolio.lines
    parts += [Cloud(portfolio.samples)] if portfolio.samples else []
    parts += [CoordinateProbes(portfolio.probes)] if portfolio.probes else []
    if (swarm := portfolio.swarm) is not None:
        algorithm = algorithm.replace(move=swarm.quantum, restart=swarm.restart)
    return with_agreement(algorithm.replace(parts=(*parts, *algorithm.parts[1:-1])))
