"""What Python code says, without its comments, and which names it reads."""

import ast
import collections
import dis
import functools
import hashlib
import tokenize
import types
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

_DEFINITIONS = (ast.FunctionDef, ast.AsyncFunctionDef, ast.Lambda)


def sha(*words: object) -> str:
    """Return a short digest of some plain values."""
    return hashlib.sha256(repr(words).encode()).hexdigest()[:24]


def _nested(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _nested(constant)


def bytecode_digest(code: types.CodeType) -> str:
    """Sum up compiled code. It does not depend on line numbers, but it does on the version of Python."""

    def constant(value: object) -> object:
        if isinstance(value, frozenset):
            return sorted(map(repr, value))
        return bytecode_digest(value) if isinstance(value, types.CodeType) else value

    names = (code.co_names, code.co_varnames, code.co_freevars, code.co_argcount, code.co_kwonlyargcount)
    return sha(code.co_code, code.co_exceptiontable, names, list(map(constant, code.co_consts)))


def definition_digest(code: types.CodeType) -> str:
    """Sum up a function alike in every version of Python, by its syntax tree, if its file still says what it does."""
    return _definition_digest(code, id(code))


@functools.lru_cache(1024)
def _definition_digest(code: types.CodeType, _: int) -> str:
    """The code's id is part of the key, since functions in different files may compare equal."""
    live = bytecode_digest(code)
    try:
        return _definitions(Path(code.co_filename).read_bytes()).get(live, live)
    except (OSError, SyntaxError, ValueError):
        return live


def file_digest(file: str) -> str | None:
    """Sum up a source file as it is now, or return None if it cannot be read."""
    try:
        with tokenize.open(file) as source:
            return _text_digest(source.read())
    except (OSError, SyntaxError, ValueError):
        return None


@functools.lru_cache(64)
def _text_digest(text: str) -> str:
    with warnings.catch_warnings(action="ignore"):
        return sha(_syntax(ast.parse(text)))


@functools.lru_cache(64)
def _definitions(source: bytes) -> dict[str, str]:
    """Map the bytecode of each function in a file to its syntax."""
    with warnings.catch_warnings(action="ignore"):
        module = compile(tree := ast.parse(source), "", "exec", dont_inherit=True)
    by_line = collections.defaultdict(list)
    for node in ast.walk(tree):
        if isinstance(node, _DEFINITIONS):
            first = min(part.lineno for part in (node, *getattr(node, "decorator_list", ())))
            by_line[getattr(node, "name", "<lambda>"), first].append(node)
    found: dict[str, str] = {}
    for code in _nested(module):
        if len(nodes := by_line[code.co_name, code.co_firstlineno]) == 1:  # of two on a line, either may be meant
            found.setdefault(bytecode_digest(code), sha(_syntax(nodes[0].args), _syntax(nodes[0].body)))
    return found


def _syntax(node: object) -> object:
    """Spell a syntax tree without docstrings, and without the empty fields in which versions of Python differ."""
    if isinstance(node, list):
        return [_syntax(item) for item in node if not (type(item) is ast.Expr and type(item.value) is ast.Constant)]
    if not isinstance(node, ast.AST):
        return node
    return type(node).__name__, [(name, _syntax(v)) for name, v in ast.iter_fields(node) if v is not None and v != []]


class Reads(NamedTuple):
    """The names in a function, and in those that are defined inside it.

    Attributes:
        globals: What it reads from its module.
        words: Whatever may be the name of an attribute.
        imports: Each import in it: the module, the number of leading dots, and the names after `import`.
    """

    globals: tuple[str, ...]
    words: frozenset[str]
    imports: tuple[tuple[str, int, tuple[str, ...]], ...]


@functools.lru_cache(1024)
def reads(code: types.CodeType) -> Reads:
    """Find the names that a function uses."""
    names, words, imports = set[str](), set[str](), []
    for one in _nested(code):
        words.update(one.co_names, (word for word in one.co_consts if isinstance(word, str)))
        steps = [step for step in dis.get_instructions(one) if step.opname != "EXTENDED_ARG"]
        for i, step in enumerate(steps):
            if step.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
                names.add(step.argval)
            elif step.opname == "IMPORT_NAME":
                imports.append((step.argval, steps[i - 2].argval, steps[i - 1].argval or ()))
    return Reads(tuple(sorted(names)), frozenset(words), tuple(imports))
