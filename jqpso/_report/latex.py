"""Tables in LaTeX, split so that each piece fits the page of a standard article. They need only booktabs."""

import itertools
import math
import unicodedata
from collections.abc import Iterator

from jqpso._report.tables import Field, Table

# In points, for \footnotesize in a 10-point article, whose text is the smallest: 345 by 550.
_WIDTH, _HEIGHT, _LINE, _GAP = 338.0, 490.0, 9.5, 6.0
_WIDEST_KEYS, _WIDEST_TEXT = 190.0, 105.0

_GREEK = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi o pi rho varsigma sigma tau upsilon"
_MATH = {
    **{chr(0x3B1 + i): "\\" * (name != "o") + name for i, name in enumerate(f"{_GREEK} phi chi psi omega".split())},
    **{
        letter: "\\" + unicodedata.name(letter).split()[-1].title().replace("Lamda", "Lambda")
        for letter in "ΓΔΘΛΞΠΣΦΨΩ"
    },
    "²": "{}^2",
    "±": r"\pm",
    "≈": r"\approx",
    "×": r"\times",
    "−": "-",
    "∞": r"\infty",
    "≤": r"\le",
    "≥": r"\ge",
    "→": r"\to",
}
_ESCAPES = {
    **{character: "\\" + character for character in "&%$#_{}"},
    **{character: f"${name}$" for character, name in _MATH.items()},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "|": r"\textbar{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "[": "{[}",
    "*": "{*}",
    '"': r"\texttt{\char34}",
    "`": "{`}",
}


def _character(character: str) -> str:
    if character in _ESCAPES or not character.isprintable():
        return _ESCAPES.get(character, " ")
    if character.isascii() or character in "ÄÖÜäöüßÁÉÍÓÚáéíóúÀÈàèìòùâêîôûëïñãõçÇåÅøØæÆœłŁčšžČŠŽ–—‘’“”…":
        return character
    return rf"\ifdefined\Umathcode {character}\else(U+{ord(character):04X})\fi{{}}"  # pdfLaTeX would stop at it


def escape(text: str, room: float = _WIDTH / 2) -> str:
    """Return LaTeX that prints a text as it is. A word wider than the room may break anywhere."""
    words = ((r"\allowbreak{}" if _width(word) > room else "").join(map(_character, word)) for word in text.split())
    return " ".join(words).replace("--", "-{}-")


def _width(text: str) -> float:
    """No less than the width of a text, in Computer Modern of 8 points."""
    widths = {
        " .,:;()ijlft'!-[]|": 3.4,
        "mwMW@%&": 8.8,
        "ABCDEFGHIJKLNOPQRSTUVXYZ+=<>#±≈×−": 6.7,
        "0123456789acegorsz": 4.3,
    }
    return sum(
        next(
            (width for kind, width in widths.items() if c in kind),
            4.8 if c.isascii() else 44 if "Umath" in _character(c) else 8.6,
        )
        for c in text
    )


def _field_width(field: Field) -> float:
    return _width(field.text) * (1.17 if field.style == "best" else 1) + (
        _width(f" {field.aside}") if field.aside else 0
    )


def _lines(width: float, room: float) -> int:
    """No fewer than the lines that a text takes in a column."""
    return 1 if width <= room else math.ceil(2 * width / room)


def _cell(field: Field, room: float) -> str:
    is_wrapped = _field_width(field) > room
    text = escape(field.text, room / 1.2 if is_wrapped else math.inf)
    text = (rf"\textbf{{{text}}} " if field.style == "best" else f"{text} ") + escape(field.aside)
    return rf"\parbox[t]{{{room:.0f}pt}}{{\raggedright {text.strip()}\strut}}" if is_wrapped else text.strip()


def _batches(sizes: list[float], room: float) -> Iterator[range]:
    """Cut a sequence into pieces that each fit the room, or hold one item."""
    start, used = 0, 0.0
    for i, size in enumerate(sizes):
        if i > start and used + size > room:
            yield range(start, i)
            start, used = i, 0.0
        used += size
    yield range(start, len(sizes))


def latex(table: Table, label: str) -> str:
    """Return one `table` environment, or several with the same caption if the page is too narrow or too short.

    Each piece repeats the columns that name a row, and the control's. The first has the label, and the others that
    with their number.
    """
    rows = [list(map(Field, table.header)), *table.rows, *table.footer]
    needed, keys = [list(map(_field_width, row)) for row in rows], min(table.keys, 4, len(table.header) - 1)
    columns = range(len(table.header))
    limits = [min(_WIDEST_TEXT, _WIDEST_KEYS / max(keys, 1)) if i < keys else _WIDEST_TEXT for i in columns]
    widths = [min(max(column), limit) for column, limit in zip(zip(*needed, strict=True), limits, strict=True)]
    repeated = [i for i in columns if i < keys or i == table.control]
    others, room = [i for i in columns if i not in repeated], _WIDTH - sum(widths[i] + _GAP for i in repeated)
    if others and room < _WIDEST_TEXT + _GAP:  # long names beside a control: all must wrap more
        widths = [min(width, _WIDTH / (len(repeated) + 1) - _GAP) for width in widths]
        room = _WIDTH - sum(widths[i] + _GAP for i in repeated)
    batches = _batches([widths[i] + _GAP for i in others], room)
    sheets = [sorted([*repeated, *(others[i] for i in batch)]) for batch in batches]
    title = table.title if len(table.title) <= 300 else table.title[:300] + "…"
    notes = " ".join(filter(None, [table.caveat and rf"\textbf{{{escape(table.caveat)}}}", escape(table.note)]))
    words = 12 * (2 + _width(title) * 1.4 // _WIDTH) + _LINE * (1 + _width(table.caveat + table.note) * 1.3 // _WIDTH)

    pieces = []
    for sheet in sheets:
        first, *heights = (_LINE * max(_lines(row[i], widths[i]) for i in sheet) for row in needed)
        alignment = "".join("r" if table.right_aligned[i] else "l" for i in sheet)
        for batch in _batches(heights, _HEIGHT - words - first):
            header, *body = (
                " & ".join(_cell(row[i], widths[i]) for i in sheet) + r" \\"
                for row in (rows[0], *(rows[1 + i] for i in batch))
            )
            if table.footer and batch.start < len(table.rows) < batch.stop:
                body.insert(len(table.rows) - batch.start, r"\midrule")
            pieces.append(
                [rf"\begin{{tabular}}{{{alignment}}}", r"\toprule", header, r"\midrule", *body, r"\bottomrule"]
            )
    lines = (
        [
            *(r"\begin{table}[htbp]", r"\centering"),
            rf"\caption{{{escape(title + (f' ({i} of {len(pieces)})' if len(pieces) > 1 else ''))}}}",
            rf"\label{{tab:{label}{f'_{i}' * (i > 1)}}}",
            rf"\footnotesize\setlength{{\tabcolsep}}{{{_GAP / 2:g}pt}}",
            *(*piece, r"\end{tabular}", *[rf"\par\smallskip\raggedright {notes}"] * bool(notes), r"\end{table}"),
            *[r"\clearpage"] * (i % 4 == 0),  # LaTeX can hold only so many floats
        ]
        for i, piece in enumerate(pieces, 1)
    )
    return "\n".join([*itertools.chain.from_iterable(lines), ""])
