"""Tables as text, and their Markdown and CSV forms. Users' text stays text in each."""

import dataclasses
import math
import re

import polars as pl

from jqpso._sweep.store.methods import show


@dataclasses.dataclass(frozen=True)
class Field:
    """What one place of a table shows.

    Attributes:
        style: `"best"`, `"good"`, `"bad"` or nothing.
        aside: Follows the text in a lighter type.
    """

    text: str
    style: str = ""
    aside: str = ""
    is_number: bool = False


def number(value: float | None, digits: int = 4) -> str:
    """Write a result to a few significant digits."""
    if value is None:
        return ""
    if value == 0 or not math.isfinite(value):
        return f"{value:g}"
    return f"{value:#.{digits}g}".rstrip(".") if 1e-3 <= abs(value) < 10**digits - 1 else f"{value:.{digits - 2}e}"


def field(value: object, style: str = "", aside: str = "") -> Field:
    """Show a result, or any other value."""
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    return Field(number(value) if isinstance(value, float) else show(value), style, aside, is_number)


@dataclasses.dataclass
class Table:
    """A titled table.

    Attributes:
        caveat: What is unfair in it.
        keys: How many of the first columns name a row, and so are repeated if the table is split.
    """

    title: str
    header: list[str]
    rows: list[list[Field]]
    note: str = ""
    caveat: str = ""
    keys: int = 1

    @classmethod
    def of(cls, title: str, frame: pl.DataFrame, note: str = "", caveat: str = "", keys: int = 1) -> "Table":
        """Show a data frame as it is."""
        return cls(
            title, frame.columns, [[field(value) for value in row] for row in frame.iter_rows()], note, caveat, keys
        )

    @property
    def right_aligned(self) -> list[bool]:
        """Which columns hold numbers."""
        return [any(row[i].is_number for row in self.rows) for i in range(len(self.header))]

    def markdown(self) -> str:
        """Return the table in GitHub's Markdown."""

        def escape(text: str) -> str:
            # An underscore inside a word is no emphasis, and names are full of them.
            return re.sub(r"[\\`*\[\]<>|&~$]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", " ".join(text.splitlines()))

        def cell(field: Field) -> str:
            text = f"**{escape(field.text)}**" if field.style == "best" else escape(field.text)
            return f"{text} {escape(field.aside)}".strip()

        lines = [map(escape, self.header), ("--:" if right else ":--" for right in self.right_aligned)]
        body = "".join(f"| {' | '.join(line)} |\n" for line in [*lines, *(map(cell, row) for row in self.rows)])
        return f"### {escape(self.title)}\n\n{body}" + "".join(
            f"\n{escape(text)}\n" for text in (self.caveat, self.note) if text
        )


def to_csv(frame: pl.DataFrame) -> str:
    """Write CSV in which no text starts like a spreadsheet formula: such text gets a leading apostrophe."""
    formula = r"^([=+\-@\t\r])"
    frame = frame.with_columns(pl.col(pl.String).str.replace(formula, "'$1"))
    return frame.rename(lambda name: re.sub(formula, r"'\1", name)).write_csv()
