"""The default solver of jqpso 0.1, with which its checkpoints carry on. No new run uses it, and it must not change.

Its code is kept because an ask/tell checkpoint holds the values of an unfinished iteration without their points. Only
the same steps give those back, and the best point may be among them.
"""

from jqpso._algorithms.eigen import CoordinateProbes, eigen_qpso
from jqpso._algorithms.hybrid.agreement import with_agreement
from jqpso._algorithms.hybrid.algorithm import hybrid_qpso
from jqpso._algorithms.hybrid.portfolio import Portfolio
from jqpso._core.algorithm import Algorithm, Part
from jqpso._formats.default.bfgs import Descents
from jqpso._formats.default.step import CoordinateLines
from jqpso._formats.default.xnes import Cloud


def defaults() -> list[Algorithm]:
    """Return all that have been the default: without constraints, with them, and for many variables or at first."""
    return [as_it_was(hybrid_qpso()), with_agreement(eigen_qpso(parts=[Descents(share=0.05)])), eigen_qpso()]


def as_it_was(algorithm: Algorithm) -> Algorithm:
    """Return what `hybrid_qpso` was, for the options of today's. Any other algorithm is as it was."""
    if not algorithm.parts or not isinstance(portfolio := algorithm.parts[0], Portfolio):
        return algorithm
    parts: list[Part] = [Descents(portfolio.share)] * portfolio.descents
    parts += [CoordinateLines()] * portfolio.lines
    parts += [Cloud(portfolio.samples)] if portfolio.samples else []
    parts += [CoordinateProbes(portfolio.probes)] if portfolio.probes else []
    if (swarm := portfolio.swarm) is not None:
        algorithm = algorithm.replace(move=swarm.quantum, restart=swarm.restart)
    return with_agreement(algorithm.replace(parts=(*parts, *algorithm.parts[1:-1])))
