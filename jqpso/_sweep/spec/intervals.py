"""What one option may be while it is tuned. Each kind maps the unit interval onto its values."""

import dataclasses
import math
from typing import Annotated, Literal

import pydantic

from jqpso._checks import spelt

_SCALES = ("linear", "log", "integer")


class Interval(pydantic.BaseModel, extra="forbid", allow_inf_nan=False):
    """The numbers from `low` to `high`, both included."""

    low: pydantic.StrictFloat
    high: pydantic.StrictFloat
    scale: Annotated[
        Literal["linear", "log", "integer"], pydantic.BeforeValidator(lambda name: spelt(name, _SCALES))
    ] = "linear"
    integer: pydantic.StrictBool | None = None

    def checked(self, key: str, is_whole: bool) -> "Interval":
        """Return it with `integer` decided: by default, if the option `is_whole`."""
        integer = self.scale == "integer" or (is_whole if self.integer is None else self.integer)
        low, high = (math.ceil(self.low), math.floor(self.high)) if integer else (self.low, self.high)
        if not low < high:
            raise ValueError(
                f"The interval of {key} is empty or holds one value: low = {self.low:g} must be below high = "
                f"{self.high:g}. To fix an option, give it a single value."
            )
        if self.scale == "log" and low <= 0:
            raise ValueError(f"The interval of {key} is logarithmic, so its low must be positive, not {self.low:g}.")
        return self.model_copy(update={"low": low, "high": high, "integer": integer})

    @property
    def _ends(self) -> tuple[float, float]:
        low, high = (self.low - 0.5, self.high + 0.5) if self.integer else (self.low, self.high)
        return (math.log(low), math.log(high)) if self.scale == "log" else (low, high)

    def at(self, share: float) -> float:
        """Return a value, with no more digits than a thousandth of the interval takes."""
        low, high = self._ends
        value, step = low + share * (high - low), (high - low) / 1000
        value, step = (math.exp(value), math.exp(value) * step) if self.scale == "log" else (value, step)
        return min(
            max(round(value) if self.integer else round(value, -math.floor(math.log10(step))), self.low), self.high
        )

    def share_of(self, value: float) -> float:
        """Undo `at`."""
        low, high = self._ends
        return ((math.log(value) if self.scale == "log" else value) - low) / (high - low)


@dataclasses.dataclass
class Choices:
    """The values of a list."""

    values: list[object]

    def at(self, share: float) -> object:
        """Return a value."""
        return self.values[min(int(share * len(self.values)), len(self.values) - 1)]
