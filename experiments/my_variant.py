"""A variant to copy and change. `my_study.toml` sets it against the baselines."""

import jqpso
from jqpso import parts


class Difference(parts.Attractor):
    """p ← p + pull · (a − b), for the personal bests a and b of two other particles."""

    pull: float  # a number, so that any list of them shares one compilation

    def attract(self, usual, block, guide, state, random):
        a, b = (state.personal_best[other] for other in random.others(2))
        return usual + self.pull * (a - b)


def my_variant(pull=0.5, alpha_start=0.6, alpha_end=0.2, **options):
    """The keyword arguments are the options that a spec can set. The rest go to QPSO."""
    return jqpso.qpso(parts=[Difference(pull)], alpha_start=alpha_start, alpha_end=alpha_end, **options)
