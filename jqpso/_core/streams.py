"""Which random stream each use of random numbers has. The bits of every run depend on this table, so it is fixed.

All algorithms share the streams of the start and of the move, so that their runs can be compared in pairs.
"""

from jqpso._core.algorithm import Attractor, Follow, Jump, Move, Part, Steer, Trial

START = 0
MOVE = 1
POLISH = 1 << 15
NOISE = 1 << 16  # added to a stage's stream, for the noise of the objective at that stage's points
_FIRST_PART = 2
_FIRST_PREPARE = 1 << 14
_KIND = 1 << 17  # added for each of the `_KINDS` that a part has before the one that draws
_KINDS = (Move, Attractor, Jump, Follow, Trial, Steer)


def of_part(place: int, part: Part, kind: type[Part] = Part) -> int:
    """Return the stream of the part at some place among an algorithm's. A part of several kinds has one for each."""
    earlier = _KINDS[: _KINDS.index(kind)] if kind in _KINDS else ()
    return _FIRST_PART + place + _KIND * sum(isinstance(part, one) for one in earlier)


def of_prepare(place: int) -> int:
    """Return the stream of that part's method `prepare`."""
    return _FIRST_PREPARE + place
