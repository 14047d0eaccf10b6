"""A tile that runs the host loop."""

from jqpso._core.types import Device
from jqpso._engine.compiler import Compiler
from jqpso._engine.devices import precision
from jqpso._engine.host_loop import Answer, HostLoop, Question, Turn, unpacked
from jqpso._engine.job import Job
from jqpso._engine.kernels import Executable
from jqpso._engine.monitor import Progress
from jqpso._engine.packing import Packed, pack
from jqpso._engine.tile import CHUNK_SECONDS, Tile


class StartOver(Exception):
    """An evaluator raises this to have the iteration done again, from the progress in its argument."""


class Evaluator:
    """Answers the questions of a `HostTile`.

    Attributes:
        is_cheap: Whether several iterations may pass before anyone looks at the runs.
        has_long_loops: Whether the objective is known to have them, as the solver of an ODE does.
    """

    is_cheap = has_long_loops = False

    def answer(self, question: Question) -> Answer:
        """Evaluate some points."""
        raise NotImplementedError

    def after(self, progress: Progress) -> Progress:
        """Take note that an iteration, or a chunk of cheap ones, is over. Return the progress to go on from."""
        return progress


class HostTile(Tile):
    """A tile whose values come through Python."""

    def __init__(self, job: Job, device: Device, compiler: Compiler, used: int, evaluator: Evaluator) -> None:
        super().__init__(job, device, compiler)
        self._loop, self._evaluator = HostLoop(self.job, device, compiler, used, evaluator.has_long_loops), evaluator
        self._last: tuple[Progress, Packed] | None = None

    @property
    def seconds_compiling(self) -> float:
        return self._loop.seconds_compiling

    def compile(self) -> tuple[Executable, ...]:
        """Start to compile the stages. If Python calls the objective they wait, so that a broken one fails at once."""
        if self._evaluator.is_cheap and self.progress is None:
            with precision(self.dtype):
                self._loop.compile_all()
        return ()

    def chunk(self, seconds: float = CHUNK_SECONDS) -> int:
        """Return one iteration, unless evaluations are known to be cheap."""
        return super().chunk(seconds) if self._evaluator.is_cheap else 1

    def _begin(self) -> Progress:
        return self._iterate(None, 1)

    def _advance(self, until: int) -> Progress:
        packed = self._last[1] if self._last and self._last[0] is self.progress else pack(self.progress)
        try:
            return self._iterate(packed, until - self.iteration)
        except StartOver as again:
            return self._iterate(pack(again.args[0]), until - self.iteration)

    def _iterate(self, packed: Packed | None, iterations: int) -> Progress:
        compiling, goes_on = self.seconds_compiling, True
        while goes_on and (iterations := iterations - 1) >= 0:
            turn = self._loop.begin(packed)
            while isinstance(turn, Turn):
                turn = self._loop.tell(turn, self._evaluator.answer(turn.question))
            packed, goes_on = turn
        assert packed is not None
        self.seconds, self._last = self.seconds - (self.seconds_compiling - compiling), (unpacked(packed), packed)
        return self._evaluator.after(self._last[0])
