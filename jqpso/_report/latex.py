"""Tables in LaTeX, split so that each piece fits the page of a standard article, in one column or in two.

They need only booktabs. With graphicx, a table of up to eight methods is scaled to the page, should it be wider.
Without it, such a table gets the smallest type.
"""

import itertools
import math
import re
import textwrap
import unicodedata
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from jqpso._report.tables import Field, Table

# In points, for \footnotesize in a 10-point article, whose text is the smallest: 345 by 550.
_WIDTH, _HEIGHT, _LINE, _GAP = 338.0, 520.0, 9.5, 6.0
_COLUMN, _WIDEST_KEYS, _WIDEST_TEXT = 222.0, 190.0, 105.0  # the first is one of two columns
_METHODS_A_PAGE, _WIDEST_NAME, _MOST_SCALED = 8, 46.0, 1.7  # how many times a page's width they may take unscaled
_BOXED = (
    r"\smallskip\ifdefined\tablebox\else\newsavebox{\tablebox}\fi"
    r"\sbox{\tablebox}{\ifdefined\resizebox\else\tiny\setlength{\tabcolsep}{0.7pt}\fi%"
)
_FITTED = (
    r"\ifdefined\resizebox\resizebox{\ifdim\wd\tablebox>\linewidth\linewidth\else\wd\tablebox\fi}{!}{\usebox{\tablebox}}"
    r"\else\usebox{\tablebox}\fi"
)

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
    "∈": r"\in",
}
_MARKS = {"+": "+", "−": "-", "≈": r"\approx", " ": r"\hphantom{=}"}  # of a test, which are raised; and the room of one
_HEADINGS = {"mean_rank": "mean rank", "p_holm": "p (Holm)", "nfev_ratio": "ratio of evaluations"}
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
    """Return LaTeX that prints a text as it is. A word wider than the room may break."""
    words = (
        r"\allowbreak{}".join("".join(map(_character, one)) for one in _broken(word, room)) for word in text.split()
    )
    return " ".join(words).replace("--", "-{}-")


def _broken(word: str, room: float) -> list[str]:
    """Cut a word that is too wide after its punctuation, and where that is not enough, anywhere."""
    parts = [word] if _width(word) <= room else re.split(r"(?<=[_=,:/])(?=.)", word)
    return [piece for part in parts for piece in ([part] if _width(part) <= room else part)]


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
    aside = 5.5 if field.aside in _MARKS else _width(f" {field.aside}") if field.aside else 0
    return _width(field.text) * (1.17 if field.style == "best" else 1) + aside


def _lines(width: float, room: float) -> int:
    """No fewer than the lines that a text takes in a column."""
    return 1 if width <= room else math.ceil((2 if room < 150 else 1.3) * width / room)


def _cell(field: Field, room: float, is_right_aligned: bool) -> str:
    is_wrapped = _field_width(field) > room
    text = escape(field.text, room / 1.2 if is_wrapped else math.inf)
    text = rf"\textbf{{{text}}}" if field.style == "best" else text
    text += f"$^{{{_MARKS[field.aside]}}}$" if field.aside in _MARKS else f" {escape(field.aside)}"
    ragged = r"\raggedleft" if is_right_aligned else r"\raggedright"
    return rf"\parbox[t]{{{room:.0f}pt}}{{{ragged} {text.strip()}\strut}}" if is_wrapped else text.strip()


def _batches(sizes: list[float], room: float) -> Iterator[range]:
    """Cut a sequence into pieces that each fit the room, or hold one item."""
    start, used = 0, 0.0
    for i, size in enumerate(sizes):
        if i > start and used + size > room:
            yield range(start, i)
            start, used = i, 0.0
        used += size
    yield range(start, len(sizes))


def _sheets(table: Table, rows: list[list[Field]]) -> tuple[list[float], list[list[int]]]:
    """Return the width of each column, and the columns of each piece. Each has the keys and the control."""
    keys, columns = min(table.keys, 4, len(table.header) - 1), range(len(table.header))
    needed = [max(map(_field_width, column)) for column in zip(*rows, strict=True)]
    limits = [min(_WIDEST_TEXT, _WIDEST_KEYS / max(keys, 1)) if i < keys else _WIDEST_TEXT for i in columns]
    widths = list(map(min, needed, limits))
    if table.prose:
        widths[:-1] = [min(width, 62) for width in widths[:-1]]
        widths[-1] = min(needed[-1], max(_WIDTH - sum(widths[:-1]) - _GAP * len(widths), _WIDEST_TEXT / 2))
        widths[0] = min(needed[0], widths[0] + max(_WIDTH - sum(widths) - _GAP * len(widths), 0))
    repeated = [i for i in columns if i < keys or i == table.control]
    others = [i for i in columns if i not in repeated]
    if others and all(table.right_aligned[keys:]):  # methods, whose long names wrap
        tight = [max(_field_width(row[i]) for row in rows[1:]) for i in columns]
        tight = [width if i < keys else min(width, max(tight[i], _WIDEST_NAME)) for i, width in enumerate(widths)]
        pages = -(-len(others) // (_METHODS_A_PAGE - len(repeated) + keys))
        sheets = [sorted([*repeated, *own.tolist()]) for own in np.array_split(others, pages)]
        if all(sum(tight[i] + _GAP for i in sheet) <= _MOST_SCALED * _WIDTH for sheet in sheets):
            return (widths if sum(widths) + _GAP * len(widths) <= _WIDTH else tight), sheets
    room = _WIDTH - sum(widths[i] + _GAP for i in repeated)
    if others and room < _WIDEST_TEXT + _GAP:  # long names beside a control: all must wrap more
        widths = [min(width, _WIDTH / (len(repeated) + 1) - _GAP) for width in widths]
        room = _WIDTH - sum(widths[i] + _GAP for i in repeated)
    batches = _batches([widths[i] + _GAP for i in others], room + 1e-6)
    return widths, [sorted([*repeated, *(others[i] for i in batch)]) for batch in batches]


def _with_room_for_marks(rows: list[list[Field]]) -> list[list[Field]]:
    """Have the digits of a column line up, whether or not a test has marked them."""
    marked = {i for row in rows for i, field in enumerate(row) if field.aside in _MARKS}
    return [[replace(f, aside=f.aside or " ") if i in marked else f for i, f in enumerate(row)] for row in rows]


def _pieces(table: Table, height: float) -> Iterator[tuple[float, list[str]]]:
    """Yield the width and the lines of each `tabular`. A page ends between two groups of rows."""
    header, count = [Field(_HEADINGS.get(name, name)) for name in table.header], len(table.rows)
    shown = _with_room_for_marks(table.shown)
    spanning = min(table.keys, len(header) - 1)  # the name of a footer's row stands over all keys
    footer = [[Field("")] * spanning + row[spanning:] for row in table.footer]
    widths, sheets = _sheets(table, [header, *shown, *footer])
    starts = [start for start in table.starts if start < count] or range(count)
    groups = list(itertools.pairwise([*starts, count + len(footer)]))  # the footer stays with the last
    for sheet in sheets:

        def line(row: list[Field], sheet: list[int] = sheet) -> str:
            return " & ".join(_cell(row[i], widths[i], table.right_aligned[i]) for i in sheet) + r" \\"

        def tall(row: list[Field], sheet: list[int] = sheet) -> float:
            return _LINE * max(_lines(_field_width(row[i]), widths[i]) for i in sheet)

        lines = [line(row) for row in shown]
        for row in table.footer:
            name = rf"\multicolumn{{{sum(i < spanning for i in sheet)}}}{{l}}{{{escape(row[0].text)}}}"
            lines.append(f"{name} & {line(row, [i for i in sheet if i >= spanning])}")
        rows, keys = [*shown, *footer], sum(widths[i] + _GAP for i in sheet if i < spanning)
        beyond = max([0, *(_width(row[0].text) + _GAP - keys for row in table.footer)])
        heights = [sum(map(tall, rows[first:last])) + 3 * bool(table.starts) for first, last in groups]
        for batch in _batches(heights, height - tall(header)):
            body: list[str] = []
            for first, last in (groups[i] for i in batch):
                body += [r"\addlinespace[3pt]"] * bool(table.starts and body) + lines[first : min(last, count)]
                body += [r"\midrule", *lines[count:]] * (last > count)
            alignment = "".join("r" if table.right_aligned[i] else "l" for i in sheet)
            head = [rf"\begin{{tabular}}{{{alignment}}}", r"\toprule", line(header), r"\midrule"]
            yield beyond + sum(widths[i] + _GAP for i in sheet), [*head, *body, r"\bottomrule", r"\end{tabular}"]


def latex(table: Table, label: str) -> str:
    """Return one `table` environment, or several that continue it if the page is too narrow or too short.

    The first has the label, and the others that with their number. One that is wider than a column of a page with two
    is a `table*`.
    """
    title = textwrap.shorten(table.caption or table.title, 300, placeholder="…")
    notes = " ".join(filter(None, [table.caveat and rf"\textbf{{{escape(table.caveat)}}}", escape(table.note)]))
    words = 12 * (2 + _width(title) * 1.4 // _COLUMN) + _LINE * (1 + _width(table.caveat + table.note) * 1.1 // _COLUMN)
    pieces, lines = list(_pieces(table, _HEIGHT - words)), list[str]()
    kind = "table*" if any(width > _COLUMN for width, _ in pieces) else "table"
    for i, (width, tabular) in enumerate(pieces, 1):
        if width > _WIDTH:
            tabular = [_BOXED, *tabular[:-1], tabular[-1] + "}", _FITTED]
        lines += [
            *(rf"\begin{{{kind}}}[tbp]", r"\centering", *[r"\addtocounter{table}{-1}"] * (i > 1)),
            rf"\caption{{{escape(title + ' (continued)' * (i > 1))}}}",
            rf"\label{{tab:{label}{f'_{i}' * (i > 1)}}}",
            rf"\footnotesize\setlength{{\tabcolsep}}{{{_GAP / 2:g}pt}}",
            *(*tabular, *[rf"\par\smallskip\raggedright {notes}"] * bool(notes), rf"\end{{{kind}}}"),
            *[r"\clearpage"] * (i % 4 == 0),  # LaTeX can hold only so many floats
        ]
    return "\n".join([*lines, ""])
