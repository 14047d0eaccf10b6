"""Sweeps and tuning from Python: the runs, and then their analysis."""

from jqpso._analysis.tuned import Tuned
from jqpso._study.sweeping import analyse, load, report, sweep, writing
from jqpso._study.tuning import tune

__all__ = ["Tuned", "analyse", "load", "report", "sweep", "tune", "writing"]
