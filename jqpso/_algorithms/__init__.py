"""One short module per paper, each composed from parts."""

from jqpso._algorithms.chaos import cx_qpso
from jqpso._algorithms.classical import pso, pso_constriction
from jqpso._algorithms.diversity import qpso_dc
from jqpso._algorithms.eigen import eigen_qpso
from jqpso._algorithms.linear import li_qpso
from jqpso._algorithms.mutation import (
    qpso_adaptive_mutation_gbest,
    qpso_adaptive_mutation_mbest,
    qpso_mutation_gbest,
    qpso_mutation_mbest,
)
from jqpso._algorithms.quadratic import q_qpso
from jqpso._algorithms.quantum import qpso
from jqpso._algorithms.random_weight import rqpso, rrqpso, srqpso

__all__ = [
    "cx_qpso",
    "eigen_qpso",
    "li_qpso",
    "pso",
    "pso_constriction",
    "q_qpso",
    "qpso",
    "qpso_adaptive_mutation_gbest",
    "qpso_adaptive_mutation_mbest",
    "qpso_dc",
    "qpso_mutation_gbest",
    "qpso_mutation_mbest",
    "rqpso",
    "rrqpso",
    "srqpso",
]
